"""Simulation parameters fitted to the measured distributions."""
