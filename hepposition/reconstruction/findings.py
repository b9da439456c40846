"""The kinds of findings about hits, clusters and calibrations."""

from hepposition.findings import Kind

HOT_PIXELS = Kind(
    "hot-pixels",
    "note",
    "Pixels, columns or rows fire over 10 times as often as their surroundings, and are masked.",
    "Nothing. To keep them, set `clustering.mask_hot_pixels = false`.",
)
HOT_PIXELS_UNMASKED = Kind(
    "hot-pixels-unmasked",
    "warning",
    "There are hot pixels, and the set-up switches their masking off.",
    "Set `clustering.mask_hot_pixels = true`, or list them in `planes.N.mask`.",
)
DEAD_PIXELS = Kind(
    "dead-pixels",
    "note",
    "Pixels, columns or rows in the beam are silent. They are masked, and clusters next to them "
    "are flagged and left out of residuals. A DUT's efficiency is that of its other pixels.",
    "Nothing. To count them as part of the sensor, set `clustering.mask_dead_pixels = false`.",
)
DEAD_PIXELS_UNMASKED = Kind(
    "dead-pixels-unmasked",
    "warning",
    "There are dead pixels, but their masking is off, or they are over a fifth of all. Clusters "
    "next to them are displaced, which widens the residuals.",
    "Set `clustering.mask_dead_pixels = true`. If they form a pattern, check the decoding.",
)
DEAD_PIXELS_MISSED = Kind(
    "dead-pixels-missed",
    "warning",
    "A plane has dead pixels, and the run is too short to find enough of them.",
    "Give more events, or list the dead pixels of a longer run in `planes.N.mask`.",
)
MASKED_PIXELS = Kind(
    "masked-pixels",
    "note",
    "The set-up masks pixels. Their hits are dropped, and clusters next to them are flagged and "
    "left out of residuals.",
    "Nothing. To keep those clusters, set `clustering.flag_near_masks = false`.",
)
WIDE_PIXELS_FLAGGED = Kind(
    "wide-pixels-flagged",
    "note",
    "Clusters hold one of the set-up's wide pixels. They are flagged and left out of residuals.",
    "Nothing. To keep them, set `clustering.flag_wide_pixels = false`.",
)
WIDE_PIXELS = Kind(
    "wide-pixels",
    "warning",
    "Neighbouring columns or rows have more hits than those around them, as wide ones between two "
    "chips do. Without their widths, all positions beyond them are displaced.",
    "Give `sensor.wide_columns` or `sensor.wide_rows`. If they are only noisy, mask them.",
)
UNUSABLE_HITS = Kind(
    "unusable-hits",
    "warning",
    "Hits were dropped: outside the planes or the sensor, duplicate, or with no valid charge.",
    "Check that `[[planes]]`, `[sensor]` and `[input]` describe the file.",
)
ZERO_CHARGE = Kind(
    "zero-charge",
    "warning",
    "Hits have a charge of 0. They count in a cluster's size, but not in its position.",
    "If 0 is a real code, as for time over threshold, add an offset to the charge in `[input]`.",
)
CHARGE_OUT_OF_RANGE = Kind(
    "charge-out-of-range",
    "warning",
    "The charge calibration gives some hits no positive, finite charge. They count for the "
    "efficiency and in a cluster's size, but add nothing to its charge and position.",
    "Check the constants and the matrices' orientation. For hits that saturate, limit `charge` "
    "with `clip` in `planes.N.charge_calibration.expression`.",
)
INPUT_DROPPED = Kind(
    "input-dropped",
    "warning",
    "The reader dropped or fixed a part of the input. The text says which, and how much.",
    "Compare the count with the size of the run. If it is large, check `[input]`.",
)
GHOSTS_MATCHED = Kind(
    "ghosts-matched",
    "note",
    "Clusters of x and y strips were paired by their charges and by the tracks. The other pairs "
    "were dropped.",
    'Nothing, if the two views have a like gain. Otherwise set `input.ghosts = "drop"`.',
)
AMBIGUOUS_PAIRINGS = Kind(
    "ambiguous-pairings",
    "note",
    "Some tracks or triplets may pair one particle's x strips with another's y strips, and neither "
    "charge nor a stereo plane decides. They are left out of all figures.",
    "Nothing, unless you study high rates. To keep them, add a stereo or a pixel plane to the "
    "telescope.",
)
GHOSTS_KEPT = Kind(
    "ghosts-kept",
    "warning",
    "Clusters share their x or y strips, as their charges do not tell which pairs are real. Only "
    "tracks can, so the output has ghosts.",
    'Take `track`, or set `input.ghosts = "drop"`.',
)
BROKEN_CLUSTERS = Kind(
    "broken-clusters",
    "warning",
    "Many clusters are pieces of one track, with pixels below the threshold between them. Their "
    "positions are displaced.",
    "Set `clustering.max_gap` to the gap that the text names.",
)
PIECES_JOINED = Kind(
    "pieces-joined",
    "note",
    "Pieces of clusters were joined across empty pixels.",
    "Nothing. `clustering.max_gap = 0` keeps them apart.",
)
TOO_FEW_CLUSTERS = Kind(
    "too-few-clusters",
    "warning",
    "A plane has under 1000 clusters, too few for an η correction. It keeps the centre of gravity.",
    "Give more events, or a calibration from a longer run.",
)
NARROW_BEAM = Kind(
    "narrow-beam",
    "warning",
    "The beam covers only a pixel or two, so its tracks may not be uniform within the pixel.",
    "Take `--estimator cog`, or a calibration from a run with a wide beam.",
)
ESTIMATOR_FALLBACK = Kind(
    "estimator-fallback",
    "note",
    "A simpler estimator is used in some planes or directions. `figures` has the `reason`.",
    "Nothing, unless the text names what is missing. [Estimators](estimators.md) has the rules.",
)
WORSE_THAN_COG = Kind(
    "worse-than-cog",
    "warning",
    "The tracks show wider residuals with this estimator than with the plain centre of gravity.",
    "Take `--estimator cog`, or `learned`, which starts from the better of the two in each plane.",
)
CALIBRATION_CONDITIONS = Kind(
    "calibration-conditions",
    "warning",
    "A calibration is used at another angle, threshold, bias or thickness than it was made for.",
    "Calibrate on a run with these conditions.",
)
CALIBRATION_CLUSTERS = Kind(
    "calibration-clusters",
    "warning",
    "The clusters' typical charge or mean size is over 8 % off that of the calibration's own.",
    "Calibrate on these data.",
)
CALIBRATION_WITHOUT_TRACKS = Kind(
    "calibration-without-tracks",
    "warning",
    "No tracks were found, so the calibration uses all clusters, noise and background included.",
    "The text says why there are none. Check the planes' positions and orientations.",
)
NO_HIT_UNCERTAINTIES = Kind(
    "no-hit-uncertainties",
    "note",
    "Some or all hits have no uncertainty: `x_err` and `y_err` are NaN, or are not exported.",
    "Complete `[sensor]` and `[readout]`, so that the set-up can be simulated.",
)
SIMULATION_DIFFERS = Kind(
    "simulation-differs",
    "warning",
    "The clusters differ from the simulation that gives the hits' uncertainties or maps.",
    "Check the angle and `[readout]`, or tune the set-up with `hepposition compare --fit`.",
)
POSITION_SHIFT = Kind(
    "position-shift",
    "note",
    "In the simulation the charge arrives off the track, as by Lorentz drift. Positions follow it.",
    "Nothing: an alignment absorbs the shift. Allow for it when you compare with truth.",
)
