"""Each plot alone, on a user's axes."""

import math
import pickle

import awkward as ak
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

import hepposition as hp
from hepposition.chain import distributions
from hepposition.common.table import with_error
from hepposition.plotting.conditions import conditions
from hepposition.plotting.figures import own_style
from hepposition.plotting.text import plain
from hepposition.report.plot import figure_of
from hepposition.testbeam.dut.result import efficiency_figure

NAME = r"$\frac{ $ of a long name, which does not fit"
MASTER = hp.Setup.load("3master").replace({"beam.angle": 5, "selection.charge_quantile": 1})

pytestmark = pytest.mark.filterwarnings("ignore::hepposition.errors.AnalysisWarning")


@pytest.fixture(scope="module")
def events():
    return hp.simulate(MASTER, 12_000, seed=1)


@pytest.fixture(scope="module")
def result(events):
    return hp.resolution(events, MASTER)


@pytest.fixture(scope="module")
def analysis():
    irradiated = {"planes.3.sensor.fluence": 2e15, "planes.3.sensor.bias": 600}
    names = {"name": NAME, "planes.3.name": NAME, "planes.1.name": "_$a^$"}
    setup = hp.Setup.load("telescope").replace(irradiated | names | {"planes.3.tilt_x": 5})
    return hp.analyse(hp.simulate(setup, 6000, seed=1), setup)


def axes_of(plot):
    artists = plot.plot(ax := Figure().subplots())
    return ax, artists


def legend_of(ax):
    return [text.get_text() for text in (ax.get_legend().get_title(), *ax.get_legend().get_texts())]


def test_the_residuals_say_what_they_are(result):
    ax, (stairs, lines, *_) = axes_of(hp.plots(result)["residuals"])
    counts, edges, _ = stairs.get_data()
    assert counts == pytest.approx(np.histogram(result.to_numpy(), edges)[0], abs=12)
    assert ax.get_xlabel() == r"$\Delta x_\mathrm{3M}$ [µm]"
    assert ax.get_ylabel() == f"triplets / {edges[1] - edges[0]:.3g} µm"
    for words in ("Simulated", "25 × 100 µm", "150 µm thick", "angle 5°", "5.6 GeV", "660 e"):
        assert words in ax.get_title("left")
    title, entry, reference = legend_of(ax)
    whole = math.hypot(result.intrinsic_resolution_error, result.intrinsic_resolution_systematic)
    assert title.startswith("reduced rms → resolution")
    assert entry.endswith("intrinsic " + with_error(result.intrinsic_resolution, whole, "µm"))
    # Three binary planes at equal distances give √1.5 · 25/√12 = 8.84 µm.
    assert "7.22 µm" in reference
    assert [line[0, 0] for line in lines.get_segments()] == pytest.approx([-8.84, 8.84], abs=0.01)


def test_a_fit_to_the_core_is_optional_and_called_a_fit(result):
    (artists,) = result.plot(ax := Figure().subplots(), fit_core=True)
    assert "Gauss fit" in legend_of(ax)[2]
    assert artists.stairs.get_label() == legend_of(ax)[1]
    assert "fit" not in "".join(legend_of(axes_of(hp.plots(result)["residuals"])[0]))


@pytest.mark.parametrize("kind", ["result", "analysis"])
def test_the_correction_makes_the_in_pixel_positions_uniform(kind, request):
    plots = hp.plots(request.getfixturevalue(kind))
    _, (before, after, band, level, *_) = axes_of(
        plots.get("in-pixel") or plots["plane-3-in-pixel-x"]
    )
    (cog, edges, _), corrected = before.get_data(), after.get_data()[0]
    left, right = band.get_paths()[0].get_extents().intervalx
    beside, uniform = (edges[1:] < left) | (edges[:-1] > right), level.get_ydata()[0]
    chi2 = [np.mean((counts[beside] - uniform) ** 2 / uniform) for counts in (cog, corrected)]
    assert chi2[0] > 10
    assert chi2[1] < 2
    # The border's bin is drawn at both ends. The band holds the clusters that the curves lack.
    assert cog[1:].sum() / (len(cog) - 1) == pytest.approx(uniform * (1 - (right - left)))


def test_the_in_pixel_band_is_where_the_tracks_of_size_1_passed(result, events):
    band = axes_of(hp.plots(result)["in-pixel"])[1][2]
    clusters = ak.flatten(hp.match_truth(hp.cluster(events.hits, MASTER), events.truth, MASTER))
    single = clusters[(clusters.plane == 1) & (clusters.size_x == 1) & np.isfinite(clusters.x_true)]
    width = np.ptp(band.get_paths()[0].get_extents().intervalx)
    assert len(single) / len(events) == pytest.approx(width, abs=0.02)


def test_a_long_run_s_plots_are_filled_from_a_bounded_sample(events, monkeypatch):
    monkeypatch.setattr(distributions, "MOST_TRIPLETS", 1000)
    result = hp.resolution(events, MASTER, estimator="cog")
    counts = axes_of(hp.plots(pickle.loads(pickle.dumps(result)))["cluster-size"])[1][0].get_data()
    assert 900 < counts.values.sum() <= 1000


@pytest.mark.parametrize(
    "name",
    [
        "plane-3-residuals-x",
        "plane-3-in-pixel-charge-map",
        "plane-3-efficiency-map",
        "residuals-x",
        "pulls-y",
        "layout-x",
    ],
)
def test_nothing_is_clipped_or_covered_and_names_stay_text(analysis, name):
    with own_style():
        figure = figure_of(hp.plots(analysis, fit_core=True)[name])
        box, ax = figure.get_tightbbox(), figure.axes[0]
    assert figure.bbox_inches.contains(*box.p0)
    assert figure.bbox_inches.contains(*box.p1)
    assert plain(NAME, 40) in ax.get_title("left")
    if legend := ax.get_legend():
        box = legend.get_window_extent()
        assert box.x1 < ax.bbox.x1
        assert box.y0 > ax.transData.transform((0, ax.dataLim.y1))[1]


