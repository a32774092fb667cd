"""Known constraints as rows of the MILP (eml-thesis 3.1.1).

Linear constraints are exact, and disjunctions use binaries. The thesis's solver accepts quadratic constraints, but
HiGHS does not, so each becomes a piecewise-linear inner approximation that is exact at the incumbent. Any other
constraint gets a tangent cut wherever a solution has violated it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from thalweg.searchers.methods.eml.inputs import Inputs
from thalweg.searchers.methods.eml.quadratics import NotQuadratic, quadratics_of, scaled
from thalweg.searchers.models.quadratic import Quadratic
from thalweg.searchers.space.constraints.parser import Node
from thalweg.searchers.space.constraints.region import Region
from thalweg.searchers.space.constraints.residuals import UNDEFINED
from thalweg.searchers.space.parameters import Array

SIGNS = {"<=": [1], "<": [1], ">=": [-1], ">": [-1], "==": [1, -1]}
# The knots of a parabola's piecewise-linear form, as fractions of the way from the incumbent to either end.
CONVEX_KNOTS = np.array([0.0, 0.01, 0.04, 0.1, 0.2, 0.35, 0.55, 0.77, 1.0])
CONCAVE_KNOTS = np.array([0.0, 0.2, 0.7])  # each costs a binary
STRICTLY = 1e-5  # the margin of < and >, as a share of the row's largest weight


class Row(NamedTuple):
    """weights . variables <= top."""

    variables: list[int]
    weights: Array
    top: float


def add_known(trees: Sequence[Node], inputs: Inputs) -> list[Row]:
    """Adds the constraints' syntax trees to the program. Returns the rows that are not part of a disjunction."""
    rows: list[Row] = []
    for tree in trees:
        _enter(tree, inputs, None, rows)
    return rows


def _enter(node: Node, inputs: Inputs, switch: int | None, rows: list[Row]) -> bool:
    """Requires `node` whenever the binary `switch` is on. Tells whether it holds at the incumbent."""
    program = inputs.program
    if node.op == "and":
        return all([_enter(arg, inputs, switch, rows) for arg in node.args])  # noqa: C419 (all must be entered)
    if node.op == "or":
        options = [program.binary(False) for _ in node.args]
        for option, arg in zip(options, node.args, strict=True):
            program.start[option] = float(_enter(arg, inputs, option, rows))
        given = [] if switch is None else [switch]
        program.require(options + given, [1] * len(options) + [-1] * len(given), low=1 - len(given))
        return any(program.start[option] for option in options)
    if node.op not in SIGNS:
        return True
    try:
        differences = quadratics_of(Node("+", (node.args[0], Node("neg", node.args[1:]))), inputs)
    except NotQuadratic:
        return True
    if node.op == "==":  # a curved equality has no inner approximation, so use its tangent plane
        differences = [_tangent_plane(difference, inputs.start) for difference in differences]
    limits = [scaled(difference, sign) for difference in differences for sign in SIGNS[node.op]]
    margin = STRICTLY if node.op in ("<", ">") else 0.0
    for limit in limits:
        row, most = _as_row(limit, margin, inputs)
        if switch is None:
            program.require(row.variables, row.weights, high=row.top)
            rows.append(row)
        else:
            lift = max(most - row.top, 0.0)
            program.require([*row.variables, switch], [*row.weights, lift], high=row.top + lift)
    return all(limit(inputs.start) <= 1e-9 for limit in limits)


def _tangent_plane(q: Quadratic, x: Array) -> Quadratic:
    slope = q.gradient(x)
    return Quadratic(float(q(x) - slope @ x), slope, np.zeros_like(q.h))


def _as_row(q: Quadratic, margin: float, inputs: Inputs) -> tuple[Row, float]:
    """The row for q(x) <= 0, and the most that it can sum to. q is a plane plus parabolas along its Hessian's axes."""
    q = scaled(q, 1 / (max(np.abs(q.g).max(), np.abs(q.h).max()) or abs(q.c) or 1.0))
    slope = q.gradient(inputs.start)
    variables, weights = list(inputs.variables), list(slope)
    top, most = float(slope @ inputs.start - q(inputs.start)) - margin, inputs.extent(slope)[1]
    if q.h.any():
        curvatures, directions = np.linalg.eigh(q.h)
        for curvature, direction in zip(curvatures, directions.T, strict=True):
            if abs(curvature) > 1e-9:
                parabola, highest = add_parabola(curvature / 2, direction, inputs)
                variables, weights, most = [*variables, parabola], [*weights, 1.0], most + highest
    return Row(variables, np.array(weights), top), most


def add_parabola(factor: float, direction: Array, inputs: Inputs) -> tuple[int, float]:
    """A variable that is at least factor u^2, for the step u from the incumbent along `direction`, and its bound."""
    program, origin = inputs.program, float(direction @ inputs.start)
    ends = np.array(inputs.extent(direction)) - origin
    extreme = factor * float(np.abs(ends).max()) ** 2
    u = program.variable(ends[0], ends[1], 0.0)
    height = program.variable(min(extreme, 0.0), max(extreme, 0.0), 0.0)
    program.require([u, *inputs.variables], [-1, *direction], origin, origin)
    if factor > 0:  # above every chord
        knots = np.unique(np.outer(ends, CONVEX_KNOTS))
        left, right = knots[:-1], knots[1:]
        weights = np.column_stack([factor * (left + right), -np.ones(len(left))])
        program.require_each(np.array([u, height]), weights, high=factor * left * right)
        return height, extreme
    knots = np.unique(np.outer(ends, CONCAVE_KNOTS))  # above one tangent, which the solver chooses
    chosen = [program.binary(knot == 0) for knot in knots]
    program.require(chosen, np.ones(len(knots)), 1, 1)
    for knot, is_chosen in zip(knots, chosen, strict=True):
        lift = float((factor * knot * (2 * ends - knot)).max()) - extreme
        program.require([height, u, is_chosen], [1, -2 * factor * knot, -lift], low=-factor * knot**2 - lift)
    return height, 0.0


class Tangent(NamedTuple):
    """slope . point <= top, over all axes."""

    slope: Array
    top: float

    def add_to(self, inputs: Inputs) -> None:
        """Adds the cut, relaxed if necessary to keep the incumbent, which it may exclude in a non-convex region."""
        weights = self.slope[inputs.axes]
        room = max(self.top - self.slope @ inputs.incumbent, 0.0)
        inputs.program.require(inputs.variables, weights, high=weights @ inputs.start + room)


def tangents(region: Region, outside: Array, near: Array) -> list[Tangent]:
    """For each constraint that the point `outside` breaks, its linear form at the point `near`, by differences."""
    space = region.space
    steps = np.maximum(space.spacing(near), 1e-7)
    steps = np.where(near + steps > 1, -steps, steps)
    residuals = region.residuals(np.vstack([outside, near, space.snap(near + np.diag(steps))]))
    slopes = (residuals[2:] - residuals[1]) * (~space.categorical / steps)[:, None]
    is_yes_or_no = (np.abs(residuals) == 1).all(axis=0)
    found = []
    for k in np.flatnonzero((residuals[0] > 0) & (residuals.max(axis=0) < UNDEFINED) & ~is_yes_or_no):
        if size := np.abs(slopes[:, k]).max():
            found.append(Tangent(slopes[:, k] / size, (slopes[:, k] @ near - residuals[1, k]) / size))
    return found
