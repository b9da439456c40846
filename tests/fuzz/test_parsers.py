import pytest
from fuzz import targets
from hypothesis import given, settings

WHOLE = {
    "geometry": targets.GEOMETRY,
    "mask": targets.MASK,
    "roi-text": targets.ROI,
    "gain": targets.GAIN,
    "pixel-matrix": targets.MATRIX,
    "pixel-table": targets.PIXEL_TABLE,
    "alignment": targets.ALIGNMENT,
    "spectrum": targets.SPECTRUM,
    "field-table": targets.FIELD,
    "setup": targets.SETUP,
}


@pytest.mark.parametrize("name", WHOLE)
def test_the_samples_are_read_before_they_are_damaged(name, tmp_path):
    assert targets.attempt(name, tmp_path, WHOLE[name].encode())


@pytest.mark.parametrize("name", targets.TARGETS)
def test_only_input_errors_come_out(name, tmp_path):
    taken = []

    @settings(max_examples=100)
    @given(targets.TARGETS[name][0])
    def run(damaged):
        taken.append(targets.attempt(name, tmp_path, damaged))

    run()
    assert set(taken) == {True, False}
