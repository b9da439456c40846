"""The kinds of findings about geometry files."""

from hepposition.findings import Kind

MASK_WORDS_SKIPPED = Kind(
    "mask-words-skipped",
    "warning",
    "A mask file has words that are no part of `p COL ROW`, `c COL` or `r ROW`. They are skipped, "
    "as Corryvreckan skips them.",
    "Look at the line that the text names. If it was meant to mask pixels, correct it.",
)
