"""The file formats that are read or written, each in a module of its own."""
