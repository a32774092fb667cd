"""The Nelder-Mead simplex (zero-order-notes), with the outside contraction that the notes leave out."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from thalweg.errors import InputError
from thalweg.searchers.script import Script, ScriptedSearcher
from thalweg.searchers.space.parameters import Array


class NelderMead(ScriptedSearcher):
    """Moves a simplex downhill by reflecting, expanding and contracting it.

    `reflection`, `expansion`, `contraction` and `shrinkage` are the notes' alpha, gamma, beta and sigma. The first
    simplex reaches `step` of each range from the start, unless `simplex` lists its points. It restarts when the simplex
    is narrower than `tolerance`. Points are clipped to the bounds, as in SciPy.
    """

    handles = frozenset({"measured constraints"})
    patience = 30

    def __init__(
        self,
        space: Any,
        *,
        reflection: float = 1.0,
        expansion: float = 2.0,
        contraction: float = 0.5,
        shrinkage: float = 0.5,
        step: float = 0.25,
        tolerance: float = 1e-8,
        simplex: Sequence[Mapping[str, Any]] | None = None,
        **common: Any,
    ) -> None:
        super().__init__(space, **common)
        for name, value, low, high in (
            ("reflection", reflection, 0, math.inf),
            ("expansion", expansion, 1, math.inf),
            ("contraction", contraction, 0, 1),
            ("shrinkage", shrinkage, 0, 1),
        ):
            if not low < value < high:
                allowed = f"between {low} and {high}" if high < math.inf else f"a finite number above {low}"
                raise InputError(f"{name} must be {allowed}, not {value}.")
        if not 0 < step <= 0.5:
            raise InputError(f"step must be above 0 and at most 0.5, not {step}.")
        if simplex is not None and len(simplex) != self.space.dim + 1:
            raise InputError(f"The simplex has {len(simplex)} points, and needs {self.space.dim + 1}.")
        self._reflection, self._expansion = reflection, expansion
        self._contraction, self._shrinkage = contraction, shrinkage
        self._step, self._tolerance = step, tolerance
        self._given = [self.space.encode(self.space.complete(params)) for params in simplex or ()]

    def _first_simplex(self, start: Array, rng: np.random.Generator) -> Array:
        if self._given and not self._restarts:
            return np.array(self._given)
        if self.region.constrained:  # steps along the axes could all be forbidden
            return np.vstack([start, self.region.sample(self.space.dim, rng)])
        steps = np.maximum(self._step, self.space.spacing(start))
        return np.vstack([start, start + np.diag(np.where(start + steps <= 1, steps, -steps))])

    def _script(self, start: Array, rng: np.random.Generator) -> Script:
        simplex = self._first_simplex(start, rng)
        values = yield simplex
        while True:
            order = sorted(range(len(values)), key=values.__getitem__)
            simplex, values = simplex[order], [values[k] for k in order]
            if np.abs(simplex - simplex[0]).max() < self._tolerance:
                return
            centroid = simplex[:-1].sum(axis=0) / (len(simplex) - 1)
            away = centroid - simplex[-1]
            point = _clipped(centroid + self._reflection * away)
            (value,) = yield [point]
            if value < values[0]:
                expanded = _clipped(centroid + self._reflection * self._expansion * away)
                (further,) = yield [expanded]
                if further < value:
                    point, value = expanded, further
            elif value >= values[-2]:
                outside, reflected = value < values[-1], value
                point = _clipped(centroid + self._contraction * (self._reflection if outside else -1) * away)
                (value,) = yield [point]
                if not (value <= reflected if outside else value < values[-1]):
                    simplex[1:] = simplex[0] + self._shrinkage * (simplex[1:] - simplex[0])
                    values[1:] = yield simplex[1:]
                    continue
            simplex[-1], values[-1] = point, value


def _clipped(x: Array) -> Array:
    return np.minimum(np.maximum(x, 0.0), 1.0)
