"""What a new process imports."""

import subprocess
import sys

import pytest
from particle import Particle

import hepposition as hp
from hepposition.detector.beam import USUAL_PARTICLES, pdg_id


def imported_by(code):
    listing = "import sys; print(); print(*sys.modules)"
    run = subprocess.run(
        [sys.executable, "-c", f"{code}\n{listing}"], capture_output=True, text=True, check=False
    )
    assert run.returncode == 0, run.stderr
    return set(run.stdout.splitlines()[-1].split())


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
