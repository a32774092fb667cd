"""Quadratic models of least Frobenius norm, and their Lagrange polynomials (snowpac-thesis 2.3 and 2.4)."""

from typing import NamedTuple

import numpy as np

from thalweg.searchers.space.parameters import Array


class Quadratic(NamedTuple):
    """m(s) = c + g's + s'Hs/2 (eq. 2.7)."""

    c: float
    g: Array
    h: Array

    def __call__(self, s: Array) -> Array:
        return self.c + s @ self.g + 0.5 * ((s @ self.h) * s).sum(axis=-1)

    def gradient(self, s: Array) -> Array:
        return self.g + self.h @ s


class Interpolation:
    """Solves eq. 2.8 on `nodes`, which are centred and scaled to the trust region.

    The Hessian is sum_j lambda_j y_j y_j', where [A X; X' 0] [lambda; c, g] = [f; 0], A_ij = (y_i'y_j)^2 / 2
    and X = [1, Y]. A node's `slack` is the variance by which the model may miss it; with none it is interpolated.
    """

    def __init__(self, nodes: Array, slack: Array | float = 0.0) -> None:
        self.nodes = nodes
        count, dim = nodes.shape
        system = np.zeros((count + dim + 1, count + dim + 1))
        system[:count] = self._basis(nodes)
        system[count:, :count] = system[:count, count:].T
        # Both additions only matter when nodes are dependent, as rounded integers often are.
        diagonal = np.append(1e-12 * (1 + system.diagonal()[:count]) + slack, np.full(dim + 1, -1e-11))
        try:
            self._weights = np.linalg.solve(system + np.diag(diagonal), np.eye(len(system), count))
        except np.linalg.LinAlgError:
            self._weights = np.linalg.pinv(system)[:, :count]

    def _basis(self, points: Array) -> Array:
        return np.column_stack([0.5 * (points @ self.nodes.T) ** 2, np.ones(len(points)), points])

    def model(self, values: Array) -> Quadratic:
        count = len(self.nodes)
        solution = self._weights @ values
        return Quadratic(float(solution[count]), solution[count + 1 :], (self.nodes.T * solution[:count]) @ self.nodes)

    def lagrange(self, points: Array) -> Array:
        """l_i(x), with a row for each point and a column for each node."""
        return self._basis(points) @ self._weights

    def lagrange_gradients(self) -> Array:
        """The gradient of each l_i at the centre, a row a node."""
        return self._weights[len(self.nodes) + 1 :].T
