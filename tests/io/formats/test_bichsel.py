import numpy as np
import pytest

from hepposition.errors import InputError
from hepposition.io.formats.bichsel import read_bichsel


def test_bichsel(tmp_path):
    path, text = tmp_path / "a.dat", " # path 0.26 µm\r\n start\r\n 1\t1.5 10\r\n 2 2e0 20\r\n\r\n"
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
