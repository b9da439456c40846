"""The kinds of findings about triplets, their alignment and the three-plane resolution."""

from hepposition.findings import Kind

NO_CROSS_CORRELATION = Kind(
    "no-cross-correlation",
    "warning",
    "Two planes are correlated along the measured direction, but not across it.",
    "Check the set-up's columns, rows and pitches, and the correlations in a report.",
)
OFFSETS_ONLY = Kind(
    "alignment-offsets-only",
    "warning",
    "There are too few triplets to align rotations and scales, which can widen the residual.",
    "Give more events, or put known rotations into the set-up.",
)
LARGE_SCALE = Kind(
    "alignment-large-scale",
    "warning",
    "The alignment stretches an outer plane by more than a mounting error explains.",
    "Check the set-up's pitches, tilts and `z`.",
)
LOST_SYNCHRONISATION = Kind(
    "synchronisation-lost",
    "note",
    "In some events the planes are not correlated. These events are left out.",
    "Check the event building and the trigger numbers near the event that the text names.",
)
TOO_MANY_CLUSTERS = Kind(
    "too-many-clusters",
    "note",
    "Events with thousands of clusters in one plane are left out.",
    "If they are many, look for noise bursts or a threshold that is too low.",
)
HIGH_OCCUPANCY = Kind(
    "high-occupancy",
    "warning",
    "Many triplets have another cluster nearby. Merged or swapped clusters widen the result.",
    "Compare with `selection.single_cluster`, or with a lower `selection.charge_quantile`.",
)
FEW_TRIPLETS = Kind(
    "few-triplets",
    "warning",
    "With so few triplets the tails are poorly known, and so is the uncertainty.",
    "Give more events, or loosen `[selection]`.",
)
WRONG_MATCHES = Kind(
    "wrong-matches",
    "warning",
    "The reduced rms is far above the width of the core: it measures wrongly matched clusters.",
    "Tighten `selection.window`, `selection.slope` or `selection.cross`.",
)
NARROW_WINDOW = Kind(
    "window-too-narrow",
    "warning",
    "`selection.window` cuts inside 6 rms, so the reduced rms comes out too small.",
    "Widen the window, or leave it at `auto`.",
)
CLUSTER_SIZE_AGAINST_ANGLE = Kind(
    "cluster-size-contradicts-angle",
    "warning",
    "The cluster size does not fit the set-up's angle, on which the scattering depends.",
    "Check `beam.angle` and `sensor.thickness`.",
)
CROSS_PITCH = Kind(
    "cross-pitch-in-residual",
    "warning",
    "The planes are rotated against each other, so their other pitch widens the residual.",
    "Read the resolution as an upper limit. The text says by how much.",
)
UNEQUAL_PLANES = Kind(
    "unequal-planes",
    "warning",
    "The three planes differ, by the set-up or by their clusters. The resolution is their average.",
    "Give the outer planes' `resolution_x` (or `resolution_y`) for the middle plane's own, or "
    "choose three equal planes with `selection.planes`.",
)
POINTING_EXCEEDS = Kind(
    "outer-resolutions-exceed-residual",
    "warning",
    "The outer planes' given resolutions alone would make a wider residual than is measured.",
    "Give their intrinsic resolutions in µm, for the same estimator, angle and selection.",
)
OUTER_FOR_ONE_ESTIMATOR = Kind(
    "outer-resolutions-for-one-estimator",
    "warning",
    "Several estimators are measured with the same given resolutions of the outer planes.",
    "Measure each estimator alone, with the outer planes' resolutions for that estimator.",
)
HIT_TAILS = Kind(
    "hit-tails-deconvolved",
    "note",
    "The hits have tails, as from δ-electrons. The intrinsic resolution is from a deconvolution.",
    "Quote it as one plane's reduced rms. `selection.charge_quantile` cuts most such tails.",
)
IN_PIXEL_UNCORRECTED = Kind(
    "in-pixel-correlation-uncorrected",
    "warning",
    "The planes' in-pixel positions are correlated, which biases the resolution.",
    "Give `beam.momentum` and `telescope.material`: the intrinsic resolution is then corrected.",
)
IN_PIXEL_CORRECTED = Kind(
    "in-pixel-correlation-corrected",
    "warning",
    "The planes' in-pixel positions are correlated. Only the intrinsic resolution is corrected.",
    "Quote the intrinsic resolution, and not the reduced rms or the resolution.",
)
SCATTERING_EXCEEDS = Kind(
    "scattering-exceeds-residual",
    "warning",
    "The expected scattering is wider than the residual, so there is no intrinsic resolution.",
    "Check `beam.momentum` and `telescope.material`.",
)
SCATTERING_UNDERESTIMATED = Kind(
    "scattering-underestimated",
    "warning",
    "Particles that radiated upstream scatter more than is subtracted for `beam.momentum`.",
    "Read the intrinsic resolution as an upper limit.",
)
SCATTERING_DOMINATES = Kind(
    "scattering-dominates",
    "warning",
    "The intrinsic resolution is a small difference, and depends much on Highland's formula.",
    "Measure it with a momentum scan.",
)
MORE_PLANES = Kind(
    "more-planes",
    "note",
    "The set-up has more than the three planes that `resolution` measures. With four or more "
    "telescope planes, the scattering is measured with them all.",
    "Run `hepposition analyse` for each plane's own resolution, and for a device under test.",
)
