import pytest

from hepposition import io
from hepposition.errors import InputError


@pytest.mark.parametrize("size", [None, 1])
def test_rce_planes_charge_and_invalid_events(size, rce, master, read):
    setup = master.replace({"input": {"plane_values": [3, 0, 2], "charge": "Value + 1"}})
    events = read(rce, setup, size)
    assert events.hits.col.tolist() == [[3, 0, 2], [], [], [8, 8, 8]]
    assert events.hits.charge.tolist() == [[1, 1, 1], [], [], [6, 6, 6]]
    assert events.dropped == {"events marked invalid": 1}


def test_rce_warnings_and_refusals(rce, master, finds):
    with finds("planes-not-read", "charge-code-from-zero"):
        io.plan(rce, master)
    with pytest.raises(InputError, match="needs Plane4"):
        io.plan(rce, master.replace({"input.plane_values": [0, 1, 4]}))
    misspelt = {"tree": "Plane{plane}/Hits", "col": "PixX", "charge": "Valeu + 1"}
    with pytest.raises(InputError, match="Did you mean 'Value'"):
        io.plan(rce, master.replace({"input": misspelt}))
