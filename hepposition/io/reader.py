"""What the reader of an input format must do. `registry` lists the readers."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Protocol

from hepposition.detector import Setup
from hepposition.events import Events
from hepposition.io.files import first_bytes, is_url
from hepposition.io.parts import Part
from hepposition.io.root.file import RootFile, is_root, opened

# HDF5 may have its signature as late as byte 4096. Other formats have theirs at the start.
HEAD_BYTES = 8192


class InputFile:
    """A file that is being recognised, planned or read.

    Attributes
    ----------
    name
        Its path or URL.
    head
        Its first `HEAD_BYTES` bytes. They are empty for a URL, which is always a ROOT file.
    is_root
        Whether it is a ROOT file. If so, it is opened once for all readers, as `root`.
    """

    def __init__(self, name: str, root: RootFile | None) -> None:
        self.name = name
        self.head = b"" if is_url(name) else first_bytes(name, HEAD_BYTES)
        self.is_root = root is not None
        self._root = root

    @property
    def root(self) -> RootFile:
        """The contents of a ROOT file."""
        assert self._root is not None, f"{self.name} is not a ROOT file"
        return self._root


@contextmanager
def open_input(name: str) -> Iterator[InputFile]:
    """Open a file of any format. A file that is missing, empty or unreadable is refused."""
    if is_root(name):
        with opened(name) as root:
            yield InputFile(name, root)
    else:
        yield InputFile(name, None)


@dataclass(frozen=True)
class TreeSummary:
    """A tree's name, its number of entries, and the C++ type of each branch."""

    name: str
    entries: int
    branches: Mapping[str, str]


@dataclass(frozen=True)
class FileDescription:
    """What `inspect` reports about a file. `Inspection` explains the attributes."""

    format: str
    advice: str
    entries: int
    trees: tuple[TreeSummary, ...] = ()
    setup: str | None = None


class Reader(Protocol):
    """The reader of one input format.

    A reader derives from this class, and defines `name` and the first four methods. The other
    methods have defaults that suit a file of hits with nothing else in it. A reader keeps no
    state, because any thread or worker may call it.
    """

    name: str

    def recognises(self, file: InputFile) -> bool:
        """Return whether the file has this format, judged by its contents and not by its name."""

    def plan(self, file: InputFile, setup: Setup, size: int | None) -> list[Part]:
        """Check the file, and split it into parts of `size` entries whose `format` is `name`.

        Without `size`, the reader chooses a size that bounds the memory.
        """

    def read(self, file: InputFile, part: Part, setup: Setup, *, truth: bool) -> Events:
        """Return the events of one part, with their truth if the file has it and `truth` is set."""

    def describe(self, file: InputFile) -> FileDescription:
        """Return what `inspect` reports about the file."""

    def accepts(self, file: InputFile, setup: Setup) -> bool:
        """Return whether to read a recognised file with this set-up, or to leave it to the next.

        A reader declines a file whose tables the user has described in `[input]`.
        """
        return True

    def used_keys(self, file: InputFile, setup: Setup) -> Collection[str]:
        """Return the keys of `[input]` that are applied, such as `charge` or `roi.threshold`.

        Any other key that the user has set is named in a finding.
        """
        return ()

    def run_files(self, file: InputFile, setup: Setup) -> Sequence[str]:
        """Return all files of the run, in a format in which any one of them stands for all."""
        return ()

    def with_results(self, file: InputFile, part: Part, setup: Setup, events: Events) -> Events:
        """Return a part's events together with the clusters and tracks that a job has stored."""
        return events

    def stored_setup(self, file: InputFile, *, fitted: bool) -> Setup | None:
        """Return the set-up that the file carries; without `fitted`, as it was before a fit."""
        return None

    def is_simulated(self, file: InputFile) -> bool:
        """Return whether the file says that it was simulated."""
        return False

    def stored_seed(self, file: InputFile) -> int | None:
        """Return the seed with which hepposition simulated the file."""
        return None
