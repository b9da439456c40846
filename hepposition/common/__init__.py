"""What every package shares: ragged arrays, compiled kernels, tables and text files."""
