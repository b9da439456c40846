"""Tracks from the beam through the planes: scattering and bremsstrahlung."""
