"""The analysis chain, wired once: hits, clusters, positions, triplets or tracks, result."""
