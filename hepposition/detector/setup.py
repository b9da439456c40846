"""The whole set-up, and its geometry."""

from __future__ import annotations

import itertools
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self, TypeVar

import tomli_w
from pydantic import Field, ValidationError, model_validator

from hepposition.detector.analysis import AlignmentChoice, Clustering, Selection
from hepposition.detector.beam import Beam
from hepposition.detector.files import loading
from hepposition.detector.readout import Readout
from hepposition.detector.section import Section, explain
from hepposition.detector.sensor import Sensor
from hepposition.detector.source import Source
from hepposition.detector.telescope import Plane, Telescope
from hepposition.errors import InputError, suggest

MAX_PLANES = 1000

Part = TypeVar("Part", Sensor, Readout)


class Setup(Section):
    """Sensors, beam and analysis choices: frozen and validated.

    Parameters
    ----------
    **sections
        The sections of a set-up file, which docs/setup.md lists. Only `sensor` is needed.

    Examples
    --------
    >>> setup = Setup.load("3master").replace({"beam.angle": 12.5, "planes.2.z": "6 cm"})
    >>> setup.planes[2].z
    60000.0
    """

    name: str = Field(default="set-up", description="A name for tables and reports.")
    sensor: Sensor
    readout: Readout = Field(default_factory=Readout)
    beam: Beam = Field(default_factory=Beam)
    telescope: Telescope = Field(default_factory=Telescope)
    planes: tuple[Plane, ...] = Field(
        default_factory=lambda: (Plane(),), min_length=1, max_length=MAX_PLANES
    )
    clustering: Clustering = Field(default_factory=Clustering)
    alignment: AlignmentChoice = Field(default_factory=AlignmentChoice)
    selection: Selection = Field(default_factory=Selection)
    input: Source = Field(default_factory=Source)

    @model_validator(mode="after")
    def _planes_are_sound(self) -> Self:
        for index, plane in enumerate(self.planes):
            for name, part in (("sensor", self.sensor_of), ("readout", self.readout_of)):
                try:
                    part(index)
                except ValidationError as error:
                    raise ValueError(f"planes.{index}.{name}: {explain(error)}") from None
            if max(abs(self.beam.angle + plane.tilt_x), abs(self.beam.angle_y + plane.tilt_y)) > 85:
                raise ValueError(f"planes.{index}: tilt and beam angle add up to more than 85°")
        for first, second in itertools.pairwise(z_order(self)):
            if self.planes[first].z == self.planes[second].z:
                raise ValueError(
                    f"planes {first} and {second} have equal z ({self.planes[first].z:g} µm). "
                    "Give each plane its own position along the beam"
                )
        return self

    @classmethod
    def load(cls, source: str | os.PathLike[str]) -> Setup:
        """Load a preset, a TOML file or a Corryvreckan geometry.

        Parameters
        ----------
        source
            The name of a preset, such as `3master` or `pixel`, or the path of a file.

        Returns
        -------
        Setup
            With all values in µm, degrees, GeV, volts and electrons.

        Examples
        --------
        >>> Setup.load("pixel").sensor.pitch
        (25.0, 100.0)
        """
        return from_dict(loading.load(source), os.fspath(source))

    def replace(self, changes: Mapping[str, Any]) -> Setup:
        """Return a copy with some keys changed.

        Parameters
        ----------
        changes
            Values by dotted key, such as `beam.angle`, `planes.1.z` or `planes.*.material`. A
            bare number is in the package's unit, and a text may carry its own.

        Returns
        -------
        Setup
            The changed set-up, validated again.

        Examples
        --------
        >>> Setup.load("3master").replace({"planes.*.material": "1 %"}).planes[1].material
        0.01
        """
        data = self.model_dump(mode="json")
        for key, value in changes.items():
            loading.assign(data, key, loading.resolve_path(key.lower(), value, Path.cwd()))
        return from_dict(data, self.name)

    def to_toml(self) -> str:
        """Write the set-up as TOML.

        Returns
        -------
        str
            The text of a file that gives this set-up again. Keys at their default are left out.

        Examples
        --------
        >>> 'name = "pixel"' in Setup.load("pixel").to_toml()
        True
        """
        data = self.model_dump(mode="json", exclude_defaults=True)
        return tomli_w.dumps({"version": loading.FORMAT_VERSION, **loading.spell_none(data)})

    def sensor_of(self, plane: int) -> Sensor:
        """Return a plane's sensor.

        Parameters
        ----------
        plane
            The index in `[[planes]]`.

        Returns
        -------
        Sensor
            `[sensor]` with the plane's own keys. Lengths are in µm.

        Examples
        --------
        >>> Setup.load("3master").sensor_of(1).pitch
        (25.0, 100.0)
        """
        return _changed(self.sensor, self.planes[plane].sensor)

    def readout_of(self, plane: int) -> Readout:
        """Return a plane's read-out.

        Parameters
        ----------
        plane
            The index in `[[planes]]`.

        Returns
        -------
        Readout
            `[readout]` with the plane's own keys. Charges are in electrons.

        Examples
        --------
        >>> Setup.load("3master").readout_of(1).threshold
        660.0
        """
        return _changed(self.readout, self.planes[plane].readout)


def _changed(part: Part, changes: Mapping[str, Any]) -> Part:
    if not changes:
        return part
    return part.model_validate(part.model_dump() | {k.lower(): v for k, v in changes.items()})


def from_dict(data: Mapping[str, Any], origin: str) -> Setup:
    """Validate the keys of a set-up. `origin` names it in errors."""
    try:
        return Setup.model_validate(data)
    except ValidationError as error:
        raise InputError(f"{origin}: {explain(error)}") from None


def from_toml(text: str, origin: str) -> Setup:
    """The set-up that `Setup.to_toml` wrote into a file of ours."""
    return from_dict(loading.parse(text, origin), origin)


def require_setup(setup: object) -> None:
    """Refuse a name in the place of a set-up, which is the commonest slip."""
    if not isinstance(setup, Setup):
        raise InputError(f"A Setup is needed, not {setup!r:.60}. Make one with Setup.load(...).")


def z_order(setup: Setup) -> list[int]:
    """Indices of the planes in the order in which the beam meets them."""
    return sorted(range(len(setup.planes)), key=lambda index: setup.planes[index].z)


def plane_label(setup: Setup, index: int) -> str:
    """How messages speak of a plane."""
    name = setup.planes[index].name
    return f"plane {index} ({name})" if name else f"plane {index}"


def triplet(setup: Setup) -> tuple[int, int, int]:
    """Indices of the selected three planes, in z order."""
    require_setup(setup)
    if len(setup.planes) < 3:
        raise InputError(
            f"{setup.name}: a resolution needs three planes, and this set-up has "
            f"{len(setup.planes)}. Add [[planes]], or take the preset 3master."
        )
    known: dict[int | str, int] = {p.name: i for i, p in enumerate(setup.planes) if p.name}
    known |= {index: index for index in range(len(setup.planes))}
    chosen = setup.selection.planes or z_order(setup)[:3]
    for plane in chosen:
        if plane not in known:
            hint = suggest(str(plane), map(str, known))
            raise InputError(f"{setup.name}: selection.planes: there is no plane {plane}. {hint}")
    ordered = sorted({known[plane] for plane in chosen}, key=lambda i: setup.planes[i].z)
    if len(ordered) < 3:
        raise InputError(f"{setup.name}: selection.planes names a plane twice. Give three.")
    return ordered[0], ordered[1], ordered[2]
