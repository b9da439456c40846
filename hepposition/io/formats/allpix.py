"""The object files of Allpix Squared's ROOTObjectWriter: hits, truth and geometry."""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from hepposition.common.ragged import Array
from hepposition.detector import Beam, Setup
from hepposition.detector.files.devices import Device, quantities, setup_keys
from hepposition.detector.setup import from_dict
from hepposition.detector.units import ENERGY, LENGTH, NUMBER, Unit
from hepposition.errors import InputError
from hepposition.events import HIT_TYPES, TRUTH_TYPES, Events
from hepposition.findings import record
from hepposition.io import findings as kinds
from hepposition.io.checks import check_pitch, check_unread_detectors
from hepposition.io.formats.tabular import (
    describe_tables,
    is_described,
)
from hepposition.io.parts import PART_EVENTS, Part, cuts
from hepposition.io.reader import FileDescription, InputFile, Reader
from hepposition.io.records import Records
from hepposition.io.root.file import RootFile
from hepposition.io.root.streamed import LayoutError, Objects
from hepposition.io.root.vectors import read_vectors

# Objects take about 200 bytes per hit, so a part is bounded by its bytes and not by its hits.
PART_BYTES = 2**25
# So many hits show a detector's polarity, even if noise or induced signals have the other sign.
_POLARITY_HITS = 1000
_SOURCE = "config/DepositionGeant4"


