"""Kernels and their cache, with a known numba and with a later one."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import hepposition

ROOT = Path(hepposition.__file__).parents[1]
MODULE = """
from typing import NamedTuple
from hepposition.common.jit import helper, kernel

class {name}(NamedTuple):
    pitch: float

@helper()
def twice(value):
    return 2 * value

@kernel(allocates=False)
def width(sensor):
    return twice(sensor.pitch)
"""
# Stands in for a later numba, in which the private options are gone and a kernel has no private
# attribute that the package could rely on.
LATER_NUMBA = """
import sys
import numba
from numba.core.registry import CPUDispatcher

numba.version_info = numba.version_info._replace(short=(99, 0))
njit = numba.njit

def documented_njit(*function, **options):
    if sys._getframe(1).f_globals["__name__"].startswith("hepposition"):
        assert options.keys() <= {"cache", "nogil", "error_model"}, options
    return njit(*function, **options)

def guarded(access):
    def checked(self, name, *value):
        if sys._getframe(1).f_globals["__name__"].startswith("hepposition"):
            assert name in ("stats", "py_func"), name
        return access(self, name, *value)
    return checked

numba.njit = documented_njit
CPUDispatcher.__getattribute__ = guarded(CPUDispatcher.__getattribute__)
CPUDispatcher.__setattr__ = guarded(CPUDispatcher.__setattr__)
"""


def run(folder, name, prelude=""):
    """Call the kernel in a new process, and return its result and whether it was cached."""
    code = f"{prelude}\nimport release as r\n"
    code += f"print(r.width(r.{name}(25.0)), bool(r.width.stats.cache_hits))"
    variables = {"PYTHONPATH": str(ROOT), "NUMBA_CACHE_DIR": str(folder / "cache")}
    done = subprocess.run(
        [sys.executable, "-B", "-c", code],
        cwd=folder,
        env=os.environ | variables,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


@pytest.mark.parametrize("prelude", ["", LATER_NUMBA], ids=["this numba", "a later numba"])
def test_a_cache_that_names_a_renamed_class_is_compiled_again(prelude, tmp_path):
    for name in ("OldName", "NewName"):
        (tmp_path / "release.py").write_text(MODULE.format(name=name))
        assert run(tmp_path, name, prelude) == ["50.0", "False"]
    assert run(tmp_path, "NewName", prelude) == ["50.0", "True"]


def test_no_other_file_uses_numba_or_its_private_options():
    pattern = re.compile(r"^\s*(import|from) (numba|llvmlite)|\b_nrt\b|no_c\w+_wrapper", re.M)
    files = (ROOT / "hepposition").rglob("*.py")
    assert [file.name for file in files if pattern.search(file.read_text("utf-8"))] == ["jit.py"]
