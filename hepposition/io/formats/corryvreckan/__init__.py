"""The ROOT files that Corryvreckan writes. Its geometries are read in `detector.files`."""
