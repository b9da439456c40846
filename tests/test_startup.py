"""What a new process imports and compiles."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numba
import pytest
from particle import Particle

import hepposition as hp
from hepposition.common import jit
from hepposition.detector.beam import USUAL_PARTICLES, pdg_id

NTUPLE = Path(__file__).parent / "release" / "version1" / "ntuple.root"
COMPILING = "hepposition is compiling"


def python(*words, **variables):
    run = subprocess.run(
        [sys.executable, *words], capture_output=True, text=True, env=os.environ | variables
    )
    assert run.returncode == 0, run.stderr
    return run


def imported_by(code):
    return set(python("-c", f"{code}\nimport sys; print(*sys.modules)").stdout.split())


@pytest.fixture(scope="module")
def twice(tmp_path_factory):
    """An empty cache, and the first two runs of `resolution` with it."""
    cache = tmp_path_factory.mktemp("cache")
    words = "-v", "-m", "hepposition", "resolution", NTUPLE, "--json", "--workers", "2"
    return cache, *(python(*words, NUMBA_CACHE_DIR=str(cache)) for _ in range(2))


def test_only_the_first_run_says_that_it_is_compiling(twice):
    _, first, second = twice
    assert (first.stderr.count(COMPILING), second.stderr.count(COMPILING)) == (1, 0)
    assert json.loads(first.stdout) == json.loads(second.stdout)


def test_only_the_needed_kernels_are_compiled_and_each_once(twice):
    kernels, versions = (list(twice[0].rglob(f"*.{end}")) for end in ("nbi", "nbc"))
    assert len(versions) == len(kernels)
    packages = {file.parent.name.rpartition("_")[0] for file in kernels}
    assert {"clustering", "triplet"} <= packages
    assert not packages & {"simulation", "learned", "tracking", "alignment"}


def test_a_later_run_imports_only_what_it_needs(twice):
    modules = set(re.findall(r"^import '(.+?)'", twice[2].stderr, re.MULTILINE))
    assert "hepposition.jobs.resolution" in modules
    assert not modules & {"matplotlib", "particle", "scipy.stats", "hepposition.studies"}
    if numba.version_info.short <= jit.NEWEST_KNOWN:
        assert "vector" not in modules


def test_a_setup_loads_without_the_large_libraries():
    found = imported_by("import hepposition as hp; hp.Setup.load('3master').beam.mass")
    assert "hepposition.detector" in found
    assert not found & {"awkward", "hist", "numba", "particle", "rich", "scipy", "uproot"}


def test_a_job_s_module_does_not_hide_its_function():
    imported_by(
        "import hepposition.jobs.export, hepposition as hp\n"
        "assert hp.jobs.export.__name__ == 'export', hp.jobs.export"
    )


@pytest.mark.parametrize("package", [hp, hp.jobs])
def test_the_public_names_are_listed_and_no_others(package):
    assert {name for name in dir(package) if name[0] != "_"} == set(package.__all__) - {
        "__version__"
    }
    assert all(hasattr(package, name) for name in package.__all__)
    with pytest.raises(AttributeError, match="has no attribute 'simulat'"):
        package.simulat  # noqa: B018


def test_type_checkers_see_the_same_names():
    from hepposition import _api

    assert hp.__all__ == ["__version__", *_api.__all__]


@pytest.mark.parametrize("name", USUAL_PARTICLES)
def test_the_usual_particles_are_those_of_the_particle_data_group(name):
    beam, listed = hp.Beam(particle=name), Particle.from_name(name)
    assert (beam.charge, pdg_id(beam)) == (abs(listed.charge), listed.pdgid)
    # The last digits change with the edition of the table.
    assert beam.mass == pytest.approx(listed.mass / 1000, rel=1e-6)
