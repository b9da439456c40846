"""Access to ROOT files: trees, streamed objects and histograms."""
