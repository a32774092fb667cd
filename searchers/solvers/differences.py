"""A gradient for an acquisition that has no formula for one."""

import numpy as np

from thalweg.searchers.space.parameters import Array

STEP = 1e-6


class Differenced:
    """The base of a `Term` whose gradient comes from forward differences, all in one call."""

    def __call__(self, x: Array) -> Array:
        raise NotImplementedError

    def with_gradient(self, x: Array) -> tuple[Array, Array]:
        count, width = x.shape
        steps = STEP * np.eye(width + 1, width, k=-1)
        values = self((x[:, None] + steps).reshape(-1, width)).reshape(count, width + 1)
        return values[:, 0], (values[:, 1:] - values[:, :1]) / STEP
