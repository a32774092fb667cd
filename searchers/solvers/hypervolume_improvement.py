"""Expected hypervolume improvement (Emmerich et al., 2006), exact for a separate Gaussian process an objective.

With psi(t) = E max(t - Y, 0), a result Y is expected to cover psi(high) - psi(low) of a box's side. The objectives are
independent, so the sides multiply, and the boxes that the front leaves open add up.
"""

from collections.abc import Sequence

import numpy as np

from thalweg.searchers.models.gaussian_process import GaussianProcess
from thalweg.searchers.solvers.acquisition import log_expected_improvement
from thalweg.searchers.solvers.fronts import open_boxes
from thalweg.searchers.space.parameters import Array

_TINY = 1e-300


class _Sides:
    """The boxes' sides along one objective. Many share their ends, so psi is needed at a few places only."""

    def __init__(self, low: Array, high: Array) -> None:
        ends, places = np.unique(np.concatenate([[-np.inf], low, high]), return_inverse=True)
        self._rule = log_expected_improvement(ends[1:])
        self._low, self._high = np.split(places[1:], 2)

    def _across(self, at_ends: Array) -> Array:
        at_ends = np.pad(at_ends, ((0, 0), (1, 0)))  # psi and its derivatives are 0 at minus infinity
        return at_ends[:, self._high] - at_ends[:, self._low]

    def covered(self, mean: Array, deviation: Array) -> Array:
        """A row for each candidate and a column for each box."""
        return self._across(np.exp(self._rule(mean[:, None], deviation[:, None])[0]))

    def covered_with_derivatives(self, mean: Array, deviation: Array) -> tuple[Array, Array, Array]:
        """`covered`, and its derivatives by the mean and by the deviation."""
        log_psi, by_mean, by_deviation = self._rule(mean[:, None], deviation[:, None])
        psi = np.exp(log_psi)
        return self._across(psi), self._across(psi * by_mean), self._across(psi * by_deviation)


class HypervolumeImprovement:
    """The logarithm of the expected improvement, as a term of an acquisition.

    `floors` are values that the objectives are known not to pass. A result predicted below one counts as on it.
    """

    def __init__(
        self, processes: Sequence[GaussianProcess], front: Array, reference: Array, floors: Array | float = -np.inf
    ) -> None:
        low, high = open_boxes(front, reference)
        low = np.minimum(np.maximum(low, floors), high)
        self._processes = processes
        self._sides = [_Sides(*ends) for ends in zip(low.T, high.T, strict=True)]

    def __call__(self, x: Array) -> Array:
        volumes: Array = np.ones(1)
        for process, sides in zip(self._processes, self._sides, strict=True):
            volumes = volumes * sides.covered(*process.predict(x))
        return np.log(np.maximum(volumes.sum(axis=1), _TINY))

    def with_gradient(self, x: Array) -> tuple[Array, Array]:
        predictions = [process.predict_with_gradients(x) for process in self._processes]
        parts = [sides.covered_with_derivatives(*p[:2]) for sides, p in zip(self._sides, predictions, strict=True)]
        covered = np.array([part[0] for part in parts])
        improvement = np.maximum(covered.prod(axis=0).sum(axis=1), _TINY)
        gradient = np.zeros(x.shape)
        for objective, (_, by_mean, by_deviation) in enumerate(parts):
            other_sides = np.delete(covered, objective, axis=0).prod(axis=0)
            _, _, mean_slope, deviation_slope = predictions[objective]
            gradient += (other_sides * by_mean).sum(axis=1)[:, None] * mean_slope
            gradient += (other_sides * by_deviation).sum(axis=1)[:, None] * deviation_slope
        return np.log(improvement), gradient / improvement[:, None]
