"""A simulation matched to a device under test (DUT) on tracks.

The DUT is simulated alone. Its tracks are the true crossings, smeared with uncertainties that are
drawn from the data's tracks. So the telescope needs no description beyond what `analyse` measures,
and another program's tracks serve as well. From there on, data and simulation take the same steps.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy

from hepposition.chain.calibration import calibrate_on
from hepposition.chain.executor import Executor
from hepposition.chain.preparation import Request, prepare_run
from hepposition.chain.prepared_run import PreparedRun
from hepposition.common.ragged import Array, Flat
from hepposition.detector import Setup
from hepposition.detector.geometry import path_to, placement
from hepposition.detector.setup import plane_label, without_user_keys, z_order
from hepposition.errors import InputError
from hepposition.findings import collect
from hepposition.reconstruction.grid import DIRECTIONS
from hepposition.studies.dut import DutRun
from hepposition.studies.matched.beam import MeasuredBeam
from hepposition.studies.matched.dut_variables import DutVariables, SmearedTruth
from hepposition.studies.matched.simulation import RESIDUALS, SelectedSample, pilot_events
from hepposition.studies.seeds import simulated_for
from hepposition.testbeam.dut.acceptance import Acceptance, PlaneCuts
from hepposition.testbeam.dut.intercepts import Intercepts
from hepposition.testbeam.dut.track_table import TRACK_COLUMNS
from hepposition.testbeam.methods.choice import (
    NO_TRACKS,
)
from hepposition.testbeam.methods.reference import intercept_reference
from hepposition.testbeam.methods.telescope import TelescopeTracks
from hepposition.testbeam.protocol import Tracks
from hepposition.testbeam.tracking.association import typical_charge
from hepposition.testbeam.tracking.resolutions import MIN_TRACKS

# The uncertainties of so many of the data's tracks stand for all.
_KEPT_TRACKS = 5000
# A mean residual leaves out this share at each end, which δ-electrons would decide.
_TRIMMED = 0.01


def _cuts_for_simulation(cuts: PlaneCuts) -> PlaneCuts:
    """Return the cuts on positions and clusters. The data's tracks have passed the others."""
    of_data = {*TRACK_COLUMNS, "plane"}
    return PlaneCuts(
        [cut for cut in cuts.tracks if of_data.isdisjoint(cut.columns)],
        [cut for cut in cuts.clusters if of_data.isdisjoint(cut.columns)],
    )


def _mean_residual(intercepts: Intercepts, clusters: Flat, axes: list[int]) -> Array:
    """Return `[axis]`: the prediction minus the centre of gravity, in µm. It is 0 off `axes`."""
    tracks, mean = np.flatnonzero(intercepts.cluster >= 0), np.zeros(2)
    for axis in axes if len(tracks) else ():
        positions = clusters[f"{DIRECTIONS[axis]}_cog"][intercepts.cluster[tracks]]
        mean[axis] = scipy.stats.trim_mean(intercepts.predicted[tracks, axis] - positions, _TRIMMED)
    return mean


def _growth(setup: Setup, plane: int) -> float:
    """Return what the divergence adds in quadrature to the spot on its way to a plane, in µm."""
    path = path_to(setup, plane) - path_to(setup, z_order(setup)[0])
    return math.radians(setup.beam.divergence) * path


def alone(setup: Setup, plane: int) -> Setup:
    """Return a set-up of this one plane, with the beam that it has among the others."""
    beam, growth = setup.beam, _growth(setup, plane)
    own = Setup(
        name=setup.name,
        sensor=setup.sensor,
        readout=setup.readout,
        beam=beam,
        planes=(setup.planes[plane],),
        clustering=setup.clustering,
        selection=setup.selection,
        tracking=setup.tracking,
        cuts=setup.cuts,
    )
    dx, dy = (placement(own, 0)[1] - placement(setup, plane)[1]).tolist()
    keys = {"center_x": beam.center_x + dx, "center_y": beam.center_y + dy}
    keys |= {"spot_x": math.hypot(beam.spot_x, growth), "spot_y": math.hypot(beam.spot_y, growth)}
    return without_user_keys(own.model_copy(update={"beam": beam.model_copy(update=keys)}))


