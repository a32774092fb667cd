"""Output warping, which keeps a few very bad results from hiding the differences among the good ones.

height  a value's distance above the lowest, in units of the median's
offset  the shift in ln(height + offset): the smaller it is, the more the lowest values are spread out
knee    the upper quartile of these logarithms, beyond which they are flattened by a second logarithm
"""

import numpy as np

from thalweg.searchers.models.gaussian_process import GaussianProcess, standardise
from thalweg.searchers.space.parameters import Array

OFFSETS = np.array([1e3, 3.0, 1.0, 0.3, 0.1, 0.03, 0.01])  # the first leaves values below the knee as they are
KNEE = 0.75
BEND = 0.3  # the flattening sets in over this share of the way from the lowest value to the knee
HIGHEST = 1e30  # of heights


class Warp:
    """An increasing map fitted to `values`. Given an array of offsets, its results have a column for each.

    A diverged training's loss shows that a region is bad, but its magnitude carries no information. Unwarped, one such
    value accounts for all of a model's variance, and makes every length scale short.
    """

    def __init__(self, values: Array, offset: Array | float) -> None:
        self._offset = offset
        self._lowest = values.min()
        above = np.sort(values) - self._lowest
        median = (above[len(above) // 2] + above[(len(above) - 1) // 2]) / 2
        self._unit = float(median or above[-1] or 1.0)
        knee = min(above[int(np.ceil(KNEE * (len(above) - 1)))] or self._unit, HIGHEST * self._unit) / self._unit
        self._knee = np.log(knee + offset)
        self._bend = BEND * np.log1p(knee / offset)

    def _heights(self, values: Array) -> Array:
        heights = np.clip(values - self._lowest, -HIGHEST * self._unit, HIGHEST * self._unit) / self._unit
        return heights[:, None] if np.ndim(self._offset) else heights

    def with_slope(self, values: Array) -> tuple[Array, Array]:
        """The warped values and their derivatives. Below the lowest fitted value the map goes on straight."""
        heights = self._heights(values)
        shifted = np.maximum(heights, 0.0) + self._offset
        logarithm = np.log(shifted) + np.minimum(heights, 0.0) / self._offset
        excess = np.maximum(logarithm - self._knee, 0.0) / self._bend
        warped = np.minimum(logarithm, self._knee) + self._bend * np.log1p(excess)
        return warped, 1 / (shifted * (1 + excess)) / self._unit

    def __call__(self, values: Array) -> Array:
        return self.with_slope(values)[0]


def warp_likelihood(process: GaussianProcess, values: Array, offsets: Array) -> Array:
    """The log likelihood of the raw values for each offset, at the best signal variance and up to a constant.

    The lowest point's slope is replaced by the median one. It grows without bound as the offset shrinks,
    whatever the data.
    """
    warped, slopes = Warp(values, offsets).with_slope(values)
    jacobian = np.log(offsets / (1 + offsets)) + np.log(slopes).sum(axis=0)
    return np.asarray(jacobian - 0.5 * len(values) * np.log(process.misfits(warped) + 1e-300))


def tame_constraint(values: Array) -> tuple[Array, float]:
    """A measured constraint's values, standardised for a model, and where their limit of 0 then lies.

    Like SCBO's sign(c) ln(1 + |c|), this keeps the boundary and compresses large values, but in any unit.
    """
    scale = float(np.median(np.abs(values))) or 1.0
    y, centre, spread = standardise(np.arcsinh(values / scale / 2))
    return y, -centre / spread
