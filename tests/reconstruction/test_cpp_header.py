"""The exported header, compiled with g++, against our own positions."""

import dataclasses
import io
import shutil
import subprocess

import awkward as ak
import numpy as np
import pytest
from handmade import hits_at, hits_of, straight_tracks, telescope
from reconstruction.expect import ready_made
from release.interface import OLD, printed

import hepposition as hp
from hepposition.findings import collect
from hepposition.reconstruction.clustering.clusters import cluster_events, cluster_of_hit

pytestmark = pytest.mark.skipif(not shutil.which("g++"), reason="needs g++")

STRICT = "-std=c++11 -O1 -Wall -Wextra -Wpedantic -Wshadow -Werror"
NAME = 'a "name" \\\n*/ }; #error ??/ %s {0} é\x00\\'
# An event is its number of clusters. A cluster is its plane and its number of pixels, and then the
# pixels, or without any its position, charge and sizes.
PROGRAM = r"""
#include <cstdio>
#include <iostream>
#define RUN(space) if (which == #space) { \
  using namespace space; \
  if (count > 2) { std::cout << setup_name() << plane_index(plane_names()[1]); return 0; } \
  for (int clusters; std::cin >> clusters;) { \
    std::vector<Cluster> event; \
    for (int plane, size; clusters-- && std::cin >> plane >> size;) { \
      std::vector<Pixel> pixels(size); \
      for (Pixel& p : pixels) std::cin >> p.col >> p.row >> p.charge; \
      double x = 0, y = 0, charge = 0; int wide = 0, high = 0; \
      if (!size) std::cin >> x >> y >> charge >> wide >> high; \
      event.push_back(size ? cluster_of(plane, pixels) \
                           : ready_made(plane, x, y, charge, wide, high)); \
    } \
    for (const Position& p : positions(event)) \
      std::printf("%.9f %.9f %.9g %.9g %d\n", p.x, p.y, p.x_err, p.y_err, p.flags); \
  } \
}
int main(int count, char** words) {
  const std::string which = words[1];
  try { RUNS } catch (const std::logic_error& error) { std::cerr << error.what(); return 2; }
}
"""


def text_of_hits(hits, setup):
    labelled = cluster_of_hit(cluster_events(hp.Events(hits), setup), hits)
    lines = []
    for event in labelled.tolist():
        count = max((hit["cluster"] for hit in event), default=-1) + 1
        lines.append(str(count))
        for cluster in range(count):
            own = [hit for hit in event if hit["cluster"] == cluster]
            lines.append(f"{int(own[0]['plane'])} {len(own)}")
            lines += [f"{int(hit['col'])} {int(hit['row'])} {hit['charge']!r}" for hit in own]
    return "\n".join(lines)


def text_of_clusters(clusters):
    row = "{plane} 0 {x_cog!r} {y_cog!r} {charge!r} {size_x} {size_y}"
    events = clusters.tolist()
    return "\n".join(" ".join([str(len(e)), *(row.format(**c) for c in e)]) for e in events)


