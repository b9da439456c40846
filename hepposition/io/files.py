"""The names of input files, and output that never harms an earlier file."""

from __future__ import annotations

import errno
import functools
import glob
import os
import re
import secrets
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Concatenate, ParamSpec, TypeAlias, TypeVar

from hepposition.errors import InputError

Name: TypeAlias = str | os.PathLike[str]
Names: TypeAlias = Name | Iterable[Name]
_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

_URL = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+://")
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def is_url(file: str) -> bool:
    """Return whether a name is an address and no local path."""
    return _URL.match(file) is not None


def locate(file: Name) -> str:
    """Return a name that holds in any working folder."""
    name = os.fspath(file)
    return name if is_url(name) else str(Path(name).absolute())


def first_bytes(file: str, count: int) -> bytes:
    """Return the start of a local file. One that is empty or cannot be read is refused."""
    try:
        if Path(file).exists() and not Path(file).is_file():
            raise InputError(f"{file}: this is a folder, a device or a pipe. Give a file.")
        with Path(file).open("rb") as stream:
            head = stream.read(count)
    except OSError as error:
        raise InputError(f"{file}: cannot read it: {error.strerror}. Check the name.") from None
    if not head:
        raise InputError(f"{file}: the file is empty. Copy or write it again.")
    return head


def cached_per_file(
    function: Callable[Concatenate[str, _Arguments], _Result], files: int = 16
) -> Callable[Concatenate[str, _Arguments], _Result]:
    """Return `function` with a cache of its results for the last few files, until a file changes.

    The function's first argument is a local path. The default size suits a file for each plane.
    """

    def of_version(
        version: Hashable, file: str, /, *args: _Arguments.args, **kwargs: _Arguments.kwargs
    ) -> _Result:
        return function(file, *args, **kwargs)

    cached: Callable[..., _Result] = functools.lru_cache(maxsize=files)(of_version)

    def call(file: str, /, *args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        status = Path(file).stat()
        version = status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
        return cached(version, file, *args, **kwargs)

    return call


def expand(files: Names) -> list[str]:
    """Return the files that paths, globs and URLs stand for, in the order given.

    A glob's matches are sorted. A file that has the very name of a glob is taken as it is.
    """
    found = [file for name in _listed(files) for file in _matches(name)]
    if not found:
        raise InputError("No input file is given. Name at least one.")
    seen: dict[Hashable, str] = {}
    for file in found:
        if (identity := _identity(file)) in seen:
            alias = "" if seen[identity] == file else f" (also as {seen[identity]})"
            raise InputError(
                f"{file}: this file is given twice{alias}, and its events would count twice. "
                "Give it once."
            )
        seen[identity] = file
    return found


def _listed(files: Names) -> list[str]:
    is_one = isinstance(files, str | os.PathLike) or not isinstance(files, Iterable)
    listed: list[object] = [files] if is_one else list(files)  # type: ignore[arg-type]
    if other := [name for name in listed if not isinstance(name, str | os.PathLike)]:
        raise InputError(
            f"{other[0]!r:.60} is no name of a file. Give paths, globs or URLs. Data in memory "
            "needs named columns, as in a DataFrame, a dict of arrays or a structured array."
        )
    return [os.fspath(name) for name in listed if isinstance(name, str | os.PathLike)]


def _matches(name: str) -> list[str]:
    if is_url(name):
        return [name]
    # os.path answers False where pathlib raises: for over-long names and forbidden folders.
    if not os.path.exists(name):  # noqa: PTH110
        name = os.path.expanduser(name)  # noqa: PTH111
    if os.path.isdir(name):  # noqa: PTH112
        pattern = Path(name, "*.root")
        raise InputError(f"{name}: this is a folder. Name files, as in '{pattern}'.")
    if os.path.exists(name):  # noqa: PTH110
        return [name]
    matches = sorted(filter(os.path.isfile, glob.glob(name, recursive=True)))  # noqa: PTH207
    if not matches:
        cause = "no file matches this pattern" if glob.has_magic(name) else "no such file"
        raise InputError(f"{name}: {cause}. Check the name and the folder.")
    return matches


def _identity(file: Name) -> Hashable:
    """Return what two names of one file share, links included."""
    with suppress(OSError, ValueError):
        status = Path(file).stat()
        return (status.st_dev, status.st_ino) if status.st_ino else Path(file).resolve()
    return os.fspath(file)


@contextmanager
def atomic(path: Name, *, overwrite: bool, inputs: Names = ()) -> Iterator[Path]:
    """Yield a temporary file beside `path`, which takes its name once the block has succeeded.

    On any failure the temporary file is removed, and an earlier file stays whole.

    Parameters
    ----------
    path
        The output. Missing folders are made, and a link is followed.
    overwrite
        Whether an existing file may be replaced.
    inputs
        Files that must not be replaced, whatever `overwrite` says. They are listed only if the
        output exists, and then twice.
    """
    if is_url(os.fspath(path)):
        raise InputError(f"{path}: output goes to local files. Give a path, and copy it later.")
    try:
        target = Path(os.path.realpath(Path(path).expanduser()))
        _check_target(target, path, overwrite, inputs)
        target.parent.mkdir(parents=True, exist_ok=True)
        # Hidden and with another ending, so that no glob takes what a killed run leaves.
        temporary = target.with_name(f".{target.name[:40]}.{secrets.token_hex(4)}.part")
        temporary.touch(exist_ok=False)
    except OSError as error:
        raise _cannot_write(path, error) from None
    try:
        yield temporary
        try:
            with temporary.open("r+b") as stream:
                os.fsync(stream.fileno())
            _check_target(target, path, overwrite, inputs)
            temporary.replace(target)
        except OSError as error:
            raise _cannot_write(path, error) from None
    except OSError as error:
        if error.errno not in _NO_ROOM:
            raise
        raise _cannot_write(path, error) from None
    finally:
        with suppress(OSError):
            temporary.unlink()


def _check_target(target: Path, name: Name, overwrite: bool, inputs: Names) -> None:
    if target.is_dir() or os.fspath(name).endswith(("/", os.sep)):
        raise InputError(f"{name}: the output is a folder. Give a file name.")
    if not target.exists():
        return
    if _identity(target) in map(_identity, _listed(inputs)):
        raise InputError(
            f"{name}: the output is also an input: data, a calibration, the set-up or a file that "
            "it names. Give another name."
        )
    if not target.is_file():
        raise InputError(f"{name}: the output is a device or a pipe. Give a file name.")
    if not overwrite:
        raise InputError(
            f"{name}: this file exists. Give another name, or add --overwrite (overwrite=True)."
        )
    if not os.access(target, os.W_OK):
        raise InputError(f"{name}: this file is write-protected. Give another name.")


def _cannot_write(path: Name, error: OSError) -> InputError:
    if error.errno in _NO_ROOM:
        return InputError(
            f"{path}: the disk or your quota is full ({error.strerror}). Earlier files are whole. "
            "Free some space, or write elsewhere."
        )
    blocked = isinstance(error, FileExistsError | NotADirectoryError)
    cause = "a file stands where its folder should be" if blocked else error.strerror
    return InputError(f"{path}: cannot write there: {cause}. Choose another place.")
