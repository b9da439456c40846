"""Set-up files: our TOML, Corryvreckan geometries and 3-Master alignments."""
