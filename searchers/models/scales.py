"""The scale on which one of several objectives is modelled, and traded against the others.

Sizes and times are products of parameters, so their logarithms are easier to model, and a halving counts the same
anywhere. The logarithmic or the linear scale is chosen by the likelihood of a Gaussian process.
"""

import numpy as np

from thalweg.searchers.models.gaussian_process import GaussianProcess, standardise
from thalweg.searchers.space.parameters import Array

# A value below this fraction of the median is zero up to rounding, and its logarithm would dominate all others.
NEAR_ZERO = 1e-6
# Values beyond this multiple of the distance from the best value to the upper quartile are compressed by a logarithm.
FENCE = 2.0


class Scale:
    """An increasing map under which `values` have mean 0 and deviation 1. Diverged results are compressed."""

    def __init__(self, values: Array, logarithmic: bool) -> None:
        self.logarithmic = logarithmic and _has_logarithm(values)
        self._side = float(np.sign(values[0]))  # a maximised objective's values are negative
        curved = self._curved(values)
        self._unit = float(np.quantile(curved, 0.75) - curved.min()) or np.inf
        self._fence = curved.min() + FENCE * self._unit
        _, self._centre, self._spread = standardise(self._fenced(curved))

    def _curved(self, values: Array) -> Array:
        return self._side * np.log(np.maximum(self._side * values, 1e-300)) if self.logarithmic else values

    def _excess(self, curved: Array) -> Array:
        return np.maximum(curved - self._fence, 0) / self._unit

    def _fenced(self, curved: Array) -> Array:
        if np.isinf(self._unit):
            return curved
        return np.minimum(curved, self._fence) + self._unit * np.log1p(self._excess(curved))

    def __call__(self, values: Array) -> Array:
        return (self._fenced(self._curved(values)) - self._centre) / self._spread

    def log_slope(self, values: Array) -> Array:
        of_curve = -np.log(np.abs(values)) if self.logarithmic else 0.0
        return of_curve - np.log1p(self._excess(self._curved(values))) - np.log(self._spread)


def _has_logarithm(values: Array) -> bool:
    sizes = np.abs(values)
    return bool(((values > 0).all() or (values < 0).all()) and sizes.min() > NEAR_ZERO * np.median(sizes))


def likeliest_scale(process: GaussianProcess, values: Array) -> Scale:
    """The scale that makes `values` most probable under the kernel of `process`, at the best signal variance."""
    scales = [Scale(values, logarithmic=True), Scale(values, logarithmic=False)]
    misfits = process.misfits(np.column_stack([scale(values) for scale in scales]))
    jacobians = np.array([scale.log_slope(values).sum() for scale in scales])
    return scales[int(np.argmax(jacobians - 0.5 * len(values) * np.log(misfits + 1e-300)))]
