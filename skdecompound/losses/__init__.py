"""The functionals that the estimators minimise. Nothing here is public."""
