"""Arithmetic on branches, in a small part of Python's syntax. No code of the user's is run.

An expression refers to one entry. Integers are widened to 64 bits and reals to doubles before
any operation, and what has no value (an index past a table, a division by zero) is not finite.
"""

from __future__ import annotations

import ast
import functools
import itertools
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

import numpy as np

from hepposition.common.ragged import Array
from hepposition.errors import InputError, suggest
from hepposition.io.nested import Nested, ShapeError, broadcast, look_up, positions

# These keep parsing quick, and within Python's limit on recursion.
MAX_LENGTH = 20_000
MAX_DEPTH = 200

Branches: TypeAlias = Mapping[str, Nested]
# Computes one node of an expression from the branches.
Evaluator: TypeAlias = Callable[[Branches], Nested]


def _to_64_bits(values: Array) -> Array:
    return values.astype(np.float64 if values.dtype.kind == "f" else np.int64, copy=False)


def _is_true(values: Array) -> Array:
    return np.asarray((values != 0) & (values == values))


def _without_overflow(ufunc: np.ufunc) -> Callable[[Array, Array], Array]:
    """Return an operation that changes to doubles where integers would overflow."""

    def apply(left: Array, right: Array) -> Array:
        if left.dtype.kind == right.dtype.kind == "i":
            a, b = (max(-int(v.min(initial=0)), int(v.max(initial=0))) for v in (left, right))
            if (a * b if ufunc is np.multiply else a + b) >= 2**63:
                left = left.astype(np.float64)
        return np.asarray(ufunc(left, right))

    return apply


def _dividing(ufunc: np.ufunc) -> Callable[[Array, Array], Array]:
    """Return a division that changes to doubles if a divisor is 0, so that it gives no number."""
    return lambda left, right: ufunc(left, right if right.all() else right.astype(np.float64))


def _on_bits(ufunc: Callable[[Array, Array], Array]) -> Callable[[Array, Array], Array]:
    """Return a bitwise operation that gives NaN for operands that are no whole numbers."""

    def apply(left: Array, right: Array) -> Array:
        a = left.astype(np.int64, copy=False)
        b = right.astype(np.int64, copy=False)
        whole = (a == left) & (b == right)
        return ufunc(a, b) if whole.all() else np.where(whole, ufunc(a, b), np.nan)

    return apply


def _left_shift(values: Array, bits: Array) -> Array:
    """Return integers, or doubles where a bit would be lost. A negative count gives NaN."""
    shifted = np.left_shift(values, bits)
    if ((bits >= 0) & (np.right_shift(shifted, bits) == values)).all():
        return shifted
    return np.where(bits >= 0, values * 2.0**bits, np.nan)


def _right_shift(values: Array, bits: Array) -> Array:
    shifted = np.right_shift(values, bits)
    return shifted if (bits >= 0).all() else np.where(bits >= 0, shifted, np.nan)


def _where(condition: Array, yes: Array, no: Array) -> Array:
    return np.where(_is_true(condition), yes, no)


_OPERATORS: dict[type[ast.AST], Callable[..., Array]] = {
    ast.Add: _without_overflow(np.add),
    ast.Sub: _without_overflow(np.subtract),
    ast.Mult: _without_overflow(np.multiply),
    ast.Div: np.true_divide,
    ast.FloorDiv: _dividing(np.floor_divide),
    ast.Mod: _dividing(np.mod),
    ast.Pow: np.float_power,
    ast.BitAnd: _on_bits(np.bitwise_and),
    ast.BitOr: _on_bits(np.bitwise_or),
    ast.LShift: _on_bits(_left_shift),
    ast.RShift: _on_bits(_right_shift),
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Not: lambda a: ~_is_true(a),
    ast.And: lambda a, b: _is_true(a) & _is_true(b),
    ast.Or: lambda a, b: _is_true(a) | _is_true(b),
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}
# Each with its number of arguments.
_FUNCTIONS: dict[str, tuple[int, Callable[..., Array]]] = {
    "where": (3, _where),
    "clip": (3, np.clip),
    "xor": (2, _on_bits(np.bitwise_xor)),
    "abs": (1, np.abs),
    "sqrt": (1, np.sqrt),
    "exp": (1, np.exp),
    "log": (1, np.log),
    "floor": (1, np.floor),
    "ceil": (1, np.ceil),
    "round": (1, lambda a: np.floor(a + 0.5)),
}
# With two or more arguments, these are taken of the arguments and not of a list.
_OF_MANY: dict[str, Callable[[Array, Array], Array]] = {"max": np.maximum, "min": np.minimum}
_OF_MANY |= dict.fromkeys(("sum", "mean"), _OPERATORS[ast.Add])
_ON_LISTS = ("max", "min", "sum", "mean", "len", "argmax", "index")
_FIXES = {
    ast.BitXor: "'^' is ambiguous. Write ** for a power, or xor(a, b)",
    ast.Invert: "'~' is ambiguous. Write 'not'",
    ast.Tuple: "a comma stands outside a function. If it is a decimal comma, write a point",
}


