"""Radial basis functions: cubic interpolation (HORD, BOOM) and multiquadric regression (ProSRS)."""

from __future__ import annotations

import numpy as np

from thalweg.searchers.parameters import Array

PENALTIES = np.logspace(-7, 4, 12)


def distances(a: Array, b: Array) -> Array:
    """Euclidean distances between rows, by one matrix product."""
    origin = b.mean(axis=0)
    a, b = a - origin, b - origin
    squares = a @ (-2.0 * b.T)
    squares += (a * a).sum(axis=1)[:, None]
    squares += (b * b).sum(axis=1)
    return np.sqrt(np.maximum(squares, 0.0, out=squares), out=squares)


class CubicInterpolant:
    """sum_i c_i |x - x_i|^3 plus a linear tail."""

    def __init__(self, x: Array, y: Array) -> None:
        self.x = x
        count, dim = x.shape
        tail = np.column_stack([np.ones(count), x])
        # The small diagonals keep it solvable when points repeat or lie in a plane.
        system = np.block([[distances(x, x) ** 3 + 1e-9 * np.eye(count), tail], [tail.T, -1e-10 * np.eye(dim + 1)]])
        solution = np.linalg.solve(system, np.append(y, np.zeros(dim + 1)))
        self._weights, self._tail = solution[:count], solution[count:]

    def __call__(self, points: Array, r: Array | None = None) -> Array:
        """The values at `points`, whose distances `r` to the data may be given."""
        r = distances(points, self.x) if r is None else r
        return (r * r * r) @ self._weights + self._tail[0] + points @ self._tail[1:]


class MultiquadricRegression:
    """Weighted ridge regression on values scaled to [0, 1] (prosrs-paper eqs. 5 and 6).

    The penalty has the least leave-one-out error. The authors use five folds; this needs one decomposition.
    """

    def __init__(self, x: Array, y: Array, gamma: float) -> None:
        extent = np.ptp(x, axis=0)
        varied = max(int((extent > 0).sum()), 1)
        # Dividing by these scales the data to the unit cube and then by the shape parameter epsilon.
        self._unit = np.where(extent > 0, extent, 1.0) * len(x) ** (-1 / varied)
        self._centres = x
        y = (y - y.min()) / (np.ptp(y) or 1.0)
        root_weight = np.exp(0.5 * gamma * y)
        design = self._basis(x) * root_weight[:, None]
        squares, left = np.linalg.eigh(design @ design.T)
        # In the dual form the leave-one-out residual of point i is a_i / (K + lambda I)^-1_ii.
        shrink = 1 / (np.maximum(squares, 0.0)[:, None] + PENALTIES + 1e-15 * squares[-1])
        duals = left @ (shrink * ((root_weight * y) @ left)[:, None])
        errors = duals / (left**2 @ shrink) / root_weight[:, None]
        best = int((errors**2).sum(axis=0).argmin())
        self.penalty = float(PENALTIES[best])
        self.coefficients = duals[:, best] @ design

    def _basis(self, points: Array) -> Array:
        r = distances(points / self._unit, self._centres / self._unit)
        r *= r
        r += 1.0
        return np.sqrt(r, out=r)

    def __call__(self, points: Array) -> Array:
        return self._basis(points) @ self.coefficients
