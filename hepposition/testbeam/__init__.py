"""Test-beam analysis: from the positions in several planes to residuals and resolutions."""
