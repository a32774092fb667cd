"""`SearchCV`, a search estimator for scikit-learn."""
