"""Minimises a quadratic over a box in which some axes are discrete (snowpac-thesis 4.2.3, algorithm 3).

The thesis bounds a node by a local solve, which is no bound on an indefinite model. Here the bound is the
minimum of a convex under-estimator (alpha-BB), and continuous axes are split too where it is loose.
"""

import heapq
import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize

from thalweg.searchers.models.quadratic import Quadratic
from thalweg.searchers.space.parameters import Array

# The sorted values that each discrete axis may take. Its bounds are the first and last of them.
type Grids = Mapping[int, Array]

ON_GRID = 1e-6
_STEP_LENGTHS = 0.4 ** np.arange(14)[:, None]


class Solution(NamedTuple):
    x: Array
    value: float
    proven: bool  # False if the node limit ended the search


def descend(model: Quadratic, low: Array, high: Array, x: Array, iterations: int = 30) -> Array:
    """A local minimum in the box by projected Newton steps; the global one if the model is convex."""
    value = model(x)
    scale = np.abs(model.h).max(initial=0.0) + np.abs(model.g).max(initial=0.0) + 1e-300
    for _ in range(iterations):
        gradient = model.gradient(x)
        free = np.flatnonzero(((x > low) | (gradient < 0)) & ((x < high) | (gradient > 0)) & (low < high))
        if not len(free) or np.abs(gradient[free]).max() < 1e-12 * scale:
            break
        block = model.h[free[:, None], free] + 1e-10 * scale * np.eye(len(free))
        _, newton, indefinite = lapack.dposv(block, -gradient[free])
        if indefinite:
            curvatures, directions = np.linalg.eigh(block)
            newton = -directions @ (gradient[free] @ directions / np.maximum(curvatures, 1e-3 * scale))
        moves = np.zeros((2, len(x)))
        moves[:, free] = newton, -gradient[free]
        # Neither move need go further than across the box; the gradient always goes that far.
        reach = np.abs(moves[:, free] / (high - low)[free]).max(axis=1) + 1e-300
        moves /= np.array([[max(1.0, reach[0] / 4)], [reach[1]]])
        tries = np.minimum(np.maximum(x + np.vstack([_STEP_LENGTHS * move for move in moves]), low), high)
        values = model(tries)
        best = values.argmin()
        if values[best] > value - 1e-15 * scale:
            break
        x, value = tries[best], values[best]
    return x


def _rounded(x: Array, grids: Grids) -> Array:
    x = x.copy()
    for axis, grid in grids.items():
        x[axis] = grid[np.abs(grid - x[axis]).argmin()]
    return x


def _polish(model: Quadratic, low: Array, high: Array, grids: Grids, x: Array) -> Array:
    """A good feasible point near `x`: rounds it, then improves continuous and discrete axes in turn."""
    x, discrete = _rounded(x, grids), list(grids)
    for _ in range(3):
        floor, ceiling = low.copy(), high.copy()
        floor[discrete] = ceiling[discrete] = x[discrete]
        x, before = descend(model, floor, ceiling, x, 10).copy(), x[discrete]
        for axis, grid in grids.items():
            move = grid - x[axis]
            x[axis] = grid[(move * (model.g[axis] + model.h[axis] @ x + 0.5 * model.h[axis, axis] * move)).argmin()]
        if (x[discrete] == before).all():
            break
    return x


def _relax(model: Quadratic, low: Array, high: Array, x: Array) -> tuple[float, Array]:
    """A lower bound on the box, and where it is reached."""
    width = high - low
    alpha = max(0.0, -float(np.linalg.eigvalsh(model.h * np.outer(width, width))[0]))
    a = np.divide(alpha, width**2, out=np.zeros_like(width), where=width > 0)
    # m(x) + sum_i a_i (x_i - l_i)(x_i - u_i) / 2 is convex, and no greater than m in the box.
    under = Quadratic(model.c + 0.5 * a @ (low * high), model.g - 0.5 * a * (low + high), model.h + np.diag(a))
    x = descend(under, low, high, np.clip(x, low, high))
    gradient = under.gradient(x)
    # The tangent plane makes the bound hold even if the descent stopped short.
    bound = under(x) + np.minimum(gradient * (low - x), gradient * (high - x)).sum()
    return float(bound), x


def _tightened(model: Quadratic, low: Array, high: Array) -> tuple[Array, Array]:
    """Fixes each axis along which the model only rises, or only falls, in the whole box."""
    slope, swing = model.gradient((low + high) / 2), np.abs(model.h) @ (high - low) / 2
    return np.where(slope + swing < 0, high, low), np.where(slope - swing > 0, low, high)


def _most_fractional(x: Array, grids: Grids) -> int | None:
    """The axis farthest from a level. The thesis's rule would prefer 2.99 to 2.5."""
    off = {a: np.abs(g - x[a]).min() * (len(g) - 1) / (g[-1] - g[0]) for a, g in grids.items() if len(g) > 1}
    axis = max(off, key=off.__getitem__, default=None)
    return axis if axis is not None and off[axis] > ON_GRID else None


