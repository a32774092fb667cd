"""The part of a space that the known constraints allow: testing, repairing and sampling points."""

from collections.abc import Callable, Iterable, Mapping, Sequence, Set
from typing import Any

import numpy as np

from thalweg.errors import InputError
from thalweg.searchers.space.constraints.parser import Node, parse
from thalweg.searchers.space.constraints.residuals import UNDEFINED, names_in, residuals
from thalweg.searchers.space.encoding import Params, Space
from thalweg.searchers.space.parameters import Array, Choice, Permutation
from thalweg.values import as_list, is_array

# Text, or a function of the parameters that gives True, or numbers <= 0, where the point is allowed.
type Constraint = str | Callable[[Params], Any]

MAX_CONSTRAINTS = 1000
WALKERS = 128
# If at least this fraction of the box is feasible, rejection sampling is fast enough, and it is exact.
MIN_REJECTION_SHARE = 0.02


def listed(constraints: Any) -> list[Any]:
    """One constraint, several or None, as a list."""
    if constraints is None or (isinstance(constraints, Mapping) and not constraints):
        return []
    if isinstance(constraints, Set):
        return sorted(constraints, key=str)
    several = None if callable(constraints) else as_list(constraints)
    return [constraints] if several is None else several


class Region:
    """The allowed points of a space."""

    def __init__(self, space: Space, constraints: Constraint | Sequence[Constraint] | None = ()) -> None:
        given = listed(constraints)
        if len(given) > MAX_CONSTRAINTS:
            raise InputError(f"There are over {MAX_CONSTRAINTS} constraints. Compare whole arrays instead.")
        for constraint in given:
            if not (isinstance(constraint, str) or callable(constraint)):
                raise InputError(f"A constraint is text such as 'a + b <= 1' or a function, not {constraint!r}.")
        self.space = space
        self.texts = [c for c in given if isinstance(c, str)]
        self.trees = [parse(text, space) for text in self.texts]
        self.functions = [c for c in given if callable(c)]
        self.constrained = bool(given)
        self._names = sorted(set().union(*map(names_in, self.trees)))
        self._axes = np.flatnonzero([bool(self.functions) or axis.name in self._names for axis in space.axes])
        self._share = 1.0
        self._walkers = self._find_walkers() if given else np.empty((0, space.dim))

    def allows(self, params: Mapping[str, Any]) -> bool:
        """The authoritative feasibility check, on the exact values that the objective would receive."""
        if not self.constrained:
            return True
        if not holds(self.trees, self._names, self.space, params):
            return False
        return all(_call(function, dict(params)) <= 0 for function in self.functions)

    def residuals(self, points: Array) -> Array:
        """One row per point and one column per part of each constraint. A point is allowed where all are <= 0."""
        active = self.space.active(points) if self.space.conditional else None
        values = {}
        for name in self._names:
            p, u = self.space.parameters[name], points[:, self.space.columns[name]]
            if isinstance(p, Permutation):
                values[name] = u.argsort(kind="stable").astype(float)
            else:
                values[name] = p.values_at(u if u.shape[1] else np.zeros((len(u), p.size or 1)))
            if active is not None:
                values[name][~active[name]] = np.nan
        columns = [residuals(tree, values, len(points)) for tree in self.trees]
        if self.functions:
            calls = [[_call(f, params) for f in self.functions] for params in map(self.space.decode, points)]
            columns.append(np.reshape(calls, (len(points), len(self.functions))))
        return np.hstack(columns) if columns else np.empty((len(points), 0))

    def contains(self, points: Array) -> Array:
        if not self.constrained:
            return np.ones(len(points), dtype=bool)
        return np.asarray((self.residuals(points) <= 0).all(axis=1))

    def admit(self, points: Array, rng: np.random.Generator) -> Array:
        """`points` snapped, with forbidden ones repaired or left out. Never empty."""
        points = self.space.snap(points)
        if not self.constrained:
            return points
        inside = self.contains(points)
        # A repair evaluates the constraints once per axis, so the number of repairs is capped.
        most = max(4, (200 if self.functions else 2000) // (len(self._axes) + 1))
        allowed = np.vstack([points[inside], self._repair(points[~inside][:most], rng, 12)])
        return allowed if len(allowed) else self.sample(1, rng)

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """`count` allowed points, spread evenly through the region."""
        if not self.constrained:
            return self.space.sample(count, rng)
        found = np.empty((0, self.space.dim))
        if self._share >= MIN_REJECTION_SHARE:
            points = self.space.sample(int((1.5 * count + 6) / self._share), rng)
            found = points[self.contains(points)][:count]
        if len(found) < count:
            starts = self._walkers[rng.integers(len(self._walkers), size=count - len(found))]
            found = np.vstack([found, self._walk(starts, self._walkers, rng, 16 if count <= 64 else 4)])
        return found

    def _find_walkers(self) -> Array:
        """Finds the allowed points from which `sample` starts its random walks. They do not depend on the seed."""
        rng = np.random.default_rng(0)
        points = self.space.sample(2000, rng)
        walkers = points[self.contains(points)]
        self._share = len(walkers) / len(points)
        if self._share >= MIN_REJECTION_SHARE:
            return walkers[:WALKERS]
        count = int(np.clip(8000 // (len(self._axes) + 1), 16, WALKERS))
        for _ in range(3):
            walkers = np.vstack([walkers, self._repair(self.space.sample(count, rng), rng, 60)])
            for _ in range(0 if len(walkers) else 10):  # a boolean constraint gives the repair no gradient
                points = self.space.sample(max(200, 100_000 // (self.space.dim + 1)), rng)
                walkers = np.vstack([walkers, points[self.contains(points)]])
            if len(walkers):
                break
        else:
            names = "; ".join(self.texts + [getattr(f, "__name__", "a function") for f in self.functions])
            raise InputError(
                f"No point of the space was found that meets the constraints ({names:.300}). "
                "Loosen one, or widen the bounds."
            )
        # Repaired points lie on the boundary: a long walk takes them inside.
        walkers = walkers[np.arange(WALKERS) % len(walkers)]
        for _ in range(10 if self.functions else 30):
            walkers = self._walk(walkers, walkers, rng, 10)
        return walkers

    def _walk(self, points: Array, peers: Array, rng: np.random.Generator, steps: int) -> Array:
        """Metropolis steps for the uniform distribution on the region.

        Half of the steps follow the difference of two peers (ter Braak's differential evolution). This adapts to the
        region's shape, preserves linear equalities and, at full length, jumps between disconnected parts. The other
        steps redraw or swap axes.
        """
        points = points.copy()
        count, dim = points.shape
        rows = np.arange(count)
        free = np.setdiff1d(np.arange(dim), self._axes)
        points[:, free] = rng.random((count, len(free)))
        points = np.where(self.contains(snapped := self.space.snap(points))[:, None], snapped, peers[0])
        if not len(self._axes):
            return points
        for step in range(steps):
            moved = points.copy()
            first, second = np.asarray(self._axes[rng.integers(len(self._axes), size=(2, count))])
            if step % 2 == 0:
                a, b = rng.integers(len(peers), size=(2, count))
                length = np.where(rng.random((count, 1)) < 0.3, 1.0, 10 ** rng.uniform(-1.3, 0, (count, 1)))
                moved += length * (peers[a] - peers[b])
            elif step % 4 == 1:
                reach = np.where(self.space.discrete[first], 1.0, 10 ** rng.uniform(-2, 0, count))
                moved[rows, first] = (points[rows, first] + reach * rng.uniform(-0.5, 0.5, count)) % 1.0
            else:
                moved[rows, first], moved[rows, second] = points[rows, second], points[rows, first]
            in_box = ((moved >= 0) & (moved <= 1)).all(axis=1)
            moved = self.space.snap(moved)
            accepted = in_box & self.contains(moved)
            points[accepted] = moved[accepted]
        return points

    def _repair(self, points: Array, rng: np.random.Generator, steps: int) -> Array:
        """Applies Gauss-Newton steps to the violated constraints, and returns the points that become allowed."""
        done = [np.empty((0, self.space.dim))]
        for _ in range(steps if len(self._axes) else 0):
            if not len(points):
                break
            gaps = self.residuals(points)
            inside = (gaps <= 0).all(axis=1)
            done.append(points[inside])
            if inside.all():
                break
            points = self._repair_step(points[~inside], gaps[~inside], rng)
        return np.vstack(done)

    def _repair_step(self, points: Array, gaps: Array, rng: np.random.Generator) -> Array:
        axes, count = self._axes, len(points)
        n = len(axes)
        u = points[:, axes]
        cell = np.array([self.space.spacing(x) for x in points])[:, axes]
        h = np.where(cell > 0, cell * rng.choice([-1.0, 1.0], u.shape), 1e-7)
        h = np.where((u + h > 1) | (u + h < 0), -h, h)
        probes = np.repeat(points[:, None], n, axis=1)
        probes[:, np.arange(n), axes] += h
        shifted = self.residuals(self.space.snap(probes.reshape(-1, self.space.dim))).reshape(count, n, -1)
        jacobian = ((shifted - gaps[:, None]) / h[:, :, None] * (gaps > 0)[:, None]).transpose(0, 2, 1)
        target = np.maximum(gaps, 0.0) * (1 + 1e-9) + 1e-13
        step = -(np.linalg.pinv(jacobian, rcond=1e-10) @ target[:, :, None])[:, :, 0]
        pinned = ((u - cell / 2 <= 1e-12) & (step < 0)) | ((u + cell / 2 >= 1 - 1e-12) & (step > 0))
        step = -(np.linalg.pinv(jacobian * ~pinned[:, None], rcond=1e-10) @ target[:, :, None])[:, :, 0]
        moved = points.copy()
        # Random rounding lets a step smaller than a level move a few of the discrete axes.
        moved[:, axes] += np.clip(step, -0.5, 0.5) + cell * rng.uniform(-0.5, 0.5, u.shape) * (step != 0)
        flat = np.flatnonzero(~step.any(axis=1))
        moved[flat, rng.choice(axes, len(flat))] = rng.random(len(flat))
        return self.space.snap(moved)


def holds(trees: Sequence[Node], names: Iterable[str], space: Space, params: Mapping[str, Any]) -> bool:
    """Whether `params` meets the parsed constraints, which mention `names`."""
    values = {}
    for name in names:
        p = space.parameters[name]
        items = [np.nan] * (p.size or 1) if name not in params else params[name] if p.size else [params[name]]
        values[name] = (p.as_array(items) if isinstance(p, Choice) else np.array(items, dtype=float))[None]
    return not any((residuals(tree, values, 1) > 0).any() for tree in trees)


def _call(function: Callable[[Params], Any], params: Params) -> float:
    try:
        given = function(params)
        answer = np.asarray(given.tolist() if is_array(given) else given)  # a tensor may track gradients
        worst = float((1.0 - 2.0 * answer if answer.dtype == bool else answer + 0.0).max())
    except Exception as error:
        name = getattr(function, "__name__", function)
        raise InputError(
            f"The constraint {name} failed on {params!r:.200} ({type(error).__name__}: {error}). "
            "It must give True, or a number <= 0, where a point is allowed."
        ) from error
    return UNDEFINED if np.isnan(worst) else float(np.clip(worst, -1e100, 1e100))
