"""Charge transport: field, diffusion, Lorentz drift and charge sharing."""
