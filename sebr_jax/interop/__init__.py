"""The models as a scikit-learn estimator."""
