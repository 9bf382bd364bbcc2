"""Thin scikit-learn wiring. Import the estimators from the top-level package."""
