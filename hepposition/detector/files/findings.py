"""The kinds of findings about geometry, mask and alignment files."""

from hepposition.findings import Kind

MASK_WORDS_SKIPPED = Kind(
    "mask-words-skipped",
    "warning",
    "A mask file has words that are no part of `p COL ROW`, `c COL` or `r ROW`. They are skipped, "
    "as Corryvreckan skips them.",
    "Look at the line that the text names. If it was meant to mask pixels, correct it.",
)
ALIGNMENT_TAGS_SKIPPED = Kind(
    "alignment-tags-skipped",
    "warning",
    "A 3-Master alignment file has lines with an unknown tag. They are skipped, as its authors' "
    "analysis skips them.",
    "Look at the line that the text names. Correct its tag, or make it a comment with `#`.",
)
