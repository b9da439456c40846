"""The kinds of findings about the alignment."""

import numpy as np

from hepposition.common.ragged import Array
from hepposition.detector import Setup
from hepposition.detector.geometry import placement
from hepposition.detector.setup import plane_label
from hepposition.findings import Finding, Kind
from hepposition.testbeam.alignment.parameters import (
    angles_of,
    inclination,
    scales_of,
    turn_between,
)

# A finding mentions a rotation from so many degrees on, and a change of scale from this share on.
_MENTIONED_TURN = 0.01
_MENTIONED_SCALE = 0.003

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
    "The hits of a plane show another tilt than the set-up's, or the opposite sign, and the plane "
    "is analysed that way.",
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
PITCH_MISMATCH = Kind(
    "pitch-mismatch",
    "warning",
    "The hits of a device under test are stretched, and no tilt is known to explain that. The "
    "plane is scaled, so its efficiency holds, but its lengths are in units of the wrong pitch.",
    "Put the right pitch, or the right tilt, into the set-up, and analyse the run again.",
)
PLANE_DISPLACED = Kind(
    "plane-displaced",
    "warning",
    "A plane has to stay where the set-up has it, but the tracks put it elsewhere.",
    "Align this run: leave out `--no-align`, or the plane's `fixed`.",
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


def tilted(setup: Setup, stated: Setup, plane: int, *, is_sign_known: bool) -> Finding:
    """Return the finding that a DUT is analysed with another tilt than the `stated` one."""
    angles = sorted(angles_of(setup, plane))

    def listed(source: Setup) -> str:
        if angles[0].key.startswith("orientation"):
            return f"orientation = [{', '.join(f'{each.value(source):z.1f}' for each in angles)}]"
        return ", ".join(f"{each.key} = {each.value(source):z.1f}" for each in angles[1:])

    text = (
        f"The hits of {plane_label(setup, plane)} fit {listed(setup)}, and not {listed(stated)}. "
        "It is analysed that way. Check its orientation and its pitch."
    )
    if not is_sign_known:
        text += " The tracks are too parallel to tell the sign of the tilt, so it hardly matters."
    angle = inclination(setup, plane)
    return TILT_CORRECTED(text, plane=plane, angle=angle, is_sign_known=is_sign_known)


def wrong_pitch(scaled: Setup, stated: Setup, plane: int, tilt: float | None) -> Finding:
    """Return the finding that a DUT needs a scale. A `tilt` in degrees would do as well."""
    pitches = {}
    parts = []
    for name, scale, given in zip(
        "xy", scales_of(plane), stated.sensor_of(plane).pitch, strict=True
    ):
        factor = scale.value(scaled) / scale.value(stated)
        pitches[f"pitch_{name}"] = factor * given
        if factor != 1:
            parts.append(f"a pitch_{name} of {factor * given:.4g} µm in place of {given:g} µm")
    text = (
        f"The tracks give {plane_label(stated, plane)} {' and '.join(parts)}. It is scaled to fit, "
        "but with a wrong pitch its residuals and resolution are off by the same factor. "
    )
    if tilt is None:
        text += "No tilt explains the hits. Correct the pitch in the set-up."
    else:
        text += (
            f"A tilt of {tilt:.1f}° fits too: the tracks and the cluster sizes cannot tell these "
            "apart. Correct the pitch or the tilt in the set-up."
        )
    return PITCH_MISMATCH(text, plane=plane, tilt=tilt, **pitches)


def displaced(held: Setup, free: Setup, plane: int, shift: Array, *, is_measured: bool) -> Finding:
    """Return the finding that a plane is `held` in place, but the tracks put it as in `free`.

    `shift` is the global displacement of its part in the beam, in µm.
    """
    x, y = shift.tolist()
    z = free.planes[plane].z - held.planes[plane].z
    turn = turn_between(held, free, plane)
    sizes = [np.linalg.det(placement(setup, plane)[0]) for setup in (held, free)]
    stretch = abs(sizes[0] / sizes[1]) - 1
    parts = [f"displaced by {x:+z.0f} µm in x and {y:+z.0f} µm in y"]
    if z:
        parts.append(f"moved by {z / 1000:+.2f} mm along the beam")
    if turn is None:
        parts.append("mirrored")
    elif abs(turn) >= _MENTIONED_TURN:
        parts.append(f"turned by {turn:+.2f}°")
    if abs(stretch) >= _MENTIONED_SCALE:
        parts.append(f"its hits are stretched by {stretch:+.1%}, as by another tilt or pitch")
    effect = "That can bias the results." if is_measured else "So nothing is measured there."
    remedy = "remove its key fixed" if held.planes[plane].fixed else "switch the alignment on"
    text = (
        f"The set-up keeps {plane_label(held, plane)} in place, but against the tracks it is "
        f"{', and '.join(parts)}. {effect} To align it, {remedy}."
    )
    return PLANE_DISPLACED(text, plane=plane, x=x, y=y, z=z, rotation=turn)
