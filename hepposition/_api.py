"""The public names of `hepposition`. Type checkers read this file, and so does `import_on_use`."""

from hepposition import jobs
from hepposition.chain.calibration_file import load_calibration, save_calibration
from hepposition.chain.in_memory import align_telescope, analyse, track
from hepposition.chain.pointing import Pointing, pointing
from hepposition.chain.reading import read
from hepposition.chain.resolution import resolution
from hepposition.chain.response import response
from hepposition.chain.simulation import energy_loss_term, read_spectrum, simulate
from hepposition.chain.single_steps import align, calibrate, cluster, mask_hot_pixels, triplets
from hepposition.detector import Beam, Plane, Readout, Sensor, Setup
from hepposition.errors import AnalysisWarning, InputError
from hepposition.events import Events
from hepposition.findings import Finding
from hepposition.io.formats.eudaq.custom import register_decoder
from hepposition.reconstruction.calibration import Calibration
from hepposition.reconstruction.estimators.cumulative import correct, in_pixel_slope
from hepposition.reconstruction.response import Response
from hepposition.reconstruction.truth import match_truth
from hepposition.report.listing import plots
from hepposition.report.plot import Plot
from hepposition.simulation import (
    ChargeCollection,
    CollisionSpectrum,
    Straggling,
    charge_collection,
    charge_profile,
    collision_spectrum,
    convolution,
    digitise,
    straggling,
)
from hepposition.testbeam.alignment.result import TelescopeAlignment
from hepposition.testbeam.dut.result import Analysis, PlaneResult
from hepposition.testbeam.triplet.alignment import Alignment
from hepposition.testbeam.triplet.formulae import add_scattering, fit_momentum_scan, residual_model
from hepposition.testbeam.triplet.result import Resolution
from hepposition.testbeam.widths import reduced_rms

__all__ = [
    "Alignment",
    "Analysis",
    "AnalysisWarning",
    "Beam",
    "Calibration",
    "ChargeCollection",
    "CollisionSpectrum",
    "Events",
    "Finding",
    "InputError",
    "Plane",
    "PlaneResult",
    "Plot",
    "Pointing",
    "Readout",
    "Resolution",
    "Response",
    "Sensor",
    "Setup",
    "Straggling",
    "TelescopeAlignment",
    "add_scattering",
    "align",
    "align_telescope",
    "analyse",
    "calibrate",
    "charge_collection",
    "charge_profile",
    "cluster",
    "collision_spectrum",
    "convolution",
    "correct",
    "digitise",
    "energy_loss_term",
    "fit_momentum_scan",
    "in_pixel_slope",
    "jobs",
    "load_calibration",
    "mask_hot_pixels",
    "match_truth",
    "plots",
    "pointing",
    "read",
    "read_spectrum",
    "reduced_rms",
    "register_decoder",
    "residual_model",
    "resolution",
    "response",
    "save_calibration",
    "simulate",
    "straggling",
    "track",
    "triplets",
]
