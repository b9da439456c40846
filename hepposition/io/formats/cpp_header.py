"""Tables, texts and code as one C++11 header that needs only the standard library."""

from __future__ import annotations

import hashlib
import math
import re
import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from hepposition.common.ragged import Array
from hepposition.io.files import Name

ENDINGS = (".h", ".hh", ".hpp", ".hxx")

_FRAME = """\
{preface}
#ifndef {guard}
#define {guard}

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <stdexcept>
#include <string>
#include <vector>

#if defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__
#error "NaN marks what is not known here. Add -fno-finite-math-only after -ffast-math or -Ofast."
#endif

namespace {namespace} {{

{texts}

namespace table {{
{tables}
}}  // namespace table

{code}
}}  // namespace {namespace}

#endif
"""


def namespace_for(output: Name) -> str:
    """Return the namespace of a header with this file name, so that a program can hold several."""
    return "_".join(["hepposition", *re.findall("[A-Za-z0-9]+", Path(output).stem)])


def write(
    path: Name,
    namespace: str,
    *,
    preface: str,
    texts: Mapping[str, str | Sequence[str]],
    tables: Mapping[str, Array],
    code: str,
) -> None:
    """Write a header.

    `preface` and `code` are the package's own C++. Whatever comes from a user goes into `texts`,
    each of which becomes a function that returns it as a string or a vector of strings. Each table
    becomes a function of its indices, in the namespace `table`.
    """
    parts = {
        "texts": "\n".join(_text(name, text) for name, text in texts.items()),
        "tables": "\n".join(_table(name, table) for name, table in tables.items()),
        "code": code,
    }
    # With a guard by content, two calibrations in one namespace clash and none is silently skipped.
    digest = hashlib.sha256("".join(parts.values()).encode()).hexdigest()[:16]
    guard = f"{namespace}_{digest}".upper()
    header = _FRAME.format(preface=preface, guard=guard, namespace=namespace, **parts)
    Path(path).write_text(header, encoding="ascii")


def _text(name: str, text: str | Sequence[str]) -> str:
    if isinstance(text, str):
        return f"inline std::string {name}() {{ return {_string(text)}; }}"
    items = ", ".join(map(_string, text))
    return f"inline std::vector<std::string> {name}() {{ return {{{items}}}; }}"


def _string(text: str) -> str:
    """Return a `std::string` of the UTF-8 bytes. All but the plainest are octal escapes."""
    data = text.encode("utf-8", "replace")
    escaped = re.sub(rb"[^\w .,:;()\[\]+=-]", lambda found: b"\\%03o" % found[0][0], data)
    return f'std::string("{escaped.decode("ascii")}", {len(data)})'


def _table(name: str, table: Array) -> str:
    table = np.asarray(table)
    kind = "int" if table.dtype.kind in "biu" else "float" if table.itemsize == 4 else "double"
    indices = "ijklmn"[: table.ndim]
    flat = indices[:1] or "0"
    for index, length in zip(indices[1:], table.shape[1:], strict=True):
        flat = f"({flat}) * {length} + {index}"
    # C++ has no empty array.
    values = " ".join(f"{_number(value, kind)}," for value in table.ravel().tolist() or [0])
    rows = textwrap.fill(values, 100, initial_indent="    ", subsequent_indent="    ")
    arguments = ", ".join(f"int {index}" for index in indices)
    return (
        f"inline {kind} {name}({arguments}) {{\n  static const {kind} values[] = {{\n{rows}\n"
        f"  }};\n  return values[{flat}];\n}}"
    )


def _number(value: float, kind: str) -> str:
    """Return a literal that gives the same bits."""
    if kind == "int":
        return str(int(value))
    if not math.isfinite(value):
        return "NAN" if math.isnan(value) else "INFINITY" if value > 0 else "-INFINITY"
    return f"{np.float32(value)!s}f" if kind == "float" else repr(float(value))
