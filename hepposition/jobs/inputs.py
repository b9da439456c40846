"""Every file that a job reads, which its output must never replace."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

from hepposition import io
from hepposition.detector import Setup
from hepposition.detector.setup import files_named, origin_of, require_setup
from hepposition.errors import InputError
from hepposition.findings import collect
from hepposition.io.files import Name
from hepposition.reconstruction.calibration import Calibration


@dataclass(frozen=True)
class Inputs:
    """A job's data, set-up and calibration. Iterating gives all the files behind them.

    That opens the data, so `io.atomic` does it only if its output exists.
    """

    files: Sequence[str] = ()
    setup: Setup | None = None
    calibration: Calibration | Name | None = None

    def __iter__(self) -> Iterator[Name]:
        if self.setup is not None:
            require_setup(self.setup)
            yield from files_named(self.setup)
        for file in self.files:
            yield file
            yield from self._read_with(file)
        if isinstance(self.calibration, Calibration):
            yield from filter(None, [origin_of(self.calibration.setup).carrier])
        elif self.calibration is not None:
            yield self.calibration

    def _read_with(self, file: str) -> Sequence[Name]:
        """Return the other files of this file's run, or those that its stored set-up names."""
        if self.setup is not None:
            return io.files_read_with(file, self.setup)
        # A file that cannot be read is refused by the job, before anything is replaced.
        with suppress(InputError), collect(mute=True):
            if carried := io.stored_setup(file, fitted=False):
                return files_named(carried)
        return ()
