"""What unbiased tracks tell of each plane: residuals, resolution, efficiency and maps."""
