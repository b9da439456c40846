"""checks/private_names.py, on a small tree with one planted line."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

CHECK = Path(__file__).parents[1] / "checks/private_names.py"


@pytest.fixture
def check(tmp_path):
    """Plants a line in a file, and gives the check's exit status and message."""
    for name in ("checks", "analysis", "hepposition/io", "hepposition/chain"):
        (tmp_path / name).mkdir(parents=True)
    (tmp_path / "hepposition/io/files.py").write_text("_LIMIT = 1\nclass File:\n    _size = 0\n")
    script = shutil.copy(CHECK, tmp_path / "checks")

    def run(file, line):
        (tmp_path / file).write_text(f"import os\n{line}\n")
        done = subprocess.run([sys.executable, script], capture_output=True, text=True)
        return done.returncode, done.stderr

    return run


@pytest.mark.parametrize(
    ("line", "name"),
    [
        ("from hepposition.io.files import _LIMIT", "hepposition.io.files._LIMIT"),
        ("from hepposition.io._hidden import read", "hepposition.io._hidden.read"),
        ("import hepposition.io._hidden", "hepposition.io._hidden"),
        ("print(file._size)", "file._size"),
    ],
)
def test_a_private_name_is_refused_outside_its_package_alone(check, line, name):
    assert check("hepposition/io/reading.py", line) == (0, "")
    for file in ("hepposition/chain/wiring.py", "analysis/angles.py"):
        status, message = check(file, line)
        assert status == 1
        assert f"{Path(file)}:2: {name} is private" in message


@pytest.mark.parametrize("line", ["self._own", "row._asdict()", "file.__class__"])
def test_what_only_looks_private_passes(check, line):
    assert check("hepposition/chain/wiring.py", line) == (0, "")
