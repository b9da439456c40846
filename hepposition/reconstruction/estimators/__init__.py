"""The position estimators."""
