"""Radial basis functions: cubic interpolation (HORD, BOOM) and multiquadric regression (ProSRS)."""

import numpy as np

from thalweg.searchers.space.parameters import Array

PENALTIES = np.logspace(-7, 4, 12)
FOLDS = 5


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

    The penalty is the one with the least error in five-fold cross-validation.
    """

    def __init__(self, x: Array, y: Array, gamma: float) -> None:
        extent = np.ptp(x, axis=0)
        self._extent, self._varied = np.where(extent > 0, extent, 1.0), max(int((extent > 0).sum()), 1)
        self._centres = x / self._extent
        y = (y - y.min()) / (np.ptp(y) or 1.0)
        weights, r = np.exp(gamma * y), distances(self._centres, self._centres)
        errors = np.zeros(len(PENALTIES))
        for fold in range(min(FOLDS, len(x)) if len(x) > 1 else 0):
            out = np.arange(len(x)) % FOLDS == fold
            basis = self._basis(r[:, ~out])
            predicted = basis[out] @ _ridge(basis[~out], y[~out], weights[~out], PENALTIES)
            errors += ((predicted - y[out, None]) ** 2).sum(axis=0)
        self.penalty = float(PENALTIES[errors.argmin()])
        self._coefficients = _ridge(self._basis(r), y, weights, np.array([self.penalty]))[:, 0]

    def _basis(self, r: Array) -> Array:
        """sqrt(1 + (r / epsilon)^2), where epsilon is the mean spacing of the centres. Overwrites r."""
        r *= r
        r *= r.shape[1] ** (2 / self._varied)
        r += 1.0
        return np.sqrt(r, out=r)

    def __call__(self, points: Array) -> Array:
        return self._basis(distances(points / self._extent, self._centres)) @ self._coefficients


def _ridge(basis: Array, y: Array, weights: Array, penalties: Array) -> Array:
    """The coefficients under each penalty, a column each, from one decomposition."""
    weighted = basis.T * weights
    squares, directions = np.linalg.eigh(weighted @ basis)
    denominators = np.maximum(squares, 0.0)[:, None] + penalties + 1e-15 * squares[-1]
    return directions @ ((weighted @ y @ directions)[:, None] / denominators)
