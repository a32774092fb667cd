"""An expression of a known constraint as a polynomial of at most second degree in a program's inputs."""

import functools
from collections.abc import Sequence

import numpy as np

from thalweg.searchers.methods.eml.inputs import Inputs
from thalweg.searchers.models.quadratic import Quadratic
from thalweg.searchers.space.constraints.parser import Node
from thalweg.searchers.space.parameters import Range


class NotQuadratic(Exception):
    """An expression is not a polynomial of at most second degree in the free axes."""


def _add(a: Quadratic, b: Quadratic) -> Quadratic:
    return Quadratic(a.c + b.c, a.g + b.g, a.h + b.h)


def scaled(a: Quadratic, factor: float) -> Quadratic:
    return Quadratic(factor * a.c, factor * a.g, factor * a.h)


def degree(a: Quadratic) -> int:
    return 2 if a.h.any() else int(a.g.any())


def _multiply(a: Quadratic, b: Quadratic) -> Quadratic:
    if degree(a) + degree(b) > 2:
        raise NotQuadratic
    return Quadratic(a.c * b.c, a.c * b.g + b.c * a.g, a.c * b.h + b.c * a.h + np.outer(a.g, b.g) + np.outer(b.g, a.g))


def _apply(op: str, terms: Sequence[Quadratic]) -> Quadratic:
    if op in ("+", "*"):
        return functools.reduce(_add if op == "+" else _multiply, terms)
    if op == "neg":
        return scaled(terms[0], -1)
    if op == "/" and not degree(terms[1]) and terms[1].c:
        return scaled(terms[0], 1 / terms[1].c)
    if op == "**" and not degree(terms[1]) and terms[1].c in (1, 2):
        return functools.reduce(_multiply, [terms[0]] * int(terms[1].c))
    raise NotQuadratic


def _constant(value: float, inputs: Inputs) -> Quadratic:
    size = len(inputs.variables)
    return Quadratic(float(value), np.zeros(size), np.broadcast_to(0.0, (size, size)))


def quadratics_of(node: Node, inputs: Inputs) -> list[Quadratic]:
    """Each element of `node`."""
    if not node.numeric:
        raise NotQuadratic
    if node.op == "constant":
        return [_constant(node.value, inputs)]
    if node.op == "parameter":
        return _parameter(node.value, inputs)
    args = [quadratics_of(arg, inputs) for arg in node.args]
    if node.op == "list":
        return [term for arg in args for term in arg]
    if node.op == "pick":
        return [args[0][k] for k in node.value]
    if node.op in ("sum", "mean"):
        return [scaled(_apply("+", args[0]), 1 / len(args[0]) if node.op == "mean" else 1)]
    return [_apply(node.op, [arg[k % len(arg)] for arg in args]) for k in range(max(map(len, args)))]


def _parameter(name: str, inputs: Inputs) -> list[Quadratic]:
    p, axes = inputs.space.parameters[name], inputs.space.columns[name]
    terms = [_constant(value, inputs) for value in np.atleast_1d(inputs.params[name])]
    for k, axis in enumerate(inputs.axes):
        if axes.start <= axis < axes.stop:
            if not isinstance(p, Range) or p.warped:
                raise NotQuadratic
            low, high = p.span
            terms[axis - axes.start] = term = _constant(low, inputs)
            term.g[k] = high - low
    return terms
