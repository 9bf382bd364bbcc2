"""The fitted law that an estimator stores, and its scores, counts and density."""
