"""Tracks through a telescope: finding, fitting, and the resolutions that they measure."""
