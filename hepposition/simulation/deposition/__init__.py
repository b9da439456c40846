"""Energy deposition in silicon: collisions, straggling and δ-electrons."""
