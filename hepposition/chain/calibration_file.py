"""A calibration as a ROOT file."""

from __future__ import annotations

import json
import os

from hepposition import io
from hepposition.common.ragged import Array, Hist
from hepposition.detector.setup import from_toml
from hepposition.io.files import Name
from hepposition.reconstruction.calibration import Calibration
from hepposition.reconstruction.estimators.quantities import check_estimator

KIND = "calibration"
FORMAT_VERSION = 1


def save_calibration(calibration: Calibration, output: Name, *, overwrite: bool = False) -> None:
    """Write a calibration as a ROOT file of ordinary histograms."""
    with io.atomic(output, overwrite=overwrite) as temporary:
        write_calibration(calibration, temporary)


def write_calibration(calibration: Calibration, path: Name) -> None:
    """`save_calibration` straight to a path that the caller guards."""
    objects: dict[str, Hist | Array | str] = {
        "setup": calibration.setup.to_toml(),
        "estimator": calibration.estimator,
        "error_source": calibration.error_source,
        "fallbacks": json.dumps(calibration.fallbacks),
        **{f"histograms/{name}": item for name, item in calibration.histograms.items()},
        **{f"tables/{name}": item for name, item in calibration.tables.items()},
    }
    io.write_objects(path, objects, kind=KIND, version=FORMAT_VERSION)


def load_calibration(file: Name) -> Calibration:
    """Read what `save_calibration` or `hepposition calibrate` wrote, and repeat its fallbacks."""
    calibration = read_calibration(file)
    calibration._warn_of_fallbacks()
    return calibration


def read_calibration(file: Name) -> Calibration:
    """`load_calibration` without its warnings."""
    objects = io.read_objects(file, kind=KIND, version=FORMAT_VERSION)
    histograms, tables = (
        {
            name.removeprefix(folder): item
            for name, item in objects.items()
            if name.startswith(folder)
        }
        for folder in ("histograms/", "tables/")
    )
    setup = from_toml(objects["setup"], os.fspath(file))
    estimator, fallbacks = check_estimator(objects["estimator"]), json.loads(objects["fallbacks"])
    return Calibration(
        setup, estimator, histograms, tables, objects["error_source"], tuple(fallbacks)
    )
