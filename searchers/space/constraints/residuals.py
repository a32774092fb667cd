"""How far points are from meeting a parsed constraint.

`values` maps each parameter to an array with a row a point. An inactive parameter is NaN there, and a
comparison that mentions it holds.
"""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from thalweg.searchers.space.catalogue import fingerprint
from thalweg.searchers.space.constraints.parser import Node
from thalweg.searchers.space.parameters import Array

# Two floats this close, relative to their size, are equal.
TOLERANCE = 1e-9
# The residual of a comparison whose side is undefined, such as log(-1).
UNDEFINED = 1e6

_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "+": lambda *terms: functools.reduce(np.add, terms),
    "neg": np.negative,
    "*": np.multiply,
    "/": np.divide,
    "//": np.floor_divide,
    "%": np.mod,
    "**": np.power,
    "list": lambda *items: np.hstack(items),
    **{name: getattr(np, name) for name in ("abs", "sqrt", "log", "log2", "log10", "exp")},
    **{n: functools.partial(getattr(np, n), axis=1, keepdims=True) for n in ("sum", "mean", "prod", "min", "max")},
}


def _equal(a: Any, b: Any) -> bool:
    if type(a) is str and type(b) is str:
        return a == b
    return a is b or fingerprint(a, typed=False) == fingerprint(b, typed=False)


# A choice may hold arrays, for which == gives no single answer.
_are_equal = np.frompyfunc(_equal, 2, 1)
_is_nan = np.frompyfunc(lambda value: isinstance(value, float) and math.isnan(value), 1, 1)


def names_in(node: Node) -> set[str]:
    return {node.value} if node.op == "parameter" else set().union(*map(names_in, node.args))


def residuals(node: Node, values: Mapping[str, Array], count: int) -> Array:
    """One column per part of the constraint. A part is satisfied where its entry is <= 0."""
    if node.op in ("and", "or"):
        parts = [residuals(arg, values, count) for arg in node.args]
        if node.op == "and":
            return np.hstack(parts)
        return np.min([part.max(axis=1, keepdims=True) for part in parts], axis=0)
    with np.errstate(all="ignore"):
        terms = [_term(arg, values, count) for arg in node.args]
        gap = _repeats(np.hstack(terms)) if node.op == "all_different" else _gap(node.op, *terms)
    gap = np.nan_to_num(gap, nan=UNDEFINED, posinf=UNDEFINED, neginf=-UNDEFINED)
    for name in names_in(node):
        first = values[name][:, 0]
        inactive = _is_nan(first).astype(bool) if first.dtype == object else np.isnan(first)
        gap[inactive] = -1.0
    return gap


def _term(node: Node, values: Mapping[str, Array], count: int) -> Array:
    if node.op == "constant":
        column = np.empty((count, 1), dtype=float if node.numeric else object)
        column.fill(node.value)
        return column
    if node.op == "parameter":
        return values[node.value]
    args = [_term(arg, values, count) for arg in node.args]
    return args[0][:, node.value] if node.op == "pick" else _FUNCTIONS[node.op](*args)


def _gap(op: str, left: Array, right: Array) -> Array:
    if object in (left.dtype, right.dtype):
        return np.where(_are_equal(left, right).astype(bool) == (op == "=="), -1.0, 1.0)
    excess = right - left if op in (">", ">=") else left - right
    if op in ("<=", ">="):
        return excess
    if op in ("<", ">"):
        return np.where(excess == 0, TOLERANCE, excess)
    apart = np.abs(excess) - TOLERANCE * np.maximum(np.abs(left), np.abs(right))
    if op == "==":
        return apart - 1e-12
    return np.where(apart > 0, -1.0, 1.0)


def _repeats(items: Array) -> Array:
    if items.dtype == object:
        return np.array(
            [[len(row) - len({fingerprint(item, typed=False) for item in row})] for row in items], dtype=float
        )
    ordered = np.sort(items, axis=1)
    return (ordered[:, 1:] == ordered[:, :-1]).sum(axis=1, keepdims=True).astype(float)
