"""Where the aligned telescope contradicts its nominal layout, or the tracks."""

from __future__ import annotations

from collections.abc import Iterator

from hepposition.detector.setup import plane_label, with_role
from hepposition.findings import Finding
from hepposition.testbeam.alignment import findings as kinds
from hepposition.testbeam.alignment.parameters import inclination
from hepposition.testbeam.alignment.state import AlignedTelescope
from hepposition.testbeam.alignment.step import CONTRADICTED
from hepposition.testbeam.alignment.tilts import LEAST_TILT, most_stretched
from hepposition.testbeam.tracking.model import FittedTracks


def check_alignment(telescope: AlignedTelescope, fitted_tracks: FittedTracks) -> Iterator[Finding]:
    """Report the telescope planes whose z, tilt or pitch the tracks contradict."""
    yield from _check_z(telescope)
    setup = telescope.model.setup
    for plane in with_role(setup, "telescope"):
        if (
            inclination(telescope.nominal, plane)
            <= LEAST_TILT
            < (angle := inclination(setup, plane))
        ):
            text = (
                f"The hits of {plane_label(setup, plane)} lie too far apart, as if it stood about "
                f"{angle:.0f}° askew, and it is analysed that way. Check its orientation and pitch."
            )
            yield kinds.TILT_CORRECTED(text, plane=plane, angle=angle)
    if (worst := most_stretched(telescope.model, fitted_tracks)) and worst[1].matters:
        plane, stretch = worst
        text = (
            f"Against the other planes, the hits of {plane_label(setup, plane)} lie "
            f"{abs(stretch.share):.2%} too {'far apart' if stretch.share > 0 else 'close'}. That "
            "widens the residuals and the resolutions. Check the planes' pitches and tilts."
        )
        yield kinds.PLANE_STRETCHED(text, plane=plane, share=stretch.share)


def _check_z(telescope: AlignedTelescope) -> Iterator[Finding]:
    setup = telescope.model.setup
    for parameter, uncertainty in telescope.uncertainties.items():
        if parameter.key == "z" and setup.planes[parameter.plane].role == "telescope":
            z, nominal = parameter.value(setup), parameter.value(telescope.nominal)
            if abs(z - nominal) > CONTRADICTED * uncertainty:
                text = (
                    f"The tracks put {plane_label(setup, parameter.plane)} at z = {z / 1000:.2f} "
                    f"± {uncertainty / 1000:.2f} mm, not at {nominal / 1000:g} mm, and it is "
                    "analysed there. Check the planes' order and distances."
                )
                yield kinds.Z_CORRECTED(
                    text, plane=parameter.plane, z=z, z_error=uncertainty, nominal=nominal
                )
