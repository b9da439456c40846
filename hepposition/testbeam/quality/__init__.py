"""Faults of a run: planes that slip or move, and figures that should be flat but are not."""
