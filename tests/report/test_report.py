import base64
import json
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
from matplotlib.figure import Figure
from typer.testing import CliRunner

import hepposition as hp
from hepposition.chain import run as chain_run
from hepposition.cli.app import app
from hepposition.jobs import demo
from hepposition.plotting.axes import plain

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
    folder, titles = tmp_path_factory.mktemp("report"), []
    setup = hp.Setup.load("3master").replace({"name": NAME, "planes.1.name": PLANE})
    run = folder / "<b>run.root"
    hp.jobs.simulate(setup.replace({"planes.2.offset_x": 500}), 8000, run, seed=1)
    suptitle, before = Figure.suptitle, plt.get_fignums()
    with pytest.MonkeyPatch.context() as patch, matplotlib.rc_context({"text.usetex": True}):
        patch.setattr(Figure, "suptitle", lambda f, t, **k: titles.append(suptitle(f, t, **k)))
        results = hp.jobs.side_by_side(run, setup, estimators=["cog", "corrected"], report=folder)
        assert matplotlib.rcParams["text.usetex"]
    assert plt.get_fignums() == before
    return folder, run, results, [title.get_text() for title in titles]


def test_the_page_is_self_contained_and_users_text_stays_text(made):
    page = Page(made[0])
    assert not {"script", "link", "b", "iframe"} & {tag for tag, _ in page.tags}
    links = [keys[name] for _, keys in page.tags for name in ("src", "href") if name in keys]
    assert all(link.startswith(("#", "data:image/png;base64,")) for link in links)
    assert all(text in page.text for text in (NAME, PLANE, "<b>run.root"))
    for source in page.images.values():
        assert base64.b64decode(source.partition(",")[2]).startswith(b"\x89PNG")


def test_the_page_has_every_part_and_each_plot_says_simulated(made):
    folder, _, results, titles = made
    page = Page(folder)
    for words in ("Cut flow", "Alignment", "Warnings", "sample of bounded size", "pitch_x = 25"):
        assert words in page.text
    assert all(f"{result.reduced_rms:.3f}" in page.text for result in results.values())
    assert {"Residuals", "Hit maps", "Correlations", "Correction curves"} < set(page.images)
    pages = re.findall(rb"/Type /Page\b", (folder / "plots.pdf").read_bytes())
    assert len(pages) == len(page.images) == len(titles)
    assert all(title.endswith("(simulated)") for title in titles)


def test_the_histograms_hold_the_run(made):
    folder, run, results, _ = made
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
    before = {path: path.read_bytes() for path in folder.iterdir()}
    with pytest.raises(hp.InputError, match="Too few triplets"):
        hp.jobs.resolution(
            run,
            hp.Setup.load("3master").replace({"selection.charge_quantile": 0.01}),
            report=folder,
            overwrite=True,
        )
    monkeypatch.delattr(chain_run.Run, "of")
    with pytest.raises(hp.InputError, match="--overwrite"):
        hp.jobs.resolution(run, report=folder)
    with pytest.raises(hp.InputError, match="a file stands where its folder should be"):
        hp.jobs.resolution(run, report=run)
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_a_result_draws_on_given_axes(made):
    ax = Figure().subplots()
    made[2]["cog"].plot(ax)
    assert ax.get_ylabel() == "simulated triplets"
    assert ax.get_legend().get_texts()[0].get_text().startswith("cog: 3.")


def test_plain_text_is_no_formula():
    assert not matplotlib.cbook.is_math_text(plain(r"$a$ \$b$"))


def test_strips_get_a_report(tmp_path):
    planes = [{"z": z} for z in (0, 1e4, 3e4)]
    changes = {"planes": planes, "beam.momentum": 100, "beam.divergence": "1 mrad"}
    setup = hp.Setup.load("toy").replace(changes | {"readout.binary": True})
    hp.jobs.simulate(setup, 400, tmp_path / "run.root")
    with pytest.warns(hp.AnalysisWarning):
        result = hp.jobs.resolution(tmp_path / "run.root", report=tmp_path)
    assert all(warning in Page(tmp_path).text for warning in result.warnings)
    assert "Correction curves" not in Page(tmp_path).images


def test_the_demo_runs_twice_and_spares_other_files(tmp_path, monkeypatch):
    monkeypatch.setattr(demo, "EVENTS", 5000)
    monkeypatch.chdir(tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(demo, "write_report", lambda *_: None)
        first = CliRunner().invoke(app, ["demo"])
    second = CliRunner().invoke(app, ["demo", "--json"])
    assert first.exit_code == second.exit_code == 0
    files = [Path(name) for name in json.loads(second.stdout)["files"]]
    assert {file.suffix for file in files if file.stat().st_size} == {
        ".html",
        ".png",
        ".pdf",
        ".root",
    }
    files[0].write_text("mine")
    third = CliRunner().invoke(app, ["demo"])
    assert (third.exit_code, files[0].read_text()) == (2, "mine")
    assert "index.html" in third.stderr


def test_the_jobs_load_without_matplotlib():
    code = "import sys, hepposition.jobs; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
