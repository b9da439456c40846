"""Checks of the aligned telescope against its nominal layout, and against its tracks."""

from __future__ import annotations

from collections.abc import Iterator

from hepposition.detector.setup import plane_label, with_role
from hepposition.findings import Finding
from hepposition.testbeam.alignment import findings as kinds
from hepposition.testbeam.alignment.parameters import inclination
from hepposition.testbeam.alignment.state import AlignedTelescope
from hepposition.testbeam.alignment.step import OVERRULING_SIGMAS
from hepposition.testbeam.alignment.tilts import MIN_TILT, worst_scale_mismatch
from hepposition.testbeam.tracking.model import FittedTracks


def check_alignment(telescope: AlignedTelescope, fitted_tracks: FittedTracks) -> Iterator[Finding]:
    """Report the telescope planes whose z, tilt or pitch the tracks contradict."""
    yield from _check_z(telescope)
    setup = telescope.model.setup
    for plane in with_role(setup, "telescope"):
        angle = inclination(setup, plane)
        if inclination(telescope.nominal, plane) <= MIN_TILT < angle:
            text = (
                f"The hits of {plane_label(setup, plane)} lie too far apart, as if it stood about "
                f"{angle:.0f}° askew, and it is analysed that way. Check its orientation and pitch."
            )
            yield kinds.TILT_CORRECTED(text, plane=plane, angle=angle)
    mismatch = worst_scale_mismatch(telescope.model, fitted_tracks)
    if mismatch and mismatch.widens_residuals:
        how = "far apart" if mismatch.excess > 0 else "close"
        text = (
            f"Against the other planes, the hits of {plane_label(setup, mismatch.plane)} lie "
            f"{abs(mismatch.excess):.2%} too {how}. That widens the residuals and the resolutions. "
            "Check the planes' pitches and tilts."
        )
        yield kinds.PLANE_STRETCHED(text, plane=mismatch.plane, share=mismatch.excess)


def _check_z(telescope: AlignedTelescope) -> Iterator[Finding]:
    setup = telescope.model.setup
    for parameter, uncertainty in telescope.uncertainties.items():
        if parameter.key == "z" and setup.planes[parameter.plane].role == "telescope":
            z = parameter.value(setup)
            nominal = parameter.value(telescope.nominal)
            if abs(z - nominal) > OVERRULING_SIGMAS * uncertainty:
                text = (
                    f"The tracks put {plane_label(setup, parameter.plane)} at z = {z / 1000:.2f} "
                    f"± {uncertainty / 1000:.2f} mm, not at {nominal / 1000:g} mm, and it is "
                    "analysed there. Check the planes' order and distances."
                )
                yield kinds.Z_CORRECTED(
                    text, plane=parameter.plane, z=z, z_error=uncertainty, nominal=nominal
                )
