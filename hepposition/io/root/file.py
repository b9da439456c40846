"""ROOT files opened under any name and from any thread, with failures put into words."""

from __future__ import annotations

import queue
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import uproot

from hepposition.common.ragged import Array
from hepposition.errors import InputError
from hepposition.io.files import Name, cached_per_file, first_bytes, is_url
from hepposition.io.root.baskets import ZSTD_LEVEL
from hepposition.io.root.tree import Tree
from hepposition.io.table import damage_named, no_such_table
from hepposition.version import __version__

# The folder of strings that marks our own files.
HEADER = "hepposition"
_MAGIC = b"root\0"
_TREE_CLASSES = ("TTree", "TNtuple", "TNtupleD", "ROOT::RNTuple", "ROOT::Experimental::RNTuple")
# uproot makes classes as it reads metadata, which threads must not do at once.
_metadata_lock = threading.RLock()


class _LocalSource(uproot.source.chunk.Source):  # type: ignore[misc]
    """Opens the file for each request: threads share no position, and nothing is left to close."""

    closed = False

    def __init__(self, file_path: str, **options: Any) -> None:
        super().__init__()
        self._file_path = file_path
        self._num_bytes = Path(file_path).stat().st_size

    def chunk(self, start: int, stop: int) -> Any:
        return self.chunks([(start, stop)], queue.Queue())[0]

    def chunks(self, ranges: Sequence[tuple[int, int]], notifications: Any) -> list[Any]:
        found = []
        with Path(self._file_path).open("rb") as stream:
            for start, stop in ranges:
                stream.seek(start)
                data = stream.read(max(0, min(stop, self._num_bytes) - start))
                future = uproot.source.futures.TrivialFuture(data)
                found.append(uproot.source.chunk.Chunk(self, start, stop, future))
                notifications.put(found[-1])
        return found

    def __enter__(self) -> _LocalSource:
        return self

    def __exit__(self, *exception: object) -> None:
        pass


class RootFile:
    """The contents of an open ROOT file. Metadata is parsed once."""

    def __init__(self, name: str, directory: Any) -> None:
        self.name = name
        self._directory = directory
        self.classes: dict[str, str] = directory.classnames(cycle=False)
        self.trees = [key for key, kind in self.classes.items() if kind in _TREE_CLASSES]
        self._trees: dict[str, Tree] = {}
        self._headers: dict[str, str | None] = {}

    def __getitem__(self, key: str) -> Any:
        with _metadata_lock:
            return self._directory[key]

    @property
    def streamers(self) -> Mapping[str, Mapping[int, Any]]:
        """The file's description of each class, by name and version."""
        with _metadata_lock:
            return dict(self._directory.file.streamers)

    def raw(self, key: str) -> Array:
        """Return the bytes of an object, uncompressed."""
        with _metadata_lock:
            return np.asarray(self._directory.key(key).get_uncompressed_chunk_cursor()[0].raw_data)

    def tree(self, name: str) -> Tree:
        """Return the newest cycle of a TTree or RNTuple."""
        if name not in self.trees:
            raise no_such_table(self, name, "tree")
        with _metadata_lock:
            if name not in self._trees:
                self._trees[name] = Tree(self.name, name, self[name])
            return self._trees[name]

    def header(self, key: str) -> str | None:
        """Return one of the strings that describe a file of ours."""
        if key not in self._headers:
            path = f"{HEADER}/{key}"
            self._headers[key] = str(self[path]) if path in self.classes else None
        return self._headers[key]

    def require(self, kind: str, version: int) -> None:
        """Refuse a file of another kind, or of a format version above `version`."""
        if (found := self.header("kind")) != kind:
            what = f"a hepposition {found}" if found else "not a file that hepposition wrote"
            raise InputError(f"{self.name}: this is {what}. Give a {kind} file here.")
        written = self.header("format_version") or "?"
        if not written.isdecimal() or int(written) > version:
            raise InputError(
                f"{self.name}: this {kind} has format version {written}, from hepposition "
                f"{self.header('package_version')}, which is newer than version {version} that "
                f"hepposition {__version__} reads. Upgrade hepposition."
            )


def is_root(file: str) -> bool:
    """Return whether a file starts as ROOT files do. A URL is taken for one."""
    return is_url(file) or first_bytes(file, len(_MAGIC)) == _MAGIC


@contextmanager
def opened(file: str) -> Iterator[RootFile]:
    """Open a ROOT file. Whatever uproot raises while it is read becomes an `InputError`."""
    if not is_root(file):
        raise InputError(f"{file}: this is not a ROOT file. Check the name.")
    with damage_named(file):
        if is_url(file):
            # This handler needs no package beyond Python's own.
            web = file.lower().startswith(("http://", "https://"))
            options = {"handler": uproot.MultithreadedHTTPSource} if web else {}
            with uproot.open({file: None}, array_cache=None, **options) as directory:
                yield RootFile(file, directory)
        else:
            with _metadata_lock:
                root = _open_cached(file)
            yield root


def _open_local(file: str) -> RootFile:
    size = Path(file).stat().st_size
    directory = uproot.ReadOnlyFile(file, handler=_LocalSource, array_cache=None, object_cache=None)
    if directory.fEND > size:
        raise InputError(
            f"{file}: the file is truncated: it has {size} of {directory.fEND} bytes. "
            "Copy it again."
        )
    root = RootFile(file, directory.root_directory)
    if not root.classes:
        raise InputError(
            f"{file}: the file lists no contents; perhaps its writer never closed it. "
            "Write it again, or recover it with ROOT."
        )
    return root


# The metadata of a file with many baskets is large, so only a few files are kept.
_open_cached = cached_per_file(_open_local, files=4)


@contextmanager
def created(path: Name, kind: str, version: int, header: Mapping[str, str]) -> Iterator[Any]:
    """Create a file of ours, marked with its kind and versions."""
    with Path(path).open("w+b") as stream:
        directory = uproot.recreate(stream, compression=uproot.ZSTD(ZSTD_LEVEL))
        marks = {"kind": kind, "format_version": str(version), "package_version": __version__}
        for key, text in {**marks, **header}.items():
            directory[f"{HEADER}/{key}"] = text
        yield directory
        directory.close()
