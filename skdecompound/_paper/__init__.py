"""The functionals that the estimators minimise."""