class AllpixReader(Reader):
    """Reads the pixel hits, the true particles and the detectors of an object file."""

    name = "allpix"

    def recognises(self, file: InputFile) -> bool:
        """Return whether the file has the folders that the writer always makes."""
        return file.is_root and {"config/Allpix", "detectors"} <= file.root.classes.keys()

    def accepts(self, file: InputFile, setup: Setup) -> bool:
        """Decline a file whose trees the user has described."""
        return not is_described(file.root, setup, setup.input)

    def plan(self, file: InputFile, setup: Setup, size: int | None) -> list[Part]:
        """Compare the detectors with the set-up, and return the parts."""
        root = file.root
        if "PixelHit" not in root.trees:
            raise InputError(
                f"{root.name}: this file of Allpix Squared has no PixelHit, only "
                f"{', '.join(root.trees) or 'its settings'}. Add a digitiser, and write its hits."
            )
        planes = _planes(root, setup)
        record(*check_unread_detectors(root.name, _detectors(root), planes))
        for detector, plane in planes.items():
            own = _sensor(root, detector)
            pitch = [own["pitch_x"], own["pitch_y"]]
            fix = "Leave out --setup to take the file's own."
            record(*check_pitch(root.name, detector, pitch, setup, plane, fix))
        entries = root.tree("PixelHit").entries
        branches = [_branch(root, kind, d) for kind in ("PixelHit", "MCParticle") for d in planes]
        total = sum(branch.uncompressed_bytes for branch in branches if branch is not None)
        step = size or max(1, min(PART_EVENTS, PART_BYTES * entries // max(total, 1)))
        pairs = itertools.pairwise(cuts(entries, step))
        with _explained(root):
            negative = frozenset(name for name in planes if _has_negative_signals(root, name))
        for detector in sorted(negative):
            text = f"{root.name}: the signals of {detector} are negative. Their sign is reversed."
            record(kinds.SIGNALS_NEGATIVE(text, plane=planes[detector]))
        return [
            Part(root.name, self.name, stop - start, ((start, stop),), details=negative)
            for start, stop in pairs
        ]

    def read(self, file: InputFile, part: Part, setup: Setup, *, truth: bool) -> Events:
        """Read a part. The truth is that of the particles with no parent in their sensor."""
        root = file.root
        dropped = Counter[str]()
        planes = _planes(root, setup)
        hits = [Records.empty(part.entries, HIT_TYPES)]
        tracks = [Records.empty(part.entries, TRUTH_TYPES)]
        truth = truth and "MCParticle" in root.trees
        with _explained(root):
            for detector, plane in planes.items():
                hits.append(_hits(root, part, detector, plane).typed(HIT_TYPES, dropped, "hits"))
                if truth:
                    own = _tracks(root, part, detector, plane)
                    tracks.append(own.typed(TRUTH_TYPES, dropped, "true tracks"))
        true = Records.merge(tracks).array() if truth else None
        return Events(Records.merge(hits).array(), truth=true, dropped=dict(dropped))

    def describe(self, file: InputFile) -> FileDescription:
        """List the trees, and give the file's geometry as the set-up."""
        advice = "Objects simulated by Allpix Squared, with their geometry: no --setup is needed."
        return describe_tables(file.root, self.name, advice, lambda: _geometry(file.root).to_toml())

    def stored_setup(self, file: InputFile, *, fitted: bool) -> Setup:
        """Return the simulated detectors and beam."""
        return _geometry(file.root)

    def is_simulated(self, file: InputFile) -> bool:
        """Return True, since Allpix Squared is a simulation."""
        return True


def _detectors(root: RootFile) -> list[str]:
    folders = (key.split("/") for key in root.classes)
    return [parts[1] for parts in folders if parts[0] == "detectors" and len(parts) == 2]


def _setting(root: RootFile, key: str, unit: Unit, bare: str, count: int) -> list[float]:
    try:
        return quantities(str(root[key]), unit, bare, count)
    except (KeyError, ValueError) as error:
        cause = "it is missing" if isinstance(error, KeyError) else error
        raise InputError(f"{root.name}: cannot use {key}: {cause}. Check the model.") from None


def _word(root: RootFile, key: str, default: str) -> str:
    return str(root[key]).strip("\"' ").lower() if key in root.classes else default


def _sensor(root: RootFile, detector: str) -> dict[str, Any]:
    model = f"models/{root[f'detectors/{detector}/type']}"
    if (geometry := _word(root, f"{model}/geometry", "pixel")) != "pixel":
        raise InputError(
            f"{root.name}: the detector {detector} has the geometry '{geometry}', but only a "
            "rectangular matrix can be analysed. Give a set-up that names the other detectors."
        )
    values = _setting(root, f"{model}/number_of_pixels", NUMBER, "", 2)
    values += _setting(root, f"{model}/pixel_size", LENGTH, "mm", 2)
    values += _setting(root, f"{model}/sensor_thickness", LENGTH, "mm", 1)
    return dict(zip(("columns", "rows", "pitch_x", "pitch_y", "thickness"), values, strict=True))


def _geometry(root: RootFile) -> Setup:
    """Return the detectors in the file's order, with z along the beam, and the beam's particle."""
    frame = _beam_frame(root)
    devices = []
    for name in _detectors(root):
        with _explained(root):
            point, turn = (
                _object(root, f"detectors/{name}/{k}") for k in ("position", "orientation")
            )
            position = [1000 * point[f"fCoordinates.f{axis}"][0] for axis in "XYZ"]
            rotation = turn["fM"].reshape(3, 3)
        devices.append(Device(name, list(frame @ position), frame @ rotation, _sensor(root, name)))
    if not devices:
        raise InputError(f"{root.name}: the file has no detector. Simulate it again.")
    keys = {"name": "Allpix Squared", "beam": _beam(root)}
    return from_dict(keys | setup_keys(devices), root.name)


def _object(root: RootFile, key: str) -> Objects:
    return Objects(root.raw(key), np.zeros(1, np.int64), root.classes[key], root.streamers)


def _beam_frame(root: RootFile) -> Array:
    """Return the smallest rotation that lays the beam along z."""
    if f"{_SOURCE}/beam_direction" not in root.classes:
        return np.eye(3)
    # Imported here, as it is slow to load and no other format needs it.
    from scipy.spatial.transform import Rotation

    direction = _setting(root, f"{_SOURCE}/beam_direction", NUMBER, "", 3)
    return np.asarray(Rotation.align_vectors([0, 0, 1], direction)[0].as_matrix())


def _beam(root: RootFile) -> dict[str, Any]:
    """Return particle and momentum (GeV), if the source gives a charged particle's energy."""
    with suppress(ValueError):
        particle = _word(root, f"{_SOURCE}/particle_type", "").replace("kaon", "K")
        mass = Beam(particle=particle).mass
        (kinetic,) = _setting(root, f"{_SOURCE}/source_energy", ENERGY, "MeV", 1)
        return {"particle": particle, "momentum": math.sqrt(kinetic * (kinetic + 2 * mass)) or None}
    return {}


def _planes(root: RootFile, setup: Setup) -> dict[str, int]:
    """Return each detector's plane: that of its name, or by order if no plane has such a name."""
    detectors = _detectors(root)
    named = {p.name: i for i, p in enumerate(setup.planes) if p.name and p.name in detectors}
    return named or dict(zip(detectors, range(len(setup.planes)), strict=False))


def _branch(root: RootFile, kind: str, detector: str) -> Any:
    """Return a detector's branch, which it lacks if it never had such an object."""
    branches = root.tree(kind).branches if kind in root.trees else {}
    if detector in branches:
        return branches[detector]
    # The branch of a named message is `detector_message`.
    longer = [other for other in _detectors(root) if other.startswith(f"{detector}_")]
    named = [
        b for b in branches if b.startswith(f"{detector}_") and not b.startswith(tuple(longer))
    ]
    if len(named) > 1:
        raise InputError(
            f"{root.name}: {detector} has several sets of {kind} ({', '.join(named)}). "
            "Write a file with one of them."
        )
    return branches[named[0]] if named else None


def _hits(root: RootFile, part: Part, detector: str, plane: int) -> Records:
    offsets, hits = _vectors(root, "PixelHit", detector, part.ranges[0])
    col, row = (hits[f"pixel_.index_.fCoordinates.f{axis}"] for axis in "XY")
    assert isinstance(part.details, frozenset), "a part lists the detectors with negative signals"
    charge = -hits["signal_"] if detector in part.details else hits["signal_"]
    columns = {"plane": np.full(len(col), plane), "col": col, "row": row, "charge": charge}
    return Records(offsets, columns)


def _has_negative_signals(root: RootFile, detector: str) -> bool:
    """Return whether the sum of a detector's first signals is negative."""
    total = 0.0
    hits = 0
    for entries in itertools.pairwise(cuts(root.tree("PixelHit").entries, _POLARITY_HITS)):
        signals = _vectors(root, "PixelHit", detector, entries)[1]["signal_"]
        total += float(np.nansum(signals))
        hits += len(signals)
        if hits >= _POLARITY_HITS:
            break
    return total < 0


def _tracks(root: RootFile, part: Part, detector: str, plane: int) -> Records:
    offsets, particles = _vectors(root, "MCParticle", detector, part.ranges[0])
    sensor = _sensor(root, detector)
    columns = {"plane": np.full(offsets[-1], plane)}
    for axis, count in (("x", "columns"), ("y", "rows")):
        start, end = (
            particles[f"local_{point}_point_.fCoordinates.f{axis.upper()}"]
            for point in ("start", "end")
        )
        # Allpix Squared counts mm from the centre of pixel (0, 0).
        columns[axis] = 1000 * (start + end) / 2 - sensor[f"pitch_{axis}"] * (sensor[count] - 1) / 2
    return Records(offsets, columns).select(particles["parent_.ref_"] == 0)


def _vectors(
    root: RootFile, kind: str, detector: str, entries: tuple[int, int]
) -> tuple[Array, Objects]:
    branch = _branch(root, kind, detector)
    if branch is not None and branch.num_entries != root.tree("PixelHit").entries:
        raise LayoutError(f"{kind} of {detector} is not filled in every event")
    return read_vectors(root, branch, f"allpix::{kind}", *entries)


@contextmanager
def _explained(root: RootFile) -> Iterator[None]:
    try:
        yield
    except LayoutError as error:
        version = _word(root, "config/Allpix/version", "an unknown version")
        raise InputError(
            f"{root.name}: cannot decode these objects of Allpix Squared {version}: {error}. "
            "Write the hits with its RCEWriter instead."
        ) from None
