"""The job `align`: a telescope aligned, and written as a set-up or a Corryvreckan geometry."""

from __future__ import annotations

import dataclasses
import os
from contextlib import ExitStack
from pathlib import Path

from hepposition import io
from hepposition.chain.calibration import named_estimators
from hepposition.chain.executor import Executor
from hepposition.chain.findings import CHARGE_CALIBRATION_SKIPPED
from hepposition.chain.preparation import Request, prepare_run
from hepposition.chain.reading import setup_for
from hepposition.chain.source import RunInput
from hepposition.chain.telescope import (
    alignment_of,
)
from hepposition.detector import Setup
from hepposition.detector.files.corryvreckan_writer import device_names, geometry_text, mask_text
from hepposition.detector.usage import FIGURES
from hepposition.errors import InputError
from hepposition.findings import collect, record
from hepposition.io.files import Name, Names
from hepposition.jobs.inputs import Inputs
from hepposition.reconstruction.calibration import Calibration
from hepposition.testbeam.alignment.prealignment import reference_of
from hepposition.testbeam.alignment.result import TelescopeAlignment
from hepposition.testbeam.methods.choice import (
    TRACKS,
)
from hepposition.testbeam.quality.findings import NOT_REPAIRED

_GEOMETRY = (".geo", ".conf")


def align(
    files: Names,
    output: Name,
    setup: Setup | None = None,
    *,
    estimator: str | None = None,
    calibration: Calibration | Name | None = None,
    overwrite: bool = False,
    executor: Executor | None = None,
) -> TelescopeAlignment:
    """Align a telescope and its devices under test, and write the result.

    Parameters
    ----------
    files
        The run: files, globs or URLs. The alignment is fitted to a bounded sample of it.
    output
        A `.toml` set-up, or a `.geo` or `.conf` geometry for Corryvreckan with its masks beside it.
        Both have the measured resolutions. If planes have moved, the set-up has the intervals of
        validity too.
    setup
        The nominal layout, which may be millimetres off. By default the one that the files carry.
    estimator
        By default that of `calibration`, or else `corrected`.
    calibration
        A calibration or its file. Without one, a sample of the input calibrates the estimator.
    overwrite
        Replace an `output` that exists.
    executor
        Where the chunks are read.

    Returns
    -------
    TelescopeAlignment
        The set-up with fitted positions (µm), angles (degrees) and resolutions (µm).

    Examples
    --------
    >>> import tempfile
    >>> import hepposition as hp
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     run = hp.jobs.simulate(hp.Setup.load("telescope"), 3000, f"{folder}/run.root").output
    ...     aligned = hp.Setup.load(hp.jobs.align(run, f"{folder}/a.geo", estimator="cog").output)
    >>> aligned.planes[3].role
    'dut'
    """
    executor = executor or Executor()
    request = Request(TRACKS, named_estimators(estimator), calibration, later_steps=FIGURES)
    names = io.expand(files)
    ending = Path(output).suffix.lower()
    if ending not in (".toml", *_GEOMETRY):
        raise InputError(
            f"{output}: the ending says what to write. Give .toml for a set-up, or .geo for a "
            "Corryvreckan geometry."
        )
    with collect() as findings, ExitStack() as stack:

        def reserved(name: Name) -> Path:
            return stack.enter_context(
                io.atomic(name, overwrite=overwrite, inputs=Inputs(names, setup, calibration))
            )

        path = reserved(output)
        source = RunInput.of_files(names, setup_for(names, setup), executor)
        result = alignment_of(prepare_run(source, request, executor))
        aligned = result.setup
        if ending in _GEOMETRY and aligned.alignment.intervals:
            text = (
                f"Planes move during the run, but {output} can hold only one alignment, which "
                "fits only a part of the run. Write a .toml set-up, which has the intervals of "
                "validity, or align each part of the run by itself."
            )
            record(NOT_REPAIRED(text))
        if ending in _GEOMETRY and any(plane.charge_calibration for plane in aligned.planes):
            text = (
                f"{output} cannot hold planes.N.charge_calibration, so an analysis with it takes "
                "the charges as they are read. Write a .toml set-up to keep the calibration."
            )
            record(CHARGE_CALIBRATION_SKIPPED(text))
        masks = {}
        for index, device in enumerate(device_names(aligned) if ending in _GEOMETRY else ()):
            if pixels := aligned.planes[index].mask:
                masks[index] = f"{Path(output).stem}_mask_{device}.txt"
                text = mask_text(pixels, aligned.sensor_of(index).rows)
                reserved(Path(output).with_name(masks[index])).write_text(text, "utf-8")
        text = (
            geometry_text(aligned, reference_of(aligned), masks)
            if ending in _GEOMETRY
            else aligned.to_toml()
        )
        heading = f"# Positions, angles and resolutions are a fit to {result.tracks} tracks.\n"
        path.write_text(heading + text, "utf-8")
    return dataclasses.replace(result, output=os.fspath(output), findings=tuple(findings))
