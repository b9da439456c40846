import math

import awkward as ak
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hepposition.errors import InputError
from hepposition.io.nested import Nested, ShapeError
from hepposition.io.tables.expression import MAX_DEPTH, MAX_LENGTH, Expression

NAN = math.nan


def value(text, **branches):
    nested = {name: Nested.of(ak.Array(values)) for name, values in branches.items()}
    return Expression(text, "input.col", {"dac": [15, 30]})(nested).values.tolist()


terms = st.recursive(
    st.sampled_from(["a", "b", "0", "1", "7", "255"]),
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from(["+", "-", "*", "<", "=="]), inner)
        | st.builds(
            "({} {} 13)".format,
            inner,
            st.sampled_from(["%", "//", "&", "|"]),
        )
        | st.builds("({} if {} else {})".format, inner, inner, inner)
        | st.builds("max({}, -{})".format, inner, inner)
        | st.builds("abs({})".format, inner)
    ),
    max_leaves=7,
)


@settings(max_examples=150)
@given(terms, st.integers(0, 255), st.integers(-128, 127))
def test_narrow_branches_give_what_python_gives(text, a, b):
    found = value(f"{text} + 0 * a", a=np.array([a], np.uint8), b=np.array([b], np.int8))
    assert found == [eval(text, {"a": a, "b": b})]


@settings(max_examples=300)
@given(st.lists(st.sampled_from([*"ab()[],:.+-*/%<>=&|^~ 019e'", "max", "dac", " if ", " in "])))
def test_any_text_is_evaluated_or_refused(pieces):
    try:
        expression = Expression("".join(pieces), "input.col", {"dac": [15, 30]})
        result = expression(dict.fromkeys(expression.branches, Nested.of(ak.Array([[1, 0], []]))))
    except (InputError, ShapeError) as error:
        message = str(error)
    else:
        message = "input.col" if result.values.dtype.kind in "bif" else ""
    assert message.startswith("input.col")


@pytest.mark.parametrize(
    ("text", "branches", "expected"),
    [
        ("a - 5", {"a": np.array([3], np.uint16)}, [-2]),
        ("a * a", {"a": np.array([2**40])}, [2.0**80]),
        ("(a >> 56) & 0xFF", {"a": np.array([2**63 + 5], np.uint64)}, [128]),
        ("dac[a]", {"a": [1, 2, -1, 0.5]}, [30, NAN, NAN, NAN]),
        ("[4, -2][a]", {"a": [1]}, [-2]),
        ("7 // a + 7 % a", {"a": [2, 0]}, [4, NAN]),
        ("a ** -1", {"a": [2]}, [0.5]),
        ("a > 0 && a < 3 || a == 9", {"a": [0, 1, 9]}, [False, True, True]),
        ("a not in (1, 6)", {"a": [1, 2]}, [False, True]),
        ("a - b", {"a": [[1, 2], [], [3]], "b": [1, 5, 2]}, [0, 1, 1]),
        ("max(a)", {"a": [[[1, 5], []], [[2]]]}, [5, NAN, 2]),
        ("sum(a)", {"a": [[[1, 5], []], [[2]]]}, [6, 0, 2]),
        ("argmax(a)", {"a": [[1, 5, 5], [], [2]]}, [1, NAN, 0]),
        ("max(a - mean(a))", {"a": np.array([[1, 2, 6]], np.uint8)}, [3]),
        ("a[:, -1] - a[:, 1]", {"a": [[[1, 5, 7], [3]]]}, [2, NAN]),
        ("a[1]", {"a": [[[1], [2, 3]], [[4]], [[5], [6]]]}, [2, 3, 6]),
        ("index(a)", {"a": [[9, 9], [9]]}, [0, 1, 0]),
        ('branch("in") + 1', {"in": [1]}, [2]),
    ],
)
def test_values(text, branches, expected):
    np.testing.assert_array_equal(value(text, **branches), expected)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("print(a)", "no function 'print'"),
        ("a.sum()", "only numbers"),
        ("[x for x in a]", "only numbers"),
        ("'text'", "only numbers"),
        ("a * 0,5", "decimal comma"),
        ("max(a, 0,5)", "decimal comma"),
        ("a ^ 2", "ambiguous"),
        ("a == 1 & a < 3", "bind before"),
        ("were(a, 1, 2)", "Did you mean 'where'"),
        ("gain[a]", r"\[input.tables\]"),
        ("a +", "as in Python"),
        ("a" + " + a" * (MAX_DEPTH + 1), "nested over"),
        ("-" * 10_000 + "a", "nested over"),
        ("1" * (MAX_LENGTH + 1), "characters"),
    ],
    ids=lambda text: text[:20],
)
def test_refusals(text, cause):
    with pytest.raises(InputError, match=cause):
        Expression(text, "input.col", {})


def test_the_stated_depth_works():
    assert value("a" + " + a" * MAX_DEPTH, a=[1]) == [MAX_DEPTH + 1]


def test_functions_of_any_number_of_arguments():
    samples = np.random.default_rng(1).integers(0, 4096, (15, 6))
    branches = {f"adc{i}": row.tolist() for i, row in enumerate(samples)}
    for name in ("max", "min", "sum", "mean"):
        found = value(f"{name}({', '.join(branches)})", **branches)
        assert found == pytest.approx(getattr(samples, name)(axis=0))
    assert value("max(a,b,0)", a=[[-1, 5], [-3]], b=[-2, 2]) == [0, 5, 2]
    assert value(f"sum({','.join(['a'] * 5000)})", a=[2]) == [10_000]
    with pytest.raises(InputError, match="decimal comma"):
        value("max(a, 2 * 1,5)", a=[1])


def test_a_shift_loses_no_bit():
    assert value("a << 62", a=[1, 4, -3]) == [2.0**62, 2.0**64, -3 * 2.0**62]
    assert value("8 >> a", a=[-1, 1, 70]) == pytest.approx([NAN, 4, 0], nan_ok=True)
