"""What the commands do, from Python: file-to-file jobs in bounded memory.

Each returns a result that prints as a table and has `to_dict`. All but that of `inspect` also have
`findings` and `warnings`. Output is written under a temporary name, so a failure leaves an earlier
file whole.
"""

from typing import TYPE_CHECKING

from hepposition.common.lazy import import_on_use

if TYPE_CHECKING:
    from hepposition.chain.executor import Executor
    from hepposition.io import inspect
    from hepposition.jobs.align import align
    from hepposition.jobs.analyse import analyse
    from hepposition.jobs.calibrate import calibrate
    from hepposition.jobs.compare import compare
    from hepposition.jobs.convert import convert
    from hepposition.jobs.export import export
    from hepposition.jobs.reconstruct import reconstruct
    from hepposition.jobs.resolution import resolution, side_by_side
    from hepposition.jobs.scan import scan
    from hepposition.jobs.simulate import simulate
    from hepposition.jobs.track import track
else:
    import_on_use(__name__)

__all__ = [
    "Executor",
    "align",
    "analyse",
    "calibrate",
    "compare",
    "convert",
    "export",
    "inspect",
    "reconstruct",
    "resolution",
    "scan",
    "side_by_side",
    "simulate",
    "track",
]