def _on_lists(name: str, lists: Nested) -> Nested:
    """Apply a function to each innermost list. An empty list has the sum 0, and else gives NaN."""
    if not lists.levels:
        raise ShapeError(f"{name}() with one argument needs a branch of lists")
    offsets = lists.levels[-1]
    values = _to_64_bits(lists.values)
    counts = np.diff(offsets)
    if name == "index":
        return Nested(positions(offsets), lists.levels)
    if name == "len":
        return Nested(counts, lists.levels[:-1])
    starts = offsets[:-1][counts > 0]
    ufunc: np.ufunc = {"max": np.maximum, "argmax": np.maximum, "min": np.minimum}.get(name, np.add)
    found = ufunc.reduceat(values, starts)
    if name == "argmax":
        is_peak = values == np.repeat(found, counts[counts > 0])
        found = np.minimum.reduceat(np.where(is_peak, positions(offsets), np.inf), starts)
    result = np.full(len(counts), 0.0 if name == "sum" else np.nan)
    result[counts > 0] = found
    return Nested(result / counts if name == "mean" else result, lists.levels[:-1])


class Expression:
    """A parsed expression: call it with the `branches` that it names.

    >>> double = Expression("2 * gain[adc]", "input.charge", {"gain": [1.0, 1.5]})
    >>> double.branches, double({"adc": Nested(np.array([1, 0, 7]))}).values
    (['adc'], array([ 3.,  2., nan]))
    """

    def __init__(self, text: str, key: str, tables: Mapping[str, Sequence[float]]) -> None:
        self.text = text
        self.key = key
        self._tables = tables
        self.branches: list[str] = []
        if len(text) > MAX_LENGTH:
            raise self._refusal(f"it has over {MAX_LENGTH} characters. Use [input.tables]")
        for foreign, own in (("&&", " and "), ("||", " or "), ("−", "-"), ("\n", " ")):
            text = text.replace(foreign, own)
        try:
            with warnings.catch_warnings(action="ignore"):
                tree = ast.parse(text.strip(), mode="eval")
        except (SyntaxError, ValueError) as error:
            cause = getattr(error, "msg", str(error))
            fix = 'Write it as in Python, and an odd name as branch("its name")'
            raise self._refusal(f"{cause}. {fix}") from None
        except (RecursionError, MemoryError):
            raise self._too_deep() from None
        self._run = self._compile(tree.body, 0)

    def __call__(self, branches: Branches) -> Nested:
        try:
            with np.errstate(all="ignore"):
                return self._run(branches)
        except ShapeError as error:
            raise ShapeError(f"{self}: {error}") from None

    def __str__(self) -> str:
        return f"{self.key} = {self.text!r:.200}"

    def _refusal(self, cause: str) -> InputError:
        return InputError(f"{self}: {cause}{'' if cause.endswith(('.', '?')) else '.'}")

    def _too_deep(self) -> InputError:
        return self._refusal(
            f"it is nested over {MAX_DEPTH} levels deep. Use [input.tables], or sum(a, b, …)"
        )

    def _compile(self, node: ast.expr, depth: int) -> Evaluator:
        if depth > MAX_DEPTH:
            raise self._too_deep()

        def apply(function: Callable[..., Array], *nodes: ast.expr) -> Evaluator:
            return _elementwise(function, operands(*nodes))

        def operands(*nodes: ast.expr) -> list[Evaluator]:
            return [self._compile(child, depth + 1) for child in nodes]

        if (number := _number(node)) is not None:
            return lambda _: Nested(np.asarray(number))
        if (name := _branch_name(node)) is not None:
            if name in self._tables:
                raise self._refusal(f"the table '{name}' needs an index, as in {name}[adc]")
            if name not in self.branches:
                self.branches.append(name)
            return lambda branches: branches[name]
        match node:
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return apply(_OPERATORS[type(op)], left, right)
            case ast.UnaryOp(unary, operand) if type(unary) in _OPERATORS:
                return apply(_OPERATORS[type(unary)], operand)
            case ast.BoolOp(logical, terms):
                return _reduced(_OPERATORS[type(logical)], operands(*terms))
            case ast.IfExp(condition, yes, no):
                return apply(_where, condition, yes, no)
            case ast.Compare(left, [ast.In() | ast.NotIn() as test], [listed]):
                members = self._table(listed)
                invert = isinstance(test, ast.NotIn)
                return apply(lambda values: np.isin(values, members, invert=invert), left)
            case ast.Compare(left, ops, others) if all(type(op) in _OPERATORS for op in ops):
                if any(_is_bitwise(middle) for middle in others[:-1]):
                    raise self._refusal("& and | bind before a comparison. Write 'and' or 'or'")
                return _chained_comparison(ops, operands(left, *others))
            case ast.Subscript(ast.List() as table, index):
                return apply(functools.partial(look_up, self._table(table)), index)
            case ast.Subscript(ast.Name(word) as table, index) if word in self._tables:
                return apply(functools.partial(look_up, self._table(table)), index)
            case ast.Subscript(lists, index):
                return self._item(self._compile(lists, depth + 1), index)
            case ast.Call(ast.Name(word), [only], []) if word.lower() in _ON_LISTS:
                inner = self._compile(only, depth + 1)
                return lambda branches: _on_lists(word.lower(), inner(branches))
            case ast.Call(ast.Name(word), [_, _, *_] as many, []) if word.lower() in _OF_MANY:
                if any(itertools.starmap(_is_decimal_comma, itertools.pairwise(many))):
                    raise self._refusal(
                        "two numbers are joined by a comma. If it is a decimal comma, write a "
                        "point, and else put a blank after it"
                    )
                total = _reduced(_OF_MANY[word.lower()], operands(*many))
                is_mean = word.lower() == "mean"
                return _elementwise(lambda a: a / len(many), [total]) if is_mean else total
            case ast.Call(ast.Name(word), arguments, []):
                return apply(self._function(word.lower(), len(arguments)), *arguments)
        kind = type(getattr(node, "op", node))
        raise self._refusal(
            _FIXES.get(kind, "only numbers, branches, tables, operators and functions may be used")
        )

    def _function(self, name: str, given: int) -> Callable[..., Array]:
        if name not in (*_FUNCTIONS, *_ON_LISTS):
            hint = suggest(name, [*_FUNCTIONS, *_ON_LISTS])
            raise self._refusal(f"there is no function '{name}'. {hint}")
        if given != (wanted := _FUNCTIONS[name][0] if name in _FUNCTIONS else 1):
            raise self._refusal(
                f"{name}() takes {wanted} argument(s), not {given}. Is there a decimal comma?"
            )
        return _FUNCTIONS[name][1]

    def _table(self, node: ast.expr) -> Array:
        if isinstance(node, ast.Name) and node.id in self._tables:
            return np.array(self._tables[node.id], np.float64)
        if isinstance(node, ast.List | ast.Tuple | ast.Set):
            numbers = [_number(item) for item in node.elts]
            if None not in numbers:
                return np.array(numbers)
        raise self._refusal("a table is a list of numbers, or a name in [input.tables]")

    def _item(self, lists: Evaluator, index: ast.expr) -> Evaluator:
        *outer, last = (index.elts if isinstance(index, ast.Tuple) else []) or [index]
        whole = all(isinstance(s, ast.Slice) and not (s.lower or s.upper or s.step) for s in outer)
        if not whole or not isinstance(place := _number(last), int):
            raise self._refusal(
                "a branch takes a fixed index, as in adc[3] or adc[:, 3], and a look-up table "
                "must stand in [input.tables]"
            )
        return lambda branches: lists(branches).item(len(outer), max(min(place, 2**62), -(2**62)))


