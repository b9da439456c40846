"""Files in and out. Every format yields the same `Events`.

`expand` names the input files, `plan` splits them into parts, and `read_part` reads one part on
any thread or worker. Both ask the file's `reader.Reader`, which they find in `registry`.
`read_table` does the same for data in memory. `atomic` guards whatever is written.
"""

from typing import TYPE_CHECKING

from hepposition.common.lazy import import_on_use

if TYPE_CHECKING:
    from hepposition.io.files import atomic, expand
    from hepposition.io.formats.charge_res import is_charge_res, read_charge_res
    from hepposition.io.formats.memory import is_table
    from hepposition.io.formats.ntuple.writer import NtupleWriter
    from hepposition.io.inspection import Inspection, inspect
    from hepposition.io.parts import Part
    from hepposition.io.reading import (
        check_unused_keys,
        files_read_with,
        is_simulated,
        plan,
        read_part,
        read_table,
        stored_seed,
        stored_setup,
    )
    from hepposition.io.root.file import created, is_root
    from hepposition.io.root.objects import read_objects, write_objects
else:
    import_on_use(__name__)

__all__ = [
    "Inspection",
    "NtupleWriter",
    "Part",
    "atomic",
    "check_unused_keys",
    "created",
    "expand",
    "files_read_with",
    "inspect",
    "is_charge_res",
    "is_root",
    "is_simulated",
    "is_table",
    "plan",
    "read_charge_res",
    "read_objects",
    "read_part",
    "read_table",
    "stored_seed",
    "stored_setup",
    "write_objects",
]
