import base64
import json
import math
import re
import subprocess
import sys
from html.parser import HTMLParser
from pathlib import Path

import awkward as ak
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
import uproot
from typer.testing import CliRunner

import hepposition as hp
from hepposition.chain import triplet_run as chain_run
from hepposition.cli.app import app
from hepposition.common.table import with_error

NAME = r"<script>alert(1)</script> $\frac{ $ & {{ 7*7 }} 日本"
PLANE = '_"><img src=x> $a^$'


class Page(HTMLParser):
    def __init__(self, folder):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed((folder / "index.html").read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data

    @property
    def images(self):
        return {keys["alt"]: keys["src"] for tag, keys in self.tags if tag == "img"}


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """A report of two estimators, drawn with settings that would break it if they were used."""
    folder = tmp_path_factory.mktemp("report")
    setup = hp.Setup.load("3master").replace({"name": NAME, "planes.1.name": PLANE})
    run, before = folder / "<b>run.root", plt.get_fignums()
    hp.jobs.simulate(setup.replace({"planes.2.offset_x": 500}), 8000, run, seed=1)
    with matplotlib.rc_context({"text.usetex": True}):
        style = dict(matplotlib.rcParams)
        results = hp.jobs.side_by_side(
            run, setup, estimators=["cog", "corrected"], report=folder, fit_core=True
        )
        assert dict(matplotlib.rcParams) == style
    assert plt.get_fignums() == before
    return folder, run, results


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_the_page_is_self_contained_and_users_text_stays_text(made):
    page = Page(made[0])
    assert not {"script", "link", "b", "iframe"} & {tag for tag, _ in page.tags}
    links = [keys[name] for _, keys in page.tags for name in ("src", "href") if name in keys]
    assert all(link.startswith(("#", "data:image/png;base64,", "plots/")) for link in links)
    assert all(text in page.text for text in (NAME, PLANE, "<b>run.root"))
    for source in page.images.values():
        assert base64.b64decode(source.partition(",")[2]).startswith(b"\x89PNG")


def test_the_page_opens_with_the_resolution_its_whole_uncertainty_and_the_findings(made):
    text, result = Page(made[0]).text, made[2]["corrected"]
    whole = math.hypot(result.intrinsic_resolution_error, result.intrinsic_resolution_systematic)
    order = [
        "Intrinsic resolution along x, corrected",
        with_error(result.intrinsic_resolution, whole, "µm"),
        f"± {result.intrinsic_resolution_systematic:.2f} systematic",
        "Findings",
        "Result",
        "pitch_x = 25",
    ]
    assert sorted(order, key=text.index) == order


def test_each_plot_is_on_the_page_in_the_pdf_and_alone(made):
    folder, _, results = made
    page, names = Page(folder), list(hp.plots(results))
    pages = re.findall(rb"/Type /Page\b", (folder / "plots.pdf").read_bytes())
    assert len(pages) == sum(tag == "img" for tag, _ in page.tags) == len(names)
    files = {f"plots/{name}.{kind}" for name in names for kind in ("pdf", "png")}
    assert {keys["href"] for _, keys in page.tags if "download" in keys} == files
    assert {f"plots/{path.name}" for path in (folder / "plots").iterdir()} == files
    assert all(name[-3:].upper().encode() in (folder / name).read_bytes()[:4] for name in files)


@pytest.mark.usefixtures("unsaved")
def test_a_replaced_report_takes_its_own_plots_with_it(made, tmp_path):
    hp.jobs.side_by_side(made[1], estimators=["cog", "corrected"], report=tmp_path)
    (tmp_path / "plots/mine.png").write_text("mine")
    assert (tmp_path / "plots/estimators.png").exists()
    result = hp.jobs.resolution(made[1], report=tmp_path, overwrite=True)
    assert {path.stem for path in (tmp_path / "plots").iterdir()} == {"mine", *hp.plots(result)}
    # A file of the user's under a plot's name is kept too.
    for name in ("index.html", "plots.pdf", "histograms.root"):
        (tmp_path / name).unlink()
    before = contents(tmp_path)
    with pytest.raises(hp.InputError, match=r"\.(pdf|png): this file exists"):
        hp.jobs.resolution(made[1], report=tmp_path)
    assert contents(tmp_path) == before


def test_the_histograms_hold_the_run(made):
    folder, run, results = made
    hits = ak.flatten(hp.read(run).hits)
    with uproot.open(folder / "histograms.root") as file:
        for name, result in results.items():
            counts, axis = file[f"residual/{name}"].values(), file[f"residual/{name}"].axis()
            assert file[f"residual/{name}"].values(flow=True).sum() == result.triplets
            rms = np.sqrt(np.cov(axis.centers(), aweights=counts, ddof=0) - axis.width**2 / 12)
            assert rms == pytest.approx(result.reduced_rms, rel=0.01)
        assert file["hit_map/plane_2"].values().sum() == ak.sum(hits.plane == 2)
        # 500 µm of offset are 20 columns.
        pairs = file["correlation/plane_2_along"].to_hist()
        middle, outer = (
            np.average(a.centers, weights=pairs.project(i).values())
            for i, a in enumerate(pairs.axes)
        )
        assert middle - outer == pytest.approx(20, abs=0.3)


def test_a_report_is_refused_before_the_work_and_a_failure_harms_none(made, monkeypatch):
    folder, run, *_ = made
    before = contents(folder)
    with pytest.raises(hp.InputError, match="Too few triplets"):
        hp.jobs.resolution(
            run,
            hp.Setup.load("3master").replace({"selection.charge_quantile": 0.01}),
            report=folder,
            overwrite=True,
        )
    monkeypatch.delattr(chain_run.TripletRun, "of")
    with pytest.raises(hp.InputError, match="--overwrite"):
        hp.jobs.resolution(run, report=folder)
    with pytest.raises(hp.InputError, match="a file stands where its folder should be"):
        hp.jobs.resolution(run, report=run)
    with pytest.raises(hp.InputError, match="Add --report"):
        hp.jobs.resolution(run, fit_core=True)
    assert contents(folder) == before


@pytest.mark.usefixtures("unsaved")
def test_strips_get_a_report(tmp_path):
    planes = [{"z": z} for z in (0, 1e4, 3e4)]
    changes = {"planes": planes, "beam.momentum": 100, "beam.divergence": "1 mrad"}
    setup = hp.Setup.load("toy").replace(changes | {"readout.binary": True})
    hp.jobs.simulate(setup, 400, tmp_path / "run.root")
    with pytest.warns(hp.AnalysisWarning):
        result = hp.jobs.resolution(tmp_path / "run.root", report=tmp_path)
    assert all(warning in Page(tmp_path).text for warning in result.warnings)
    assert "correction-x" not in hp.plots(result)


@pytest.mark.usefixtures("unsaved")
def test_the_demo_shows_a_true_gain_and_spares_other_files(tmp_path, monkeypatch):
    def demo(*words):
        return CliRunner().invoke(app, ["demo", "--events", *words])

    monkeypatch.chdir(tmp_path)
    refused = demo("1999")
    assert (refused.exit_code, list(tmp_path.iterdir())) == (2, [])
    assert "at least 2000 events" in refused.stderr
    assert "Simulated" in demo("2000").stdout
    found = json.loads(demo("4000", "--json").stdout)
    assert (found["events"], found["warnings"], found["simulated"]) == (4000, [], True)
    files = [Path(name) for name in found["files"]]
    released = "index.html residuals.png correction-curves.png plots.pdf histograms.root"
    assert [file.name for file in files[:6]] == [*released.split(), "simulated.root"]
    assert all(file.exists() for file in files)

    def against_truth(file, plane):
        events = hp.read(file)
        clusters = hp.cluster(events.hits, events.setup)
        placed = hp.calibrate(clusters, events.setup, errors=False).apply(clusters)
        own = ak.flatten(hp.match_truth(placed, events.truth, events.setup))
        own = own[(own.plane == plane) & np.isfinite(own.x_true)]
        return [hp.reduced_rms(own.x_true - own[name]).value for name in ("x_cog", "x")]

    # The charge cut of the triplets takes a few per cent off.
    cog, corrected = against_truth(files[5], 1)
    measured = [found["estimators"][name]["intrinsic_resolution"] for name in ("cog", "corrected")]
    assert measured == pytest.approx([cog, corrected], rel=0.08)
    assert corrected < 0.85 * cog
    cog, corrected = against_truth(files[-1], 3)
    assert found["dut"]["resolution_x"] == pytest.approx(corrected, rel=0.08)
    assert corrected < 0.85 * cog

    for name in ("telescope/plots/track-chi2.pdf", "index.html"):
        (mine := Path("hepposition-demo", name)).write_text("mine")
        third = demo("2000")
        assert (third.exit_code, mine.read_text()) == (2, "mine")
        assert mine.name in third.stderr
        mine.unlink()


def test_matplotlib_is_loaded_only_to_draw(made):
    code = (
        "import sys, hepposition as hp; hp.plots(hp.jobs.resolution(sys.argv[1]));"
        "sys.exit('matplotlib' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code, made[1]], check=False).returncode == 0
