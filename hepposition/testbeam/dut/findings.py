"""The kinds of findings about the figures of a device under test (DUT)."""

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
TRACKS_OUT_OF_TIME = Kind(
    "tracks-out-of-time",
    "warning",
    "A DUT's efficiency falls with the number of tracks in the event. Some tracks come outside its "
    "time window, or are fake, and count as misses. So the efficiency is too low.",
    "Set `planes.N.time_reference` for a fast plane. With none, cut on `ntrack == 1`.",
)
TIME_NOT_TESTED = Kind(
    "time-not-tested",
    "warning",
    "Most events have many tracks, and a DUT misses many of them. The run cannot tell whether "
    "those are out of time, which would make the efficiency too low by over 10 %.",
    "Set `planes.N.time_reference` for a fast plane, unless the telescope is as fast as the DUT.",
)
TRACK_CUT_ON_CLUSTER = Kind(
    "track-cut-on-cluster",
    "warning",
    "A cut in `cuts.tracks` looks at the DUT's cluster. That would bias the efficiency, so it is "
    "null.",
    "Put the condition into `cuts.clusters`.",
)
NO_CLUSTER_PASSES = Kind(
    "no-cluster-passes",
    "warning",
    "None of a DUT's clusters on tracks passes `cuts.clusters`, so its efficiency is 0.",
    "Check the cut's unit. A cut in `[cuts]` is for all DUTs, and one in `planes.N.cuts` for one.",
)
EFFICIENCY_UNDETERMINED = Kind(
    "efficiency-undetermined",
    "warning",
    "No track counts for a DUT's efficiency, or chance matches hide nearly all its misses. The "
    "efficiency is null.",
    "The text names the step of the cut flow that leaves no track.",
)
CHANCE_UNKNOWN = Kind(
    "chance-matches-unknown",
    "warning",
    "The beam lies within one pad in every event, so that pad's noise cannot be measured. The "
    "efficiency is not corrected for it.",
    "Take a run with a wider beam, or cut on the charge with `cuts.clusters`.",
)
POOR_CHARGE_FIT = Kind(
    "poor-charge-fit",
    "warning",
    "A Landau ⊗ Gauss function does not describe the cluster charge, so `charge_mpv` may be off.",
    "Look at the charge plot. Select one region with `cuts.tracks`, or calibrate the pixels.",
)
