"""The kinds of findings about tracks, and the resolutions and efficiencies that they measure."""

from hepposition.findings import Kind

FLOODED_EVENTS = Kind(
    "flooded-events",
    "note",
    "Some events have so many clusters that no tracks are sought in them.",
    "If they are many, look for noise bursts or a threshold that is too low.",
)
FAKE_TRACKS = Kind(
    "fake-tracks",
    "warning",
    "So many tracks are chance combinations of clusters that they lower the efficiency of a device "
    "under test by more than its uncertainty.",
    "Raise `tracking.min_planes`, mask noisy pixels, use more planes, or ask for a cluster in a "
    "time reference.",
)
HIDDEN_GHOSTS = Kind(
    "hidden-ghosts",
    "warning",
    "Many particles are seen in only one view of a strip telescope. Two of them in one event make "
    "a wrong track that looks like a real one, and lowers the efficiency of a device under test.",
    "Trigger on an area that both views cover, lower the beam's intensity, or add a stereo or a "
    "pixel plane to the telescope.",
)
DUT_EXTRAPOLATED = Kind(
    "dut-extrapolated",
    "warning",
    "A device under test stands outside the telescope, where no track measures the scattering. Its "
    "pointing and resolution rest on the material that the set-up states.",
    "Check the material of the outermost plane and of all between it and the device.",
)
HIT_ERRORS_CORRELATED = Kind(
    "hit-errors-correlated",
    "warning",
    "The beam is so parallel that tracks cross two planes at the same in-pixel position. Their "
    "errors are then correlated. The fit estimates that from the in-pixel distributions, which "
    "widens the uncertainties.",
    "Give `resolution_x` and `resolution_y`, or turn the planes a little against each other.",
)
RESOLUTION_ASSUMPTION = Kind(
    "resolution-assumption",
    "note",
    "Three or four planes cannot tell each resolution from the scattering, so like planes are "
    "taken to be equal, and with three the scattering to be Highland's.",
    "Give `resolution_x` and `resolution_y` for the planes that you know, or use more planes.",
)
UNDETERMINED = Kind(
    "undetermined",
    "note",
    "The data cannot determine a figure, which is therefore null.",
    "Give more events, `beam.momentum` with the material, or the known planes' `resolution_x`.",
)
RESOLUTION_UPPER_LIMIT = Kind(
    "resolution-upper-limit",
    "note",
    "A resolution is too small against the tracks' own error to be measured. It is null, and the "
    "finding gives an upper limit.",
    "Give more events, or move the telescope's planes closer to this one.",
)
SCATTERING_UNDETERMINED = Kind(
    "scattering-undetermined",
    "note",
    "The tracks cannot tell the scattering from the hits' errors, so `scattering_angle` is null.",
    "Nothing at a high momentum, where there is little. Else give more events, or more planes.",
)
AIR_LEFT_OUT = Kind(
    "air-left-out",
    "warning",
    "`telescope.air` is off, but air would be a notable part of the material. Its scattering is "
    "then taken for the planes', and the resolutions come out too small.",
    "Set `telescope.air = true`, unless the planes stand in vacuum.",
)
SCATTERING_UNEXPECTED = Kind(
    "scattering-unexpected",
    "warning",
    "The measured scattering is far from what Highland's formula gives for the set-up.",
    "Check `beam.momentum`, the material and the planes' `z`. The resolutions use the measured "
    "scattering, and depend only on how it is shared among the planes.",
)
MATERIAL_MISSING = Kind(
    "material-missing",
    "warning",
    "The tracks scatter around a device under test in material that the set-up lacks. The fit "
    "includes it, but cannot tell exactly where it lies, which widens the uncertainties.",
    'Add each wall or window as a plane with `role = "passive"`, its `z` and its `material`. Check '
    "the `material` of the device itself.",
)
RESOLUTION_FIT_POOR = Kind(
    "resolution-fit-poor",
    "warning",
    "Independent hit errors and scattering do not describe the tracks' residuals.",
    "Check the material and `z`. Look in a report for misalignment, planes that move, and coarse "
    "pixels in a parallel beam, whose errors are correlated.",
)
GIVEN_RESOLUTION_CONTRADICTED = Kind(
    "given-resolution-contradicted",
    "warning",
    "The tracks contradict a plane's `resolution_x` or `resolution_y`, which is used all the same.",
    "Remove the key to have it measured. It may be that of another estimator or run.",
)
LIKELIHOOD_FIT_GAIN = Kind(
    "likelihood-fit-gain",
    "note",
    "The likelihood fit points better than least squares. The figure `gain` has the share by which "
    "the pointing error is narrower, for each plane's x and y.",
    "Nothing. The quoted pointing resolutions include the gain.",
)
LIKELIHOOD_FIT_UNUSED = Kind(
    "likelihood-fit-unused",
    "note",
    '`tracking.fit` is `"likelihood"`, but held-out residuals show no gain from it, so the tracks '
    "are fitted by least squares.",
    "Nothing if scattering dominates the pointing error. A small gain needs more events to show.",
)
LOW_EFFICIENCY = Kind(
    "telescope-plane-inefficient",
    "warning",
    "A telescope plane has a cluster on fewer than half of the tracks that cross it.",
    'Check its synchronisation, pitch and orientation, or give it `role = "passive"`.',
)
