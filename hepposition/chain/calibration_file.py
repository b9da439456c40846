"""A calibration as a ROOT file."""

from __future__ import annotations

import json
import os

from hepposition import io
from hepposition.common.ragged import Array, Hist
from hepposition.detector.setup import from_toml
from hepposition.findings import Finding, record, warns
from hepposition.io.files import Name
from hepposition.reconstruction.calibration import Calibration
from hepposition.reconstruction.estimators import estimator_named

KIND = "calibration"
# Version 2 adds `findings`, and four tables of `learned`, whose readers name them.
# A file of version 1 is read as it is: what it lacks takes the one value that it could have.
FORMAT_VERSION = 2


def save_calibration(calibration: Calibration, output: Name, *, overwrite: bool = False) -> None:
    """Write a calibration as a ROOT file of ordinary histograms.

    Parameters
    ----------
    calibration
        From `calibrate`.
    output
        The file's path. It appears whole or not at all.
    overwrite
        Replace a file that exists.

    Examples
    --------
    >>> import tempfile
    >>> import hepposition as hp
    >>> setup = hp.Setup.load("toy")
    >>> clusters = hp.cluster(hp.simulate(setup, 2000, seed=1), setup)
    >>> made = hp.calibrate(clusters, setup, errors=False)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     hp.save_calibration(made, f"{folder}/toy.root")
    ...     hp.load_calibration(f"{folder}/toy.root").estimator
    'corrected'
    """
    with io.atomic(output, overwrite=overwrite) as temporary:
        write_calibration(calibration, temporary)


def write_calibration(calibration: Calibration, path: Name) -> None:
    """Write a calibration straight to a path that the caller guards."""
    objects: dict[str, Hist | Array | str] = {
        "setup": calibration.setup.to_toml(),
        "estimator": calibration.estimator,
        "error_source": calibration.error_source,
        "fallbacks": json.dumps(calibration.fallbacks),
        "findings": json.dumps([finding.to_dict() for finding in calibration.findings]),
        **{f"histograms/{name}": item for name, item in calibration.histograms.items()},
        **{f"tables/{name}": item for name, item in calibration.tables.items()},
    }
    io.write_objects(path, objects, kind=KIND, version=FORMAT_VERSION)


@warns
def load_calibration(file: Name) -> Calibration:
    """Read what `save_calibration` or `hepposition calibrate` wrote, and repeat its findings.

    Parameters
    ----------
    file
        A path or URL.

    Returns
    -------
    Calibration
        It gives the same positions and uncertainties as when it was saved.

    Examples
    --------
    >>> import tempfile
    >>> import hepposition as hp
    >>> setup = hp.Setup.load("toy")
    >>> clusters = hp.cluster(hp.simulate(setup, 2000, seed=1), setup)
    >>> made = hp.calibrate(clusters, setup, errors=False)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     hp.save_calibration(made, f"{folder}/toy.root")
    ...     hp.load_calibration(f"{folder}/toy.root").estimator
    'corrected'
    """
    calibration = read_calibration(file)
    record(*calibration.findings)
    return calibration


def read_calibration(file: Name) -> Calibration:
    """Return the calibration in a file, and record none of its findings."""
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
    estimator, source = estimator_named(objects["estimator"]).name, objects["error_source"]
    fallbacks = tuple(json.loads(objects["fallbacks"]))
    findings = tuple(Finding(**item) for item in json.loads(objects.get("findings", "[]")))
    return Calibration(setup, estimator, histograms, tables, source, fallbacks, findings)
