"""The kinds of findings about faults of a run."""

from hepposition.findings import Kind

VARIES_WITH_TIME = Kind(
    "varies-with-time",
    "warning",
    "The residual, the clusters or the efficiency change along the input, so the result mixes "
    "unlike conditions.",
    "Look at the plot in a report. Analyse the files, or parts of the run, separately.",
)
VARIES_WITH_POSITION = Kind(
    "varies-with-position",
    "warning",
    "The residual, the clusters or the efficiency depend on the position in a plane.",
    "Look at the plot in a report. Check `[alignment]`, the pitches, pixel widths and masks.",
)
VARIES_WITH_SLOPE = Kind(
    "varies-with-slope",
    "warning",
    "The residual or the clusters depend on the track's slope, as if a plane's `z` were wrong.",
    "Check the planes' `z`, order and pitches. For a triplet the text has the `z` that fits.",
)
VARIES_WITH_PARITY = Kind(
    "varies-with-parity",
    "warning",
    "The residual or the clusters differ between even and odd columns or rows.",
    "Check how `[input]` maps the chip's pixels to the sensor's. Cross-talk does this too.",
)
REPEATED_TRACKS = Kind(
    "repeated-tracks",
    "warning",
    "Tracks come again in a later event and count twice, so the uncertainties are too small.",
    "Check the event building, whether the chip sends a hit in two frames, and if files overlap.",
)
MISSES_IN_BURSTS = Kind(
    "misses-in-bursts",
    "warning",
    "Tracks miss a device under test in consecutive events, so its efficiency includes dead time.",
    "Veto the events in which it is busy or reset, and check its synchronisation.",
)
CLUSTERS_IN_OTHER_EVENT = Kind(
    "clusters-in-other-event",
    "warning",
    "Some tracks have their cluster in a device under test one event early or late, and count "
    "as misses.",
    "Check its latency and the event building, and whether the telescope sends hits twice.",
)
CHARGE_WRAPS = Kind(
    "charge-wraps",
    "warning",
    "The hits' charge runs up to the end of its counter and goes on at 0, which spoils positions.",
    "Decode the overflow, or set `readout.binary`.",
)
PITCHES_EXCHANGED = Kind(
    "pitches-exchanged",
    "warning",
    "The clusters' shape fits the set-up only with `pitch_x` and `pitch_y` exchanged.",
    "Check the pitches, which branch is the column, and the beam's angle.",
)
BEYOND_CLUSTERS = Kind(
    "resolution-beyond-clusters",
    "warning",
    "A resolution is worse than its clusters could give.",
    "Check the planes' order, `z`, pitches and synchronisation, and the correlations in a report.",
)
PLANES_SWAPPED = Kind(
    "planes-swapped",
    "warning",
    "The tracks are much straighter with two planes in each other's place.",
    "Check the planes' `z`, and which plane number or tree belongs to which.",
)
PLANE_SLIPPED = Kind(
    "plane-slipped",
    "note",
    "A plane lost or gained triggers against the others. Its hits are shifted back.",
    "Check the trigger logic. `quality.resynchronise = false` leaves the events as they are.",
)
PLANE_MOVED = Kind(
    "plane-moved",
    "note",
    "Planes moved during the run. It is cut into intervals of validity, each with its own "
    "alignment.",
    "Check the mounting and the temperature. `quality.stretches = false` takes one alignment.",
)
NOT_REPAIRED = Kind(
    "run-not-repaired",
    "warning",
    "A plane is desynchronised or moves during the run, and this output cannot hold the repair: a "
    "Corryvreckan geometry has one alignment, and `triplets` keeps each cluster in its event.",
    "Write a `.toml` set-up, which holds the intervals of validity, or use `resolution`.",
)
INTERVALS_OF_OTHER_RUN = Kind(
    "intervals-of-other-run",
    "warning",
    "The set-up's intervals of validity were measured on another run, in which planes moved. They "
    "are not applied, and the set-up's alignment may not hold for this run.",
    "Align this run, by leaving out `--no-align`.",
)
