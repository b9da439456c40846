import hist
import numpy as np
import uproot

from hepposition import io


def test_objects_come_back_exactly(tmp_path):
    rng = np.random.default_rng(1)
    three = hist.Hist(
        hist.axis.Integer(0, 3, name="plane", flow=False),
        hist.axis.Regular(7, -0.5, 0.5, name="u", label="u / pitch", underflow=False),
        hist.axis.Variable([0, 0.1, 3], name="q"),
    ).fill(rng.integers(4, size=99), *rng.normal(size=(2, 99)))
    weighted = hist.Hist.new.StrCat(["a", "b"], name="cut").Weight().fill(["a", "z"], weight=0.3)
    counted = (
        hist.Hist.new.Int(-2, 2, name="n").IntCat([7, 3], name="m").Int64().fill([5, 1], [3, 3])
    )
    histograms = {"x/three": three, "x/y/weighted": weighted, "counted": counted}
    arrays = {
        "four": rng.normal(size=(2, 3, 1, 2)),
        "odd": np.array([np.nan, np.inf, -np.inf, 5e-324]),
        "empty": np.zeros((0, 3)),
        "scalar": np.array(2**52),
        "mask": np.array([True, False]),
    }
    objects = {**histograms, **arrays, "text": "µm\n" * 200, "blank": ""}
    io.write_objects(tmp_path / "a.root", objects, kind="test", version=1)
    found = io.read_objects(tmp_path / "a.root", kind="test", version=2)
    assert list(found) == list(objects)
    for name, item in objects.items():
        if name in arrays:
            np.testing.assert_array_equal(found[name], item, strict=True)
        else:
            assert found[name] == item
    with uproot.open(tmp_path / "a.root") as file:
        assert [file.classname_of(name) for name in histograms] == ["TH3D", "TH1D", "TH2D"]
        np.testing.assert_array_equal(file["x/three"].values(), three.values())
