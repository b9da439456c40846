"""What earlier releases stored still opens, and what they offered is still there.

The files in `version1` were written by format version 1, from `setup.toml` there, and never change.
"""

import dataclasses
import inspect
import json
import re
from pathlib import Path

import awkward as ak
import numpy as np
import pytest
import typer
import uproot
from pydantic import BaseModel
from typer.testing import CliRunner

import hepposition as hp
from hepposition import io
from hepposition.cli import options
from hepposition.cli.app import app
from hepposition.reconstruction.estimators.quantities import ESTIMATORS

HERE = Path(__file__).parent
OLD = HERE / "version1"


def keys_of(model, prefix=""):
    """Each set-up key with its default."""
    for name, field in model.model_fields.items():
        kinds = [field.annotation, *getattr(field.annotation, "__args__", ())]
        inner = [k for k in kinds if isinstance(k, type) and issubclass(k, BaseModel)]
        if inner:
            yield from keys_of(inner[0], f"{prefix}{name}.")
        else:
            yield f"key {prefix}{name}" + ("" if field.is_required() else f" = {field.default!r}")


def members_of(name, thing):
    if not callable(thing) or (isinstance(thing, type) and issubclass(thing, Exception)):
        yield name
    elif isinstance(thing, type):
        fields = (
            [f.name for f in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
        )
        yield name
        for member in {*vars(thing), *fields}:
            if not member.startswith(("_", "model_")):
                yield f"{name}.{member}"
    else:
        for place, parameter in enumerate(inspect.signature(thing).parameters.values()):
            where = "keyword" if parameter.kind is parameter.KEYWORD_ONLY else place
            yield f"{name}({parameter.name}: {where})"


def interface():
    """One line for each thing that a user's program may rely on."""
    lines = set(keys_of(hp.Setup))
    for prefix, module in (("", hp), ("jobs.", hp.jobs)):
        for name in module.__all__:
            lines |= set(members_of(prefix + name, getattr(module, name)))
    for name, command in typer.main.get_command(app).commands.items():
        lines |= {f"command {name} {flag}" for option in command.params for flag in option.opts}
    result = CliRunner().invoke(app, ["resolution", str(OLD / "ntuple.root"), "--json"])
    found = json.loads(result.stdout)
    lines |= {f"json {key}" for key in found}
    lines |= {f"json {key}.{inner}" for key in ("cutflow", "alignment") for inner in found[key][0]}
    return lines


def test_the_interface_is_the_listed_one():
    """To add something on purpose, add its line to interface.txt. Lines are never removed."""
    assert interface() == set((HERE / "interface.txt").read_text(encoding="utf-8").splitlines())


def test_a_stored_setup_opens():
    setup = hp.Setup.load(OLD / "setup.toml")
    assert setup == hp.Setup.load("3master").replace({"beam.angle": 30, "planes.2.offset_x": 300})
    assert io.stored_setup(OLD / "ntuple.root") == setup


@pytest.mark.filterwarnings("ignore::hepposition.errors.AnalysisWarning")
def test_a_stored_calibration_places_stored_hits_as_it_did():
    events, setup = hp.read(OLD / "ntuple.root"), hp.Setup.load(OLD / "setup.toml")
    clusters = hp.load_calibration(OLD / "learned.root").apply(hp.cluster(events, setup), setup)
    with uproot.open(OLD / "ntuple.root") as file:
        stored = file["events"].arrays()
    assert len(events) == 150
    assert ak.array_equal(events.truth.x, stored.true_x)
    assert ak.mean(clusters.flags & 4 == 0) > 0.9
    for field in ("size", "charge", "x_cog", "x", "y", "x_err", "y_err", "flags"):
        now, then = (
            ak.flatten(values).to_numpy()
            for values in (clusters[field], stored[f"cluster_{field}"])
        )
        np.testing.assert_allclose(now, then, rtol=1e-6, atol=1e-3)


@pytest.mark.parametrize(
    ("name", "opener"), [("ntuple.root", hp.read), ("learned.root", hp.load_calibration)]
)
def test_a_newer_file_is_refused_by_name(name, opener, tmp_path):
    newer = tmp_path / name
    newer.write_bytes((OLD / name).read_bytes())
    with uproot.update(newer) as file:
        file["hepposition/format_version"] = "2"
    with pytest.raises(hp.InputError, match=rf"{re.escape(name)}.*version 2.*[Uu]pgrade"):
        opener(newer)


def test_a_newer_setup_is_refused_by_name(tmp_path):
    (tmp_path / "next.toml").write_text('version = 2\nbase = "toy"')
    with pytest.raises(hp.InputError, match=r"next\.toml.*version 2"):
        hp.Setup.load(tmp_path / "next.toml")


def test_what_is_spelt_twice_agrees():
    assert f"version: {hp.__version__}\n" in (HERE.parents[1] / "CITATION.cff").read_text("utf-8")
    assert all(name in options.ESTIMATORS for name in ESTIMATORS)
