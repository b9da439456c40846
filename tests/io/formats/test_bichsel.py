import numpy as np
import pytest

import hepposition as hp
from hepposition.errors import InputError
from hepposition.io.formats.bichsel import read_bichsel


def test_bichsel(tmp_path):
    path, text = (
        tmp_path / "a.dat",
        " # a model, in µm\r\n start\r\n 1\t1.5 10\r\n 2 2e0 20\r\n\r\n",
    )
    path.write_bytes(text.encode("utf-16"))
    assert np.array(read_bichsel(path)).tolist() == [[1.5, 2], [10, 20]]
    for old, new, cause in (
        ("1.5", "1,5", "decimal comma"),
        ("2e0", "1", "ascend"),
        (" 20", "", "3 n"),
    ):
        path.write_bytes(text.replace(old, new).encode("latin-1"))
        with pytest.raises(InputError, match=f"line [34].*{cause}"):
            read_bichsel(path)


def write(path, energy, weighted, header=""):
    rows = np.column_stack([np.arange(len(energy)) + 1, energy, weighted])
    np.savetxt(path, rows, header=f"{header}START", comments="")
    return path


@pytest.mark.parametrize("name", ["eesig-e5000.dat", "eesig-pi45000.dat"])
@pytest.mark.parametrize("header", ["", "# path 0.2602 um\n"])
def test_a_table_that_is_cut_or_in_other_units_is_refused(reference, tmp_path, name, header):
    energy, weighted = read_bichsel(reference(f"bichsel/{name}"))
    path = tmp_path / "table.dat"
    assert len(read_bichsel(write(path, energy, weighted, header))[0]) == len(energy)
    for end in (20, 300, 566, 850, 1132):
        with pytest.raises(InputError, match="lacks the hard collisions"):
            read_bichsel(write(path, energy[:end], weighted[:end], header))
    for columns, cause in (
        ((energy / 1e3, weighted), "energies in eV"),
        ((energy / 1e6, weighted), "energies in eV"),
        ((energy * 1e3, weighted), "lacks the soft"),
        ((energy[300:], weighted[300:]), "lacks the soft"),
        ((energy, weighted / 1e4), "in eV/cm"),
    ):
        with pytest.raises(InputError, match=cause):
            read_bichsel(write(path, *columns, header))


def test_the_rows_are_held_against_the_header(reference, tmp_path):
    lines = reference("bichsel/eesig-e5000.dat").read_text().splitlines()
    (path := tmp_path / "table.dat").write_text("\n".join(lines[:150] + lines[400:]))
    with pytest.raises(InputError, match=r"the header says 0\.2602"):
        read_bichsel(path)


@pytest.mark.parametrize(
    ("particle", "momentum"),
    [
        ("e-", 0.0005),
        ("e-", 0.002),
        ("e+", 0.002),
        ("p", 0.15),
        ("p", 0.9),
        ("alpha", 2),
        ("pion", 120),
    ],
)
def test_a_slow_particles_table_may_end_early(tmp_path, particle, momentum):
    spectrum = hp.collision_spectrum(hp.Beam(particle=particle, momentum=momentum))
    path = write(tmp_path / "table.dat", spectrum.energy, spectrum.weighted)
    assert hp.read_spectrum(path) == spectrum


def test_a_table_without_its_header_may_be_thinned_but_have_no_gap(reference, tmp_path):
    whole = reference("bichsel/eesig-e5000.dat")
    rows = whole.read_text().partition("START")[2].splitlines()[1:]
    (tmp_path / "thin.dat").write_text("\n".join(rows[::2]))
    (tmp_path / "gap.dat").write_text("\n".join(rows[:200] + rows[500:]))
    thin, expected = (hp.read_spectrum(path) for path in (tmp_path / "thin.dat", whole))
    assert thin.mean_free_path == pytest.approx(expected.mean_free_path, rel=0.01)
    with pytest.raises(hp.InputError, match=r"line 201.*rows are missing"):
        hp.read_spectrum(tmp_path / "gap.dat")
