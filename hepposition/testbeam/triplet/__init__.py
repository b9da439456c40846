"""The three-plane analysis of the paper: Δx_3M and the resolution that follows from it."""
