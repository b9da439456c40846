"""The true pointing errors of both track fits, on the runs of `toy_beam`."""

import warnings
from dataclasses import dataclass

import awkward as ak
import numpy as np
import toy_beam
from toy_beam import MIMOSA, MM, PIXELS

import hepposition as hp

LIKELIHOOD = {"tracking.fit": "likelihood"}
COARSE_BINARY = MIMOSA.but(pitch=(50.0, 50.0), shape=(400, 400), diffusion=4.0)
ANALOGUE = COARSE_BINARY.but(binary=False, threshold=0.08)
# The tracks hardly scatter, and cross each plane at an unrelated in-pixel position.
STIFF_DIVERGENT_BEAM = {"momentum": 120.0, "divergence": 2e-3}


@dataclass(frozen=True)
class TrueErrors:
    """The predictions less the true positions at one plane, and their stated uncertainties.

    Both are `[track, axis]` in µm.
    """

    error: np.ndarray
    stated: np.ndarray

    @property
    def width(self):
        return hp.reduced_rms(self.error).value

    @property
    def pull(self):
        return hp.reduced_rms(self.error / self.stated).value


def tracked_with_both_fits(events, setup, **options):
    """Return the results of `hp.track` with least squares and with the likelihood fit."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hp.AnalysisWarning)
        return [hp.track(events, each, **options) for each in (setup, setup.replace(LIKELIHOOD))]


def true_errors(run, tracked, plane):
    """Return the errors in a run with one particle per event. Events with more tracks drop out."""
    crossings = tracked.crossings[tracked.crossings.plane == plane]
    has_one = ak.to_numpy(ak.num(crossings) == 1)
    found = ak.to_numpy(crossings[has_one][:, 0])
    position = np.column_stack([found["x"], found["y"]])
    stated = np.column_stack([found["x_err"], found["y_err"]])
    return TrueErrors(position - run.truth[plane].position[has_one], stated)


def random_run(seed, events):
    """Return a run with four to six unlike planes, noise hits, inefficiency and hard scatters."""
    random = np.random.default_rng(seed)

    def random_plane():
        pitch = random.choice([18.4, 30.0, 50.0, 55.0, 100.0]) * np.array(
            [1, random.choice([1, 1, 2])]
        )
        return MIMOSA.but(
            pitch=tuple(pitch.tolist()),
            shape=tuple((20 * MM // pitch).astype(int).tolist()),
            binary=bool(random.random() < 0.6),
            diffusion=random.uniform(2, 8),
            threshold=random.uniform(0.06, 0.2),
            noise=random.uniform(0.005, 0.025),
            efficiency=random.uniform(0.95, 1),
            noise_hits=random.uniform(0, 1),
        )

    kinds = [random_plane(), random_plane()]
    gap = random.uniform(15, 100) * MM
    planes = toy_beam.around(gap=gap, dut_gap=random.uniform(15, 50) * MM)
    for index in (0, 1, 2, 4, 5, 6):
        turn = (0.0, random.choice([0, 0, 0, 15]), random.choice([0, 0, 0, 90, 30]))
        kind = kinds[int(random.random() < 0.3)]
        planes[index] = kind.but(z=planes[index].z, orientation=tuple(map(float, turn)))
    planes[toy_beam.DUT] = PIXELS.but(z=planes[toy_beam.DUT].z, material=random.uniform(1e-3, 1e-2))
    return toy_beam.make_run(
        planes[: random.choice([5, 6, 7, 7])],
        events,
        momentum=float(np.exp(random.uniform(np.log(3), np.log(200)))),
        divergence=random.uniform(5e-4, 3e-3),
        hard_scatters=random.uniform(0, 0.03),
        seed=seed,
    )
