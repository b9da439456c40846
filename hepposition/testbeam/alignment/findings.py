"""The kinds of findings about the alignment."""

from hepposition.detector import Setup
from hepposition.detector.setup import plane_label
from hepposition.findings import Finding, Kind

PLANE_MIRRORED = Kind(
    "plane-mirrored",
    "note",
    "A plane is mirrored or turned against the others, and is analysed that way.",
    "Put the `mirror_x` and `rotation` of the text into the set-up.",
)
ALIGNMENT_NOT_CONVERGED = Kind(
    "alignment-not-converged",
    "warning",
    "The alignment still moved in its last iteration.",
    "Look at the correlations in a report, and start from better positions.",
)
Z_CORRECTED = Kind(
    "z-corrected",
    "note",
    "The tracks contradict a telescope plane's `z`, which is therefore fitted. The outermost "
    "planes' `z` set the scale, and cannot be checked.",
    "Check the planes' order and distances. If those of an outermost plane are wrong, the "
    "resolutions stand, but the scattering angle is off.",
)
TILT_CORRECTED = Kind(
    "tilt-corrected",
    "note",
    "A telescope plane that should face the beam has stretched hits, and is taken to be tilted.",
    "Check its orientation. A pitch that is given too large looks the same.",
)
PLANE_STRETCHED = Kind(
    "plane-stretched",
    "warning",
    "A telescope plane's residual grows with the position, which the alignment has not removed.",
    "Check the planes' pitches and tilts, and leave `alignment.scale` on.",
)
DUT_NOT_CORRELATED = Kind(
    "dut-not-correlated",
    "warning",
    "A device under test has no clusters where the tracks cross it, so nothing is measured there.",
    "Check that it was in the beam and in synchronisation, and its columns, rows and plane number.",
)
EFFICIENT_AREA = Kind(
    "efficient-area",
    "warning",
    "A single pad, or a strip along its length, is efficient over another length than its pitch.",
    "Check the pitch and the tilt. If the sensor has an inactive border, give the active size.",
)


def mirrored(setup: Setup, plane: int) -> Finding:
    """Return the finding that a plane is analysed with its corrected mirror and rotation."""
    mirror = setup.planes[plane].mirror_x
    rotation = setup.planes[plane].rotation
    text = (
        f"Against the other planes, {plane_label(setup, plane)} is mirrored or turned, and is "
        f"taken with mirror_x = {str(mirror).lower()} and rotation = {rotation:g}. Put that into "
        "the set-up."
    )
    return PLANE_MIRRORED(text, plane=plane, mirror_x=mirror, rotation=rotation)
