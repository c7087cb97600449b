"""Matrix channel estimators."""
