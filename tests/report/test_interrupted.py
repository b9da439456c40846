"""A report's folder is whole or absent, whenever its writing stops."""

import signal
from pathlib import Path

import pytest

from hepposition.errors import InputError
from hepposition.report import page

NAMES = [*page.FILES, "plots/a.png", "plots/a.pdf"]


def write_report(folder):
    with page.reserved(folder, overwrite=False) as files:
        for name in NAMES:
            files[name].write_text(name)


def interrupt():
    signal.raise_signal(signal.SIGINT)


def fail():
    raise PermissionError(13, "Permission denied")


@pytest.mark.parametrize("moved", range(len(NAMES)))
@pytest.mark.parametrize(
    ("stop", "error", "left"), [(interrupt, KeyboardInterrupt, NAMES), (fail, InputError, [])]
)
def test_a_report_is_whole_or_absent(moved, stop, error, left, tmp_path, monkeypatch):
    replace = Path.replace
    calls = []

    def replace_or_stop(path, target):
        calls.append(target)
        if len(calls) == moved + 1:
            stop()
        return replace(path, target)

    monkeypatch.setattr(Path, "replace", replace_or_stop)
    # A process that runs in the background of a shell ignores Ctrl-C.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(error):
            write_report(tmp_path)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert {file.read_text() for file in tmp_path.rglob("*") if file.is_file()} == set(left)


def test_plots_that_a_killed_run_has_left_are_refused_before_the_work(tmp_path):
    (tmp_path / "plots").mkdir()
    (tmp_path / "plots/mine.png").touch()
    write_report(tmp_path)
    for name in page.FILES:
        (tmp_path / name).unlink()
    with pytest.raises(InputError, match="--overwrite"), page.reserved(tmp_path, overwrite=False):
        pytest.fail("the work has begun")
