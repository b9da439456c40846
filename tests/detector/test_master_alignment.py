"""The lines of a 3-Master alignment are read as their writer meant them, or refused by number."""

import pytest
from handmade import finds

from hepposition.detector import Setup
from hepposition.errors import InputError

PLAIN = "iteration 3\nalignxA 0.3029\nalignfA 0.002\nbeamEnergy 0.4\nqLB 2\n// a note\n"


@pytest.fixture
def load(tmp_path):
    def load(text):
        (tmp_path / "align.dat").write_text(text, "utf-8")
        return Setup.load("3master").replace({"input.roi.alignment": tmp_path / "align.dat"})

    return load


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("beamEnergy ", "beamEnergy="),
        ("beamEnergy ", "BEAMENERGY = "),
        ("alignxA", "alignxA:"),
        ("0.4", "400 MeV"),
        ("0.4", "400MeV/c;"),
        ("0.4", "0.4 GeV, says the logbook"),
        ("0.3029", "302.9 um"),
        ("0.3029", "302.9 [µm]"),
        ("0.3029", "302.9 microns"),
        ("0.3029", "0.3029; 0.31 before"),
        ("0.3029", "3.029e-1 // [mm] as dx"),
        ("0.002", "2 mrad"),
        ("iteration 3", "alignxA 7"),
    ],
)
def test_spellings(load, old, new):
    found, plain = load(PLAIN.replace(old, new)), load(PLAIN)
    assert found.beam.momentum == pytest.approx(0.4)
    for key in ("offset_x", "offset_y", "rotation"):
        assert getattr(found.planes[0], key) == pytest.approx(getattr(plain.planes[0], key))


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("beamEnergy", "beamEnegry", "line 4.*Did you mean 'beamEnergy'"),
        ("beamEnergy", "beam_energy", "line 4.*Did you mean 'beamEnergy'"),
        ("beamEnergy", "beam Energy", "line 4.*Did you mean 'beamEnergy'"),
        ("alignxA", "alginxA", "line 2.*Did you mean 'alignxA'"),
        ("alignxA", "alignx A", "line 2.*Did you mean 'alignx"),
        ("alignxA", "alignxB", "line 2.*the reference"),
        ("0.3029", "302.9", "line 2.*another unit"),
        ("0.3029", "3 deg", "line 2.*no unit of a length"),
        ("0.3029", "0.3O29", "line 2.*no unit"),
        ("0.3029", "0.30.29", "line 2.*no number"),
        ("0.3029", "", "line 2.*a number must follow"),
        ("qLB 2", "dphcutA 670 e\ndphcutB 12\ndphcutC 12", "line 5.*no unit of a pulse height"),
    ],
)
def test_refusals(load, old, new, cause):
    with pytest.raises(InputError, match=cause):
        load(PLAIN.replace(old, new))


def test_a_foreign_tag_is_named(load):
    with finds("alignment-tags-skipped") as found:
        assert load(PLAIN + "voltage 120\n").beam.momentum == 0.4
    assert found[0].figures == {"tags": 1, "line": 7}


def test_the_authors_file_with_semicolons(reference):
    path = reference("3master/align_v2_1799.dat")
    setup = Setup.load("3master").replace({"input.roi.alignment": path})
    assert setup.input.roi.ke == (0.0505, 0.035, 0.0422)
    assert (setup.input.roi.tsunami, setup.beam.momentum) == ((0.09, 0.09, 0.093), 5.2)
