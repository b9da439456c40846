"""Everything that a user's program may rely on, a line for each.

`python tests/release/interface.py` appends what is new to `interface.txt`, and never removes a
line. In a line, `*` stands for a name that depends on the data, and a list for its items.
"""

import csv
import dataclasses
import inspect
import json
import tempfile
import warnings
from pathlib import Path

import typer
import uproot
from pydantic import BaseModel
from typer.testing import CliRunner

import hepposition as hp
from hepposition.cli.app import app

HERE = Path(__file__).parent
LIST, OLD = HERE / "interface.txt", HERE / "version1"
# Objects whose keys are names of estimators, set-up keys, branches or reasons to drop a hit.
BY_NAME = (
    "estimators",
    "optimum",
    "momentum_fit",
    "differences",
    "from_data",
    "fit.values",
    "fit.errors",
    "fit.start",
    "fit.units",
    "trees.branches",
    "dropped",
)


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
        ours = [base for base in thing.__mro__ if base.__module__.startswith("hepposition")]
        for member in {*(member for base in ours for member in vars(base)), *fields}:
            if not member.startswith(("_", "model_")):
                yield f"{name}.{member}"
    else:
        for place, parameter in enumerate(inspect.signature(thing).parameters.values()):
            where = "keyword" if parameter.kind is parameter.KEYWORD_ONLY else place
            yield f"{name}({parameter.name}: {where})"


def paths_in(value, path=""):
    """The dotted path of each key in a JSON value."""
    if isinstance(value, list):
        for item in value:
            yield from paths_in(item, path)
    elif isinstance(value, dict):
        for key, item in value.items():
            inner = f"{path}.{'*' if path in BY_NAME else key}".lstrip(".")
            yield inner
            # `Finding` lists a finding's keys, which a run shows only if it has one.
            yield from () if key == "findings" else paths_in(item, inner)


def printed(*words):
    """What a command prints with `--json`."""
    result = CliRunner().invoke(app, [*map(str, words), "--json"], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


def demo_files(folder):
    """The demo's files, its histograms, and the plots of its two reports."""
    for file in folder.rglob("[!.]*.*"):
        if file.parent.name != "plots":
            yield f"file demo {file.relative_to(folder).as_posix()}"
    with uproot.open(folder / "histograms.root") as stored:
        names = stored.keys(cycle=False, filter_classname="TH*")
    yield from (f"histogram resolution {name}" for name in names)
    for command, report in (("resolution", folder), ("analyse", folder / "telescope")):
        yield from (f"plot {command} {file.stem}" for file in report.glob("plots/*.png"))


def json_keys(folder):
    """The keys that each command prints, the demo's files, and the columns of `scan.csv`."""
    small, run, made = OLD / "ntuple.root", OLD / "run.root", folder / "calibration.root"
    compare = ["compare", run, "--estimator", "cog", "--events", 3000]
    scan = ["--estimator", "cog", "--events", 1000, "--key"]
    tracked = folder / "telescope.root"
    runs = [
        ["demo", "--events", 2000, "-o", folder / "demo"],
        ["simulate", "toy", "--events", 100, "-o", folder / "simulated.root"],
        ["calibrate", small, "-o", made],
        ["reconstruct", small, "--calibration", made, "-o", folder / "reconstructed.root"],
        ["resolution", small],
        ["resolution", small, "--estimator", "cog,corrected"],
        compare,
        [*compare, "--fit", "readout.threshold"],
        ["scan", "pixel", *scan, "beam.angle", "--values", "0,9", "-o", folder / "scan"],
        ["scan", OLD / "setup.toml", *scan, "beam.momentum", "--values", "2,4,6"],
        ["simulate", "telescope", "--events", 1500, "-o", tracked],
        ["analyse", tracked, "--estimator", "cog,corrected"],
        ["align", tracked, "-o", folder / "aligned.toml"],
        ["track", tracked, "-o", folder / "tracks.root"],
        ["pointing", "telescope"],
        ["inspect", small],
        ["convert", small, "-o", folder / "converted.root"],
        ["export", made, "-o", folder / "exported.json"],
    ]
    assert {words[0] for words in runs} == set(typer.main.get_command(app).commands)
    for words in runs:
        found = printed(*words)
        yield from (f"json {words[0]} {path}" for path in paths_in(found))
        # These names are documented, and do not depend on the data.
        yield from (f"json {words[0]} differences.{name}" for name in found.get("differences", ()))
        if words == ["resolution", small]:
            # The list's first lines of JSON keys name no command.
            yield from (f"json {path}" for path in paths_in(found))
    yield from demo_files(folder / "demo")
    with (folder / "scan" / "scan.csv").open(encoding="utf-8", newline="") as table:
        for place, column in enumerate(next(csv.reader(table))):
            yield f"column scan.csv {column}: {place}"


def result_members(folder):
    """The members of what each job returns, by the job's name: most of the classes have none."""
    small, jobs = OLD / "ntuple.root", hp.jobs
    setup, made = hp.Setup.load(OLD / "setup.toml"), folder / "calibration.root"
    compared = jobs.compare(OLD / "run.root", estimator="cog", events=3000, fit="readout.threshold")
    scanned = jobs.scan(setup, "beam.momentum", [2, 4, 6], estimators="cog", events=1000)
    inspected = jobs.inspect(small)
    tracked = jobs.simulate(hp.Setup.load("telescope"), 1500, folder / "telescope.root").output
    results = {
        "track": jobs.track(tracked, folder / "tracks.root", estimator="cog"),
        "simulate": jobs.simulate(setup, 100, folder / "simulated.root"),
        "calibrate": jobs.calibrate(small, made),
        "reconstruct": jobs.reconstruct(small, folder / "reconstructed.root", calibration=made),
        "resolution": jobs.resolution(small),
        "side_by_side": jobs.side_by_side(small, estimators=["cog", "corrected"]),
        "compare": compared,
        "compare differences.*": compared.differences["reduced_rms"],
        "compare fit": compared.fit,
        "scan": scanned,
        "scan momentum_fit.*": scanned.momentum_fit["cog"],
        "inspect": inspected,
        "inspect trees": inspected.trees[0],
        "convert": jobs.convert(small, folder / "converted.root"),
        "export": jobs.export(made, folder / "exported.json"),
    }
    for name, result in results.items():
        start = f"result {name}{'.' if ' ' in name else ' '}"
        yield from (start + member for member in dir(result) if not member.startswith("_"))
    for name in ("compare", "scan"):
        yield from (f"plot {name} {plot}" for plot in hp.plots(results[name]))


def interface():
    """One line for each thing that a user's program may rely on."""
    lines = set(keys_of(hp.Setup))
    for prefix, module in (("", hp), ("jobs.", hp.jobs)):
        for name in module.__all__:
            lines |= set(members_of(prefix + name, getattr(module, name)))
    for name, command in typer.main.get_command(app).commands.items():
        lines |= {f"command {name} {flag}" for option in command.params for flag in option.opts}
    for listing in (json_keys, result_members):
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
            warnings.simplefilter("ignore", hp.AnalysisWarning)
            lines |= set(listing(Path(folder)))
    return lines


def listed():
    return set(LIST.read_text(encoding="utf-8").splitlines())


if __name__ == "__main__":
    now, promised = interface(), listed()
    with LIST.open("a", encoding="utf-8", newline="\n") as stream:
        stream.writelines(f"{line}\n" for line in sorted(now - promised))
    print(f"Appended {len(now - promised)} lines.")
    if gone := sorted(promised - now):
        raise SystemExit("\n".join(["These are promised, and gone:", *gone]))
