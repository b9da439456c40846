"""Expressions and event building, for any columnar source."""