def _beam_of(run: DutRun) -> MeasuredBeam:
    """Return the beam at the DUT. What its tracks do not tell is the set-up's."""
    tracked = run.prepared.sample.tracks()
    setup = tracked.setup
    intercepts = tracked.intercepts[run.plane]
    matrix, shift = placement(setup, run.plane)
    inverse, beam = np.linalg.inv(matrix), setup.beam
    is_known = np.isfinite(run.selection().acceptance.pointing)
    centre = inverse @ ([beam.center_x, beam.center_y] - shift)
    spot = np.sqrt(inverse**2 @ np.square([beam.spot_x, beam.spot_y]))
    slope = beam.divergence
    if isinstance(tracked, TelescopeTracks):
        model = tracked.telescope.model
        slope = math.degrees(model.divergence.max())
    counts = np.diff(intercepts.offsets)
    return MeasuredBeam(
        run.plane,
        np.where(is_known, intercepts.predicted.mean(axis=0), centre),
        np.where(is_known, intercepts.predicted.std(axis=0), spot),
        slope,
        counts[counts > 0].mean(),
        counts[counts > 0].var(),
    )


@dataclass(frozen=True)
class MatchedDut:
    """Simulates a set-up's DUT, and analyses it with the data's own pointing and acceptance.

    Attributes
    ----------
    like
        Some of the data's tracks, of which only the uncertainty and the quality are used.
    centre
        `[axis]`: the data's mean residual of the centre of gravity, in µm.
    doubts
        By a residual's name, the relative uncertainty of its width from that of the pointing.
    """

    view: DutVariables
    like: Intercepts
    centre: Array
    doubts: Mapping[str, float]
    beam: MeasuredBeam | None
    seed: int

    @classmethod
    def of(cls, run: DutRun, seed: int, *, measure_beam: bool) -> MatchedDut:
        selection = run.selection()
        acceptance = selection.acceptance
        clusters = selection.table.chunk.clusters
        intercepts = selection.intercepts
        result = run.analyses[0].planes[run.plane]
        if run.figure("residual_{}") is None:
            raise InputError(
                f"{run.prepared.source.name}: only {result.tracks} tracks have a usable cluster in "
                f"{plane_label(acceptance.setup, run.plane)}. Give more events, and see what "
                "`hepposition analyse` finds."
            )
        residuals, doubts = {}, {}
        for name, axis in zip(RESIDUALS, (run.axis, 1 - run.axis), strict=True):
            names = "residual_{}", "pointing_{}", "pointing_{}_error", "pointing_{}_systematic"
            width, pointing, *errors = (run.figure(each, axis=axis) or 0.0 for each in names)
            if width and pointing:
                residuals[name], doubts[name] = axis, pointing * math.hypot(*errors) / width**2
        inside = np.flatnonzero(selection.passes_track_cuts)
        acceptances = [each.acceptance for each in run.selections[0]]
        kept = inside[:: len(inside) // _KEPT_TRACKS + 1]
        has_efficiency = result.efficiency is not None
        sees_misses = has_efficiency or bool(result.wrong_matches)
        return cls(
            DutVariables(acceptances, run.plane, run.axis, residuals, has_efficiency, sees_misses),
            Intercepts(run.plane, np.zeros(1, np.int64), *(each[kept] for each in intercepts[2:])),
            _mean_residual(intercepts, clusters, acceptance.axes),
            doubts,
            _beam_of(run) if measure_beam else None,
            seed,
        )

    @property
    def plane(self) -> int:
        """The DUT's index in the whole set-up."""
        return self.view.plane

    def data(self, run: DutRun, *, calibrated: bool) -> SelectedSample:
        """Return the run's selected tracks, with its calibration or else the centre of gravity."""
        limit = np.array([self.view.acceptance.charge_limit])
        selection = SelectedSample.of(
            run.prepared, partial(self.view.of_data, not calibrated), limit
        )
        return dataclasses.replace(selection, doubts=self.doubts)

    def simulate(
        self,
        setup: Setup,
        events: int,
        purpose: str,
        executor: Executor,
        *,
        estimator: str = "cog",
        charge_limit: Array | None = None,
    ) -> SelectedSample:
        """Simulate and select, with a charge cut at `charge_limit` or else at its own quantile."""
        prepared, tracks = self._prepared(setup, events, purpose, executor, estimator)
        own, sample = prepared.conditions.setup, prepared.sample
        cuts = _cuts_for_simulation(self.view.acceptance.cuts)
        if charge_limit is None:
            at_sensor = tracks.on_sensor(sample, Flat(sample.clustered.clusters))
            charge_limit = np.array([Acceptance.of(own, at_sensor, 0, cuts).charge_limit])
        acceptance = dataclasses.replace(
            self.view.acceptance, setup=own, plane=0, cuts=cuts, charge_limit=float(charge_limit[0])
        )
        view = dataclasses.replace(self.view, acceptances=[acceptance], plane=0)
        variables = partial(view.of_simulation, tracks)
        return SelectedSample.of(prepared, variables, charge_limit)

    def _prepared(
        self, setup: Setup, events: int, purpose: str, executor: Executor, estimator: str
    ) -> tuple[PreparedRun[Tracks], SmearedTruth]:
        """Simulate the DUT, align it as the data is, and calibrate it on its own tracks."""
        source = simulated_for(purpose, alone(setup, self.plane), events, self.seed, executor)
        own, found = source.setup, source.sample_clusters(profiles=estimator != "cog")
        clusters, acceptance = Flat(found.clusters), self.view.acceptance
        is_smeared, charge = np.isfinite(acceptance.pointing), typical_charge(clusters["charge"])
        tracks = SmearedTruth(own, self.like, is_smeared, self.seed, charge, np.zeros(2))
        intercepts = tracks.intercepts(source.sample, clusters)
        if (count := np.count_nonzero(intercepts.cluster >= 0)) < MIN_TRACKS:
            raise InputError(
                f"{source.name}: only {count} tracks in {len(source.sample)} events have a cluster "
                f"in {plane_label(setup, self.plane)}. Check its readout.threshold and "
                "readout.gain, and [beam], or give more --events."
            )
        shift = self.centre - _mean_residual(intercepts, clusters, acceptance.axes)
        tracks = dataclasses.replace(tracks, shift=shift)
        reference = intercept_reference(clusters, own, [tracks.intercepts(source.sample, clusters)])
        with source.named_in_errors():
            calibration = calibrate_on(
                found.clusters,
                own,
                estimator,
                reference,
                errors=False,
                executor=executor,
            )
        run = prepare_run(source, Request(NO_TRACKS), executor)
        conditions = dataclasses.replace(run.conditions, calibrations=(calibration,))
        sample = dataclasses.replace(run.sample, conditions=conditions, clustered=found)
        return dataclasses.replace(run, sample=sample), tracks

    def first_guess(self, setup: Setup) -> Setup:
        """Return `setup` with the data's measured beam, traced back to the first plane."""
        if self.beam is None:
            return setup
        setup = self.beam.first_guess(setup)
        growth, spots = _growth(setup, self.plane), (setup.beam.spot_x, setup.beam.spot_y)
        return setup.replace(
            {
                f"beam.spot_{name}": math.sqrt(max(spot**2 - growth**2, 0))
                for name, spot in zip(DIRECTIONS, spots, strict=True)
            }
        )

    def adjusted(self, setup: Setup, executor: Executor, rounds: int = 1) -> Setup:
        """Return `setup` as it is: each simulation of the DUT is aligned on itself."""
        return setup

    def finished(self, setup: Setup, executor: Executor) -> Setup:
        """Return `setup` without the part of the DUT's offset that is, say, a Lorentz shift."""
        with collect(mute=True):
            shift = self._prepared(setup, pilot_events(setup), "pilot", executor, "cog")[1].shift
        plane, (dx, dy) = setup.planes[self.plane], placement(setup, self.plane)[0] @ shift
        keys = {"offset_x": plane.offset_x + float(dx), "offset_y": plane.offset_y + float(dy)}
        return setup.replace({f"planes.{self.plane}.{key}": x for key, x in keys.items()})

    def charge_name(self, setup: Setup, plane: int | None) -> str:
        """Return the variable that holds a plane's cluster charge."""
        return "charge/1"
