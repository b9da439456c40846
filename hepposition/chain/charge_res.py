"""The 3-Master's own ntuple, `charge_res`: a residual for each triplet, and no positions."""

from __future__ import annotations

import dataclasses
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hepposition import io
from hepposition.chain import findings as kinds
from hepposition.chain.reading import setup_for
from hepposition.common.ragged import Array
from hepposition.detector import Setup
from hepposition.detector.geometry import incidence
from hepposition.detector.ignored import check_keys
from hepposition.detector.usage import Step
from hepposition.errors import InputError
from hepposition.findings import collect, record
from hepposition.io.files import Names
from hepposition.testbeam.triplet.distributions import Variables
from hepposition.testbeam.triplet.frame import TripletFrame
from hepposition.testbeam.triplet.measurement import TripletSums, summarise
from hepposition.testbeam.triplet.result import Resolution
from hepposition.testbeam.triplet.selection import TRIPLET_STEPS
from hepposition.testbeam.widths import residual_histogram

# So many triplets fix the charge cut and fill a report's plots, in bounded memory.
_SAMPLE_TRIPLETS = 1_000_000
# The file counts the chip's rows. They run along x on 25 × 100 µm, and along y on 50 × 50 µm.
_SIZE = "size/1"
_CROSS_SIZE = "cross_size/1"


def setup_or_preset(files: Names, setup: Setup | None) -> Setup:
    """Return `setup_for` the files, or for a `charge_res` ntuple the preset 3master."""
    if setup is not None or not io.is_charge_res(first := io.expand(files)[0]):
        return setup_for(files, setup)
    text = (
        f"{first} carries no set-up, and is analysed with the preset 3master. If the run had "
        "another momentum, angle or pitch, change it with --set, or give --setup."
    )
    record(kinds.ASSUMED_SETUP(text))
    return Setup.load("3master")


class _StoredTriplets(NamedTuple):
    """Each triplet's residual in µm, its middle cluster's size, and `charge[triplet, plane]`."""

    residual: Array
    size: Array
    charge: Array


def _sample_of(files: Sequence[str]) -> _StoredTriplets:
    """Return a bounded number of triplets from all over the files."""
    kept = np.empty((0, 5))
    stride = 1
    for chunk in io.read_charge_res(files):
        rows = np.column_stack([chunk["residual"], chunk["size"], chunk["charge"]])
        kept = np.concatenate([kept, rows[::stride]])
        # Halving what is kept, and what is taken from then on, spreads it over the whole input.
        while len(kept) > _SAMPLE_TRIPLETS:
            kept = kept[::2]
            stride *= 2
    return _StoredTriplets(kept[:, 0], kept[:, 1], kept[:, 2:])


@dataclass(frozen=True)
class ResidualFiles:
    """Files with their charge cut, which is set on the triplets of `sample`."""

    files: Sequence[str]
    setup: Setup
    charge_limit: Array
    sample: Variables

    @classmethod
    def of(
        cls, files: Sequence[str], setup: Setup, estimators: Sequence[str | None]
    ) -> ResidualFiles:
        if set(estimators) - {None, "cog"}:
            raise InputError(
                f"{files[0]}: charge_res has no positions to correct. Take the estimator cog, "
                "and no calibration."
            )
        frame = TripletFrame.of(setup)
        sensor = setup.sensor_of(frame.planes[1])
        if frame.pitch > min(sensor.pitch):
            raise InputError(
                f"{files[0]}: charge_res has the residual along the short pitch, but the set-up "
                f"measures along {frame.pitch:g} µm. Change selection.direction or the pitches."
            )
        record(*io.check_unused_keys(files[0], setup), *check_keys(setup, Step.CHARGE_RES))
        triplets = _sample_of(files)
        is_finite = np.isfinite(np.column_stack(triplets)).all(axis=1)
        limit = np.full(3, np.inf)
        if (quantile := setup.selection.charge_quantile) < 1 and is_finite.any():
            limit = np.quantile(triplets.charge[is_finite], quantile, axis=0, method="inverted_cdf")
        size = _CROSS_SIZE if sensor.pitch_x == sensor.pitch_y else _SIZE
        sample = _select(triplets.residual, {size: triplets.size}, triplets.charge, limit)
        return cls(files, setup, limit, sample)

    @property
    def _size(self) -> str:
        """The variable that the file's cluster size stands for."""
        return _SIZE if _SIZE in self.sample else _CROSS_SIZE

    def chunks(self) -> Iterator[tuple[Variables, Counter[str]]]:
        """Yield the selected triplets and the cut flow of each chunk."""
        for chunk in io.read_charge_res(self.files):
            sizes = {self._size: chunk["size"]}
            found = _select(chunk["residual"], sizes, chunk["charge"], self.charge_limit)
            offered = len(chunk["event"])
            passed = Counter({TRIPLET_STEPS[0]: offered, TRIPLET_STEPS[-1]: len(found["residual"])})
            passed["events"] = int(np.count_nonzero(np.diff(chunk["event"]))) + bool(offered)
            yield found, passed

    def resolution(self) -> Resolution:
        """Return the resolution of the centre of gravity, with which the file was made."""
        frame = TripletFrame.of(self.setup)
        size = self._size
        total = TripletSums(residual_histogram(np.empty(0), frame.pitch), 0, Counter())
        with collect() as findings:
            for found, passed in self.chunks():
                residuals = residual_histogram(found["residual"], frame.pitch)
                total += TripletSums(residuals, int(found[size].sum()), passed)
            triplets = total.passed[TRIPLET_STEPS[-1]]
            summed = total.summed_size
            if size == _CROSS_SIZE:
                expected = round(triplets * self._geometric_size())
                total = dataclasses.replace(total, summed_size=expected)
            result = summarise(total, self.setup, estimator="cog", simulated=False)
            if size == _CROSS_SIZE:
                result = dataclasses.replace(result, mean_cluster_size=math.nan)
                text = (
                    f"{self.files[0]}: for a square pixel, charge_res has the cluster size along y "
                    f"(mean {summed / triplets:.3f}), and none along x."
                )
                record(kinds.SIZE_ACROSS_ONLY(text, mean_cross_size=summed / triplets))
        return dataclasses.replace(result, findings=tuple(findings))

    def _geometric_size(self) -> float:
        """Return how many pixels the set-up's tracks touch, which the checks take for the size."""
        frame = TripletFrame.of(self.setup)
        slope = incidence(self.setup, frame.planes[1])[frame.axis]
        return 1 + abs(slope) * (self.setup.sensor_of(frame.planes[1]).thickness or 0) / frame.pitch


def _select(residual: Array, sizes: Variables, charge: Array, limit: Array) -> Variables:
    keep = (charge <= limit).all(axis=1)
    charges = {f"charge/{role}": charge[:, role] for role in range(3)}
    return {name: each[keep] for name, each in ({"residual": residual} | sizes | charges).items()}
