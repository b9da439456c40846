"""Drawing of histograms on matplotlib axes, for results and for reports."""