def _elementwise(function: Callable[..., Array], operands: Sequence[Evaluator]) -> Evaluator:
    return lambda branches: _applied(function, *[operand(branches) for operand in operands])


def _applied(function: Callable[..., Array], *given: Nested) -> Nested:
    operands, levels = broadcast(given)
    return Nested(np.asarray(function(*map(_to_64_bits, operands))), levels)


def _reduced(function: Callable[[Array, Array], Array], operands: Sequence[Evaluator]) -> Evaluator:
    """Combine the terms one by one, so that memory does not grow with their number."""
    combine = functools.partial(_applied, function)
    return lambda branches: functools.reduce(combine, (operand(branches) for operand in operands))


def _chained_comparison(ops: Sequence[ast.cmpop], operands: Sequence[Evaluator]) -> Evaluator:
    def run(branches: Branches) -> Nested:
        pairs = zip(ops, itertools.pairwise(operand(branches) for operand in operands), strict=True)
        links = (_applied(_OPERATORS[type(op)], *pair) for op, pair in pairs)
        return functools.reduce(functools.partial(_applied, np.logical_and), links)

    return run


def _is_decimal_comma(left: ast.expr, right: ast.expr) -> bool:
    """Return whether two arguments meet in whole numbers with no blank, as in `2 * 1,5`."""
    before, after = (
        [n for n in ast.walk(side) if isinstance(n, ast.Constant) and isinstance(n.value, int)]
        for side in (left, right)
    )
    ends = any(number.end_col_offset == right.col_offset - 1 for number in before)
    return ends and any(number.col_offset == right.col_offset for number in after)


def _is_bitwise(node: ast.expr) -> bool:
    return isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr)


def _number(node: ast.expr) -> int | float | None:
    match node:
        case ast.UnaryOp(ast.USub(), ast.Constant() as constant):
            return None if (number := _number(constant)) is None else -number
        case ast.Constant(float(value)):
            return value
        case ast.Constant(int(value)):
            return int(value) if value < 2**63 else float(min(value, 2**1023))
    return None


def _branch_name(node: ast.expr) -> str | None:
    """Return the branch in `col`, `hits.col` or `branch("odd name")`."""
    members: list[str] = []
    while isinstance(node, ast.Attribute):
        members.insert(0, node.attr)
        node = node.value
    match node:
        case ast.Name(name) | ast.Call(ast.Name("branch"), [ast.Constant(str(name))], []):
            return ".".join([name, *members])
    return None
