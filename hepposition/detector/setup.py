"""The whole set-up, and its planes by role and name."""

from __future__ import annotations

import dataclasses
import itertools
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Self, TypeVar

import numpy as np
from pydantic import (
    Field,
    PrivateAttr,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_validator,
)

from hepposition.detector.analysis import AlignmentChoice, Clustering, Selection, Tracking
from hepposition.detector.beam import Beam
from hepposition.detector.charge_calibration import calibration_files
from hepposition.detector.cuts import Cuts
from hepposition.detector.files import loading, named, toml
from hepposition.detector.plane_names import (
    find_plane,
    names_in,
    with_plane_index,
    with_plane_indices,
)
from hepposition.detector.quality import Quality
from hepposition.detector.readout import Readout
from hepposition.detector.rotations import rotation_matrix
from hepposition.detector.section import Section, explain
from hepposition.detector.sensor import MAX_PIXELS, Sensor
from hepposition.detector.source import InputSection
from hepposition.detector.telescope import Plane, Telescope
from hepposition.detector.usage import DESCRIBES, Step, Use
from hepposition.errors import InputError
from hepposition.findings import warns

MAX_PLANES = 1000
# Beyond this angle to the normal, in degrees, a track runs along a sensor and not through it.
MAX_ANGLE = 85
_GRAZING = math.cos(math.radians(MAX_ANGLE + 1e-6))

Part = TypeVar("Part", Sensor, Readout)


@dataclasses.dataclass(frozen=True)
class Origin:
    """Where a set-up came from. This is never stored, and set-ups are equal without it.

    `files` were read into its keys, and `carrier` is the ntuple or calibration that it was stored
    in. `unchanged` is the set-up before the first `replace`. `user_keys` are the dotted keys that
    the user has set, in a file or with `replace`; None stands for those given to the constructor.
    """

    files: tuple[str, ...] = dataclasses.field(default=(), compare=False)
    carrier: str | None = dataclasses.field(default=None, compare=False)
    unchanged: Setup | None = dataclasses.field(default=None, compare=False)
    user_keys: frozenset[str] | None = dataclasses.field(default=frozenset(), compare=False)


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

    name: Annotated[str, DESCRIBES] = Field(
        default="set-up", description="A name for tables and reports."
    )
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
    tracking: Tracking = Field(default_factory=Tracking)
    cuts: Cuts = Field(default_factory=Cuts)
    quality: Quality = Field(default_factory=Quality)
    # Which of these keys apply depends on a file's format, so its reader checks them.
    input: Annotated[InputSection, Use(Step.READING)] = Field(default_factory=InputSection)
    _origin: Origin = PrivateAttr(default=Origin(user_keys=None))

    @field_validator("alignment", mode="before")
    @classmethod
    def _intervals_by_index(cls, alignment: object, info: ValidationInfo) -> object:
        if "planes" not in info.data:
            # The planes were refused, so their names cannot be checked.
            return {}
        try:
            return with_plane_indices(names_in(info.data["planes"]), alignment)
        except InputError as error:
            raise ValueError(f"intervals: {error}") from None

    @model_validator(mode="after")
    def _planes_are_sound(self) -> Self:
        for index, plane in enumerate(self.planes):
            for name, part in (("sensor", self.sensor_of), ("readout", self.readout_of)):
                try:
                    part(index)
                except ValidationError as error:
                    raise ValueError(f"planes.{index}.{name}: {explain(error, Setup)}") from None
            if max(map(abs, itertools.chain(*plane.mask)), default=0) > MAX_PIXELS:
                raise ValueError(
                    f"planes.{index}.mask: no sensor has over {MAX_PIXELS} columns or rows"
                )
            if plane.charge_calibration and self.input.roi.weight == "charge":
                raise ValueError(
                    f'planes.{index}.charge_calibration and input.roi.weight = "charge" would '
                    "calibrate the hits twice. Keep one"
                )
            angles = self.beam.angle + plane.tilt_x, self.beam.angle_y + plane.tilt_y
            if max(map(abs, angles)) > MAX_ANGLE or _is_turned_away(plane, angles):
                raise ValueError(
                    f"planes.{index}: tilt, orientation and beam angle add up to more than "
                    f"{MAX_ANGLE}°"
                )
        for entry in self.alignment.intervals:
            if entry.plane >= len(self.planes):
                raise ValueError(f"alignment.intervals: there is no plane {entry.plane}")
        if not sensitive(self):
            raise ValueError("all planes are passive. Give at least one sensor")
        return self

    @classmethod
    @warns
    def load(cls, source: str | os.PathLike[str]) -> Setup:
        """Load a preset, a TOML file or a Corryvreckan geometry.

        Parameters
        ----------
        source
            The name of a preset, such as `3master` or `telescope`, or the path of a file.

        Returns
        -------
        Setup
            With all values in µm, degrees, GeV, volts and electrons.

        Examples
        --------
        >>> Setup.load("pixel").sensor.pitch
        (25.0, 100.0)
        """
        with named.listing() as read:
            loaded = loading.load(source)
            setup = from_dict(loaded.data, os.fspath(source))
        setup._origin = Origin(tuple(read.files), user_keys=loaded.user_keys)
        return setup

    @warns
    def replace(self, changes: Mapping[str, Any]) -> Setup:
        """Return a copy with some keys changed.

        Parameters
        ----------
        changes
            Values by dotted key, such as `beam.angle`, `planes.1.z`, `planes.DUT.sensor.bias` or
            `planes.*.material`. A bare number is in the package's unit, and a text may carry its
            own.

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
        by_index = {}
        with named.listing() as read:
            for given, value in changes.items():
                key = with_plane_index(names_in(data["planes"]), given)
                by_index[key] = value
                located = loading.resolve_path(key.strip().lower(), value, Path.cwd())
                loading.assign(data, key, located)
        setup, before = from_dict(data, self.name), self._origin
        files = dict.fromkeys([*before.files, *read.files])
        user_keys = keys_set_by_user(self) | loading.dotted_keys(by_index, len(setup.planes))
        setup._origin = Origin(tuple(files), before.carrier, before.unchanged or self, user_keys)
        return setup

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
        return toml.as_text(self.model_dump(mode="json", exclude_defaults=True))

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
        >>> Setup.load("telescope").sensor_of(3).pitch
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
        >>> Setup.load("telescope").readout_of(3).threshold
        660.0
        """
        return _changed(self.readout, self.planes[plane].readout)


