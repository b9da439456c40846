"""Studies that run the analysis chain many times: compare, fit and scan."""
