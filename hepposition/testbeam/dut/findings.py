"""The kinds of findings about another program's tracks."""

from hepposition.findings import Kind

POINTING_INCLUDED = Kind(
    "pointing-included",
    "warning",
    "The tracks' own uncertainty is neither stated nor measurable. The residual includes it, and "
    "is only an upper limit of the resolution.",
    "Give `input.track_x_err` and `track_y_err`, or analyse the telescope's own hits.",
)
NO_EFFICIENCY = Kind(
    "no-efficiency",
    "note",
    "The program left out its tracks without a cluster, so the efficiency is null.",
    "Analyse a file that has all tracks, or the telescope's own hits.",
)
