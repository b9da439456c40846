"""The read-out chip: from a pixel's charge to a hit."""