@pytest.fixture(scope="module")
def cases(steep):
    """By name: a calibration, clusters, and those as the program's input."""
    found = {}

    def from_hits(name, calibration, hits):
        setup = calibration.setup
        found[name] = calibration, hp.cluster(hits, setup), text_of_hits(hits, setup)

    with collect(mute=True):
        hits = hp.simulate(steep.setup, 1500, seed=2).hits
        odd = (
            [(0, col, 3, 1e6 + col) for col in range(40)],
            [],
            [(2, 319, 77, 0.0), (1, 5, 5, 0.01)],
        )
        hits = ak.concatenate([hits, hits_of(*odd)])
        for name in ("cog", "corrected", "per-size", "head-tail", "learned"):
            from_hits(name.replace("-", "_"), hp.load_calibration(OLD / f"{name}.root"), hits)
        tables = {k: v for k, v in steep.calibration.tables.items() if not k.endswith("/error")}
        from_hits("bounds", dataclasses.replace(steep.calibration, tables=tables), hits)

        planes = [{"mirror_x": True}, {"z": 20_000, "name": NAME}, {"z": 40_000}]
        changes = {
            "name": NAME,
            "readout.binary": True,
            "planes": planes,
            "readout.threshold": 2500,
        }
        binary = steep.setup.replace(changes | {"beam.angle_y": 30, "sensor.pitch_y": 29.24})
        run = hp.simulate(binary, 2500, seed=1)
        clusters = hp.cluster(run, binary)
        made = hp.calibrate(clusters, binary, estimator="learned", truth=run.truth, errors=False)
        assert made.tables["learned/sign"].min() == -1
        from_hits("binary", made, run.hits[:500])
        untrained = hp.calibrate(clusters[:50], binary, estimator="learned", errors=False)
        from_hits("untrained", untrained, run.hits[:50])

        # A bias that only `learned` can take out of bare positions, which lie off the grid.
        points = straight_tracks(4000, sigma=0.5, divergence=3e-3)
        points[:, 0] += 2 * np.prod(
            np.sin(2 * np.pi * points / 25 + [[[0]], [[np.pi / 2]]]), axis=1
        )
        clusters = hp.cluster(hits_at(points), telescope())
        clusters["x_true"] = clusters["y_true"] = clusters.x
        bare = ready_made(clusters, telescope(), shift=3.0)
        for name in ("corrected", "learned"):
            made = hp.calibrate(bare, telescope(), estimator=name, errors=False)
            found[f"bare_{name}"] = made, bare[:500], text_of_clusters(bare[:500])
        assert made.tables["learned/model"].max() >= 0
    return found


@pytest.fixture(scope="module")
def program(cases, tmp_path_factory):
    """Runs one program that holds all the headers, each twice and in two translation units."""
    folder = tmp_path_factory.mktemp("cpp")
    with collect(mute=True):
        spaces = [
            hp.jobs.export(c[0], folder / f"{name}.hpp").namespace for name, c in cases.items()
        ]
    includes = [f'#include "{name}.hpp"\n' for name in cases]
    runs = " ".join(f"RUN({space})" for space in spaces)
    (folder / "main.cpp").write_text("".join(includes * 2) + PROGRAM.replace("RUNS", runs))
    (folder / "other.cpp").write_text('#include "binary.hpp"\n')
    subprocess.run(["g++", *STRICT.split(), "main.cpp", "other.cpp"], cwd=folder, check=True)

    def run(name, text, *words):
        command = [folder / "a.out", f"hepposition_{name}", *words]
        return subprocess.run(command, input=text, capture_output=True, encoding="utf-8")

    return run


def test_every_estimator_gives_our_positions_uncertainties_and_flags(cases, program):
    for name, (calibration, clusters, text) in cases.items():
        x, y, x_err, y_err, flags = np.loadtxt(io.StringIO(program(name, text).stdout)).T
        ours = ak.flatten(calibration.apply(clusters))
        np.testing.assert_allclose([x, y], [ours.x, ours.y], rtol=0, atol=1e-3, err_msg=name)
        np.testing.assert_allclose([x_err, y_err], [ours.x_err, ours.y_err], 1e-4, err_msg=name)
        assert flags.tolist() == ours.flags.tolist(), name


def test_users_names_stay_text(program):
    assert program("binary", "", "names").stdout == f"{NAME}1"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 3 1 5 5 100", "no plane 3"),
        ("1 0 1 320 5 100", "outside the sensor"),
        ("1 0 1 5 5 -1", "negative"),
        ("1 0 0 1.5 2.5 9000 4 1", "needs pixels"),
    ],
)
def test_bad_input_throws(program, text, message):
    result = program("learned", text)
    assert (result.returncode, result.stdout) == (2, "")
    assert message in result.stderr


def test_the_command_makes_a_namespace_of_any_file_name(tmp_path):
    with collect(mute=True):
        written = printed("export", OLD / "head-tail.root", "-o", tmp_path / "7 é--new.H")
    assert written["namespace"] == "hepposition_7_new"
    assert written["corrections"] == ["x", "x_err", "y", "y_err"]
    with collect(mute=True):
        shown = repr(hp.jobs.export(OLD / "head-tail.root", tmp_path / "other.hpp"))
    assert "position(cluster_of(" in shown
    assert "corrections" not in shown
    compiler = ["g++", "-x", "c++", "-fsyntax-only", "-Ofast", written["output"]]
    assert b"-fno-finite-math-only" in subprocess.run(compiler, capture_output=True).stderr