def _split(low: Array, high: Array, axis: int, at: float, grids: Grids) -> list[tuple[Array, Array]]:
    below, above = high.copy(), low.copy()
    if axis in grids:
        levels = grids[axis][(grids[axis] >= low[axis]) & (grids[axis] <= high[axis])]
        k = min(max(int(np.searchsorted(levels, at, side="right")), 1), len(levels) - 1)
        below[axis], above[axis] = levels[k - 1], levels[k]
    else:
        below[axis] = above[axis] = 0.5 * at + 0.25 * (low[axis] + high[axis])
    return [(low, below), (above, high)]


def minimise(
    model: Quadratic, low: Array, high: Array, grids: Grids, max_nodes: int = 10_000, gap: float = 1e-9
) -> Solution:
    """The global minimum to within `gap` of the model's variation over the box, best bound first."""
    best = _polish(model, low, high, grids, np.clip(0.0, low, high))
    width = high - low
    tolerance = gap * (np.abs(model.gradient(best)) @ width + width @ np.abs(model.h) @ width)
    order = itertools.count()
    nodes = [(-np.inf, next(order), low, high, best)]
    for _ in range(max_nodes):
        if not nodes or nodes[0][0] >= model(best) - tolerance:
            break
        _, _, floor, ceiling, x = heapq.heappop(nodes)
        floor, ceiling = _tightened(model, floor, ceiling)
        bound, x = _relax(model, floor, ceiling, x)
        if bound >= model(best) - tolerance:
            continue
        best = min(best, _polish(model, low, high, grids, x), key=lambda point: float(model(point)))
        axis = _most_fractional(x, grids)
        if axis is None:  # the axis with the most curvature across the box loosens the bound most
            axis = int(((ceiling - floor) * (np.abs(model.h) @ (ceiling - floor))).argmax())
        if ceiling[axis] > floor[axis]:
            # Along a concave axis the minimum is at one end.
            ends = {axis: np.array([floor[axis], ceiling[axis]])} if model.h[axis, axis] <= 0 else grids
            for child in _split(floor, ceiling, axis, x[axis], ends):
                heapq.heappush(nodes, (bound, next(order), *child, x))
    value = float(model(best))
    return Solution(best, value, not nodes or bool(nodes[0][0] >= value - tolerance))


def minimise_constrained(
    model: Quadratic, limits: Sequence[Quadratic], low: Array, high: Array, grids: Grids, max_nodes: int = 24
) -> Array:
    """A point with every limit <= 0 and a low model value, or else the least violation found (eq. 4.7).

    Nodes are solved locally, depth first, so this is a heuristic unless all the quadratics are convex.
    """

    def standing(x: Array) -> tuple[float, float]:
        excess = np.array([limit(x) for limit in limits])
        return float(excess[excess > 1e-10].sum()), float(model(x))

    best = _rounded(np.clip(0.0, low, high), grids)
    nodes = [(low, high)]
    for _ in range(max_nodes):
        if not nodes:
            break
        floor, ceiling = nodes.pop()
        x = _solve_locally(model, limits, floor, ceiling)
        if standing(x) >= standing(best):
            continue
        best = min(best, _rounded(x, grids), key=standing)
        if (axis := _most_fractional(x, grids)) is not None:
            children = _split(floor, ceiling, axis, x[axis], grids)
            nodes += sorted(children, key=lambda box: -np.abs(np.clip(x, *box) - x).sum())
    return best


def _solve_locally(model: Quadratic, limits: Sequence[Quadratic], low: Array, high: Array) -> Array:
    start, bounds = np.clip(0.0, low, high), np.column_stack([low, high])
    if (low == high).all():
        return start

    def room(x: Array) -> Array:
        return -np.array([limit(x) for limit in limits])

    def room_slope(x: Array) -> Array:
        return -np.array([limit.gradient(x) for limit in limits])

    def shortfall(x: Array) -> tuple[float, Array]:
        lack = np.minimum(room(x) - 1e-6, 0.0)
        return float(lack @ lack), 2 * lack @ room_slope(x)

    if room(start).min() < 0:  # restoration comes first
        start = minimize(shortfall, start, jac=True, bounds=bounds, method="L-BFGS-B", tol=1e-16).x
        if room(start).min() < 0:
            return start
    constraint = {"type": "ineq", "fun": lambda x: room(x) - 1e-9, "jac": room_slope}
    options = {"maxiter": 50, "ftol": 1e-12}
    x = minimize(
        model, start, jac=model.gradient, bounds=bounds, constraints=constraint, method="SLSQP", options=options
    ).x
    tries = start + np.array([[1], [0.999], [0.9], [0.5], [0]]) * (np.clip(np.nan_to_num(x), low, high) - start)
    return next((point for point in tries if room(point).min() >= -1e-10), start)
