"""The result of a telescope's alignment, and its tables."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from hepposition.common.table import Result, Table, findings_json, with_error
from hepposition.detector import Setup
from hepposition.detector.setup import plane_label, with_role
from hepposition.findings import Finding
from hepposition.testbeam.alignment.parameters import Parameter, angles_of
from hepposition.testbeam.alignment.skew import skew_in_words
from hepposition.testbeam.alignment.state import AlignedTelescope
from hepposition.testbeam.alignment.step import directions_fixed_by_beam

_KEYS = ("offset_x", "offset_y", "z", "rotation", "tilt_x", "tilt_y")


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class TelescopeAlignment(Result):
    """An aligned telescope. Lengths are in µm and angles in degrees.

    Attributes
    ----------
    setup
        With the fitted positions and orientations, the masks, and the measured resolutions.
    tracks
        The number of tracks in the fit.
    alignment
        Each plane's keys of `[[planes]]` as fitted. A key that was fitted has an `…_error`.
    constraints
        The weak modes, which tracks do not determine, and how each is fixed, in words.
    output
        The file that was written, if any.
    findings
        What changed the result, or limits how far it can be trusted.

    Examples
    --------
    >>> import hepposition as hp
    >>> nominal = hp.Setup.load("telescope")
    >>> events = hp.simulate(nominal.replace({"planes.2.offset_x": 1500}), 3000, seed=1)
    >>> round(hp.align_telescope(events, nominal).setup.planes[2].offset_x, -2)
    1500.0
    """

    setup: Setup
    tracks: int
    alignment: tuple[dict[str, Any], ...]
    constraints: tuple[str, ...]
    output: str | None = None
    findings: tuple[Finding, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        """Return what `--json` prints.

        Returns
        -------
        dict
            The attributes but `setup`, in µm and degrees.

        Examples
        --------
        >>> import hepposition as hp
        >>> setup = hp.Setup.load("telescope")
        >>> found = hp.align_telescope(hp.simulate(setup, 3000, seed=1), setup).to_dict()
        >>> found["alignment"][0]["offset_x"], found["alignment"][0]["offset_x_error"]
        (0.0, None)
        """
        return {k: v for k, v in vars(self).items() if k != "setup"} | findings_json(self)

    def _tables(self) -> list[Table]:
        fixed = Table("What tracks cannot tell", (), [(line,) for line in self.constraints])
        summary = [("tracks", str(self.tracks))]
        if self.output:
            summary.append(("wrote", self.output))
        return [
            fixed,
            alignment_table(self.setup, self.alignment),
            Table(f"Aligned {self.setup.name}", (), summary),
        ]


def alignment_rows(
    setup: Setup, uncertainties: Mapping[Parameter, float]
) -> tuple[dict[str, Any], ...]:
    """Return each plane's keys with their uncertainties, which are None where not fitted."""
    rows = []
    for index, plane in enumerate(setup.planes):
        row: dict[str, Any] = {"plane": index, "name": plane.name}
        for key in _KEYS:
            row[key] = getattr(plane, key)
            row[f"{key}_error"] = uncertainties.get(Parameter(index, key))
        errors = [uncertainties.get(Parameter(index, f"orientation.{at}")) for at in range(3)]
        row |= {"orientation": list(plane.orientation), "orientation_error": errors}
        rows.append(row | plane.model_dump(include={"orientation_mode", "mirror_x", "mirror_y"}))
    return tuple(rows)


def constraints_of(telescope: AlignedTelescope) -> Iterator[str]:
    """Name the weak modes, and what fixes each."""
    setup = telescope.model.setup
    fitted = telescope.uncertainties
    if not fitted:
        yield "Nothing is fitted: the planes are where the set-up has them."
        return

    planes = sorted(with_role(setup, "telescope") + with_role(setup, "dut"))
    references = " and ".join(plane_label(setup, plane) for plane in telescope.references)
    if any(setup.planes[plane].fixed for plane in telescope.references):
        references = f"each of the planes {', '.join(map(str, telescope.references))}"
    yield f"A common shift and rotation: {references} stays as the set-up has it."
    shear = "A shear and a twist along the beam"
    if directions_fixed_by_beam(telescope):
        yield f"{shear}: its mean direction is the set-up's, with no swirl."
    else:
        yield f"{shear}: the fixed planes set them."
    yield from skew_in_words(telescope)
    fixed_z = [str(plane) for plane in planes if Parameter(plane, "z") not in fitted]
    if fixed_z:
        yield f"The length: z stays in the planes {', '.join(fixed_z)}."
    fixed_tilts = []
    for plane in planes:
        _, *tilts = angles_of(setup, plane)
        if not any(tilt in fitted for tilt in tilts):
            fixed_tilts.append(str(plane))
    if fixed_tilts:
        listed = ", ".join(fixed_tilts)
        yield f"The scale, and what faces the beam: the tilts stay in the planes {listed}."
    for plane, edges in telescope.edges.items():
        if edges.open_axes:
            names = " and ".join("xy"[axis] for axis in edges.open_axes)
            yield (
                f"The position of {plane_label(setup, plane)} along its {names}: the beam shows no "
                "edge and no border between its cells, so it stays as the set-up has it."
            )


def row_label(row: Mapping[str, object]) -> str:
    """Return a plane's name or number for a table of the alignment, and say if it is mirrored."""
    label = str(row["name"] or row["plane"])
    return f"{label} (mirrored)" if row["mirror_x"] != row["mirror_y"] else label


def alignment_table(setup: Setup, rows: Sequence[Mapping[str, Any]]) -> Table:
    """Return the table of `alignment_rows`. A value without an uncertainty was not fitted."""

    def cell(row: Mapping[str, Any], key: str, factor: float = 1.0) -> str:
        name, _, at = key.partition(".")
        value = row[name]
        error = row[f"{name}_error"]
        if at:
            value = value[int(at)]
            error = error[int(at)]
        return with_error(factor * value, factor * error) if error else f"{factor * value:z.6g}"

    cells = []
    for row in rows:
        rotation, *tilts = (angle.key for angle in angles_of(setup, row["plane"]))
        places = cell(row, "offset_x"), cell(row, "offset_y"), cell(row, "z", 1e-3)
        cells.append(
            (
                row_label(row),
                *places,
                cell(row, rotation),
                ", ".join(cell(row, key) for key in sorted(tilts)),
            )
        )
    return Table(
        "Alignment (a fit)",
        ("plane", "x [µm]", "y [µm]", "z [mm]", "rotation [°]", "tilts [°]"),
        cells,
    )