def test_the_user_s_style_is_used_and_stays(result):
    style = {"text.usetex": True, "axes.prop_cycle": "cycler(color=['m'])"}
    plt.switch_backend("agg")
    with matplotlib.rc_context(style):
        before = dict(matplotlib.rcParams)
        stairs, *_, title = hp.plots(result)["residuals"].plot()
        assert dict(matplotlib.rcParams) == before
    assert stairs.axes is plt.gca()
    assert stairs.get_edgecolor() == matplotlib.colors.to_rgba("m")
    assert not any(text.get_usetex() for text in (title, stairs.axes.yaxis.label))
    plt.close(stairs.figure)


def test_two_runs_on_one_axes_keep_the_conditions_that_they_share(result, events):
    clusters = hp.cluster(events.hits[:1000], other := MASTER.replace({"readout.threshold": 900}))
    result.plot(ax := Figure().subplots())
    (short := hp.resolution(clusters, other)).plot(ax)
    assert [label.partition(":")[0] for label in legend_of(ax) if ":" in label] == [
        "corrected",
        "cog",
    ]
    terms = ax.get_title("left")
    assert ("Partly simulated" in terms, "angle 5°" in terms, "threshold" in terms) == (1, 1, 0)
    assert len(ax.texts) == 1
    # Whatever their bins, the areas are as the numbers of triplets.
    areas = [patch.get_data().values @ np.diff(patch.get_data().edges) for patch in ax.patches]
    assert len({np.diff(patch.get_data().edges)[0].round(6) for patch in ax.patches}) == 2
    assert areas[1] / areas[0] == pytest.approx(short.triplets / result.triplets, rel=0.01)


@pytest.mark.parametrize("name", ["residuals", "in-pixel"])
def test_a_second_run_s_fit_and_level_count_per_the_same_bin_as_its_curve(result, events, name):
    plot = hp.plots(result, fit_core=True)[name]
    ax, (first, *_) = axes_of(hp.plots(hp.resolution(events.hits[:1500], MASTER))[name])
    alone, shared = axes_of(plot)[1], plot.plot(ax)
    assert np.diff(first.get_data().edges)[0] > 1.2 * np.diff(alone[0].get_data().edges)[0]

    def line_over_curve(artists):
        (line,) = [each for each in artists if isinstance(each, Line2D)]
        return max(line.get_ydata()) / artists[0].get_data().values.max()

    assert line_over_curve(shared) == pytest.approx(line_over_curve(alone))


def test_positions_alone_give_no_plot_of_size_or_charge(result, events):
    positions = ak.to_dataframe(hp.cluster(events.hits, MASTER)[["plane", "x", "y"]])
    names = {"cluster-size", "cluster-charge"}
    assert names <= hp.plots(result).keys()
    assert names.isdisjoint(hp.plots(hp.resolution(positions, MASTER)))


def test_an_efficiency_map_quotes_the_overall_efficiency_with_its_interval(analysis):
    for name in ("plane-3-efficiency-map", "plane-3-in-pixel-efficiency-map"):
        ax, _ = axes_of(hp.plots(analysis)[name])
        assert f"efficiency {efficiency_figure(analysis.planes[3])} %" in ax.get_title("left")


def test_a_plot_is_saved_and_replaces_no_file(result, tmp_path):
    plot = hp.plots(result)["cluster-size"]
    plot.save(file := tmp_path / "size.svg")
    assert b"<svg" in file.read_bytes()
    with pytest.raises(hp.InputError, match="exists"):
        plot.save(file)
    with pytest.raises(hp.InputError, match=r"\.pdf, \.png or \.svg"):
        plot.save(tmp_path / "size.doc")
    assert plot._repr_png_().startswith(b"\x89PNG")


def test_only_results_have_plots(events):
    with pytest.raises(hp.InputError, match="Events has no plots"):
        hp.plots(events)


def test_conditions_hold_only_what_is_known():
    bare = hp.Setup(
        sensor={"pitch_x": 80, "pitch_y": 1e4, "columns": 256, "rows": 1}, name="strips"
    )
    assert conditions(bare, 0, False) == ("strips", "strip pitch 80 µm")
    assert conditions(bare, 0, True) == (
        "Simulated",
        "strips",
        "strip pitch 80 µm",
        "normal incidence",
    )
    changes = {"sensor.fluence": 2.5e15, "readout.gain": 0.01, "beam.angle_y": 12}
    assert conditions(MASTER.replace(changes), 1, False, ["planes.1.sensor.thickness"])[2:] == (
        "angle 5° in $x$, 12° in $y$",
        "5.6 GeV",
        "threshold 660",
        r"$2.5\times10^{15}\ \mathrm{n_{eq}/cm^2}$",
        "120 V",
    )


def test_a_scan_leaves_out_what_it_varies_and_follows_the_pitch():
    scan = hp.jobs.scan(hp.Setup.load("pixel"), "sensor.pitch_x", [20, 40], events=1500)
    ax, (_, _, binary, *_) = axes_of(hp.plots(scan)["resolution"])
    assert ("pitch" in ax.get_title("left"), "150 µm thick" in ax.get_title("left")) == (0, 1)
    assert binary.get_ydata() == pytest.approx([5.7735, 11.547], rel=1e-4)
    with pytest.raises(hp.InputError, match="no residuals"):
        hp.plots(scan, fit_core=True)


def test_plain_text_is_no_formula():
    assert not matplotlib.cbook.is_math_text(plain(r"$a$ \$b$"))