def _is_turned_away(plane: Plane, angles: tuple[float, float]) -> bool:
    """Tell whether its orientation lays a plane along a beam with these angles."""
    if not any(plane.orientation):
        return False
    normal = rotation_matrix(plane.orientation, plane.orientation_mode)[:, 2]
    beam = np.append(np.tan(np.radians(angles)), 1)
    return bool(abs(normal @ beam) < _GRAZING * np.linalg.norm(beam))


def _changed(part: Part, changes: Mapping[str, Any]) -> Part:
    if not changes:
        return part
    return part.model_validate(part.model_dump() | {k.lower(): v for k, v in changes.items()})


def from_dict(data: Mapping[str, Any], origin: str) -> Setup:
    """Validate the keys of a set-up. `origin` names it in errors."""
    try:
        setup = Setup.model_validate(data)
    except ValidationError as error:
        raise InputError(f"{origin:.500}: {explain(error, Setup)}") from None
    return without_user_keys(setup)


def from_toml(text: str, origin: str) -> Setup:
    """Return the set-up that `Setup.to_toml` wrote into our file `origin`."""
    setup = from_dict(toml.parse(text, origin), origin)
    setup._origin = Origin(carrier=os.path.realpath(origin))
    return setup


def origin_of(setup: Setup) -> Origin:
    """Return where a set-up came from."""
    return setup._origin


def keys_set_by_user(setup: Setup) -> frozenset[str]:
    """Return the dotted keys that come from the user, and not from a preset or a stored set-up."""
    if setup._origin.user_keys is not None:
        return setup._origin.user_keys
    return loading.dotted_keys(setup.model_dump(exclude_defaults=True), len(setup.planes))


def without_user_keys(setup: Setup) -> Setup:
    """Return a set-up that the package has put together, of which no key is the user's."""
    copy = setup.model_copy()
    copy._origin = dataclasses.replace(setup._origin, user_keys=frozenset())
    return copy


def adjusted(setup: Setup, changes: Mapping[str, Any]) -> Setup:
    """Return `setup.replace(changes)` for choices that the package makes, and not the user."""
    changed = setup.replace(changes)
    user_keys = keys_set_by_user(setup) - loading.dotted_keys(changes, len(changed.planes))
    changed._origin = dataclasses.replace(changed._origin, user_keys=user_keys)
    return changed


def files_named(setup: Setup) -> list[str]:
    """Return the files that a set-up was loaded from, and those that its keys still name."""
    spectrum = [setup.beam.spectrum] if setup.beam.spectrum else []
    maps = [file for plane in setup.planes for file in calibration_files(plane.charge_calibration)]
    return [*setup._origin.files, *spectrum, *setup.input.roi.gain, *maps]


def require_setup(setup: object) -> None:
    """Refuse a name in the place of a set-up, which is the commonest slip."""
    if not isinstance(setup, Setup):
        raise InputError(f"A Setup is needed, not {setup!r:.60}. Make one with Setup.load(...).")


def z_order(setup: Setup) -> list[int]:
    """Indices of the planes in the order in which the beam meets them."""
    return sorted(range(len(setup.planes)), key=lambda index: setup.planes[index].z)


def sensitive(setup: Setup) -> list[int]:
    """Return the indices of the planes that give hits, in order along the beam."""
    return [index for index in z_order(setup) if setup.planes[index].role != "passive"]


def with_role(setup: Setup, role: str) -> list[int]:
    """Return the indices of the planes with this role, in order along the beam."""
    return [index for index in z_order(setup) if setup.planes[index].role == role]


def plane_index(setup: Setup, plane: int | str, key: str) -> int:
    """Return the index of the sensor that a set-up `key` gives by its index or name."""
    names = {index: setup.planes[index].name for index in sensitive(setup)}
    try:
        return find_plane(names, plane)
    except InputError as error:
        raise InputError(f"{setup.name}: {key}: {error}") from None


def plane_label(setup: Setup, index: int) -> str:
    """How messages speak of a plane."""
    name = setup.planes[index].name
    return f"plane {index} ({name})" if name else f"plane {index}"


def triplet(setup: Setup) -> tuple[int, int, int]:
    """Indices of the selected three planes, in z order."""
    require_setup(setup)
    if len(sensors := sensitive(setup)) < 3:
        raise InputError(
            f"{setup.name}: a resolution needs three planes, and this set-up has "
            f"{len(sensors)}. Add [[planes]], or take the preset 3master."
        )
    chosen = {
        plane_index(setup, p, "selection.planes") for p in setup.selection.planes or sensors[:3]
    }
    ordered = [index for index in sensors if index in chosen]
    if len(ordered) < 3:
        raise InputError(f"{setup.name}: selection.planes names a plane twice. Give three.")
    for first, second in itertools.pairwise(ordered):
        if (z := setup.planes[first].z) == setup.planes[second].z:
            raise InputError(
                f"{setup.name}: the triplet's planes {first} and {second} have equal z ({z:g} µm). "
                "Give each its own position along the beam, or choose others in selection.planes."
            )
    return ordered[0], ordered[1], ordered[2]
