"""The augmented Lagrangian with slack variables, L = f + lambda . (c + s) + |c + s|^2 / (2 rho).

f       the objective, a value a point
c       the constraints, met at <= 0: a row a point and a column a constraint
s       the slacks, s >= 0, which turn each constraint into the equality c + s = 0
lambda  the `multipliers`
rho     the `penalty`; the smaller it is, the more a violation costs
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from thalweg.searchers.methods.slack.improvement import log_improvement
from thalweg.searchers.models.gaussian_process import GaussianProcess
from thalweg.searchers.solvers.differences import Differenced
from thalweg.searchers.space.parameters import Array

LEAST_PENALTY = 1e-6  # for standardised values; a long run of infeasible results would halve rho to nothing


class Lagrangian(NamedTuple):
    multipliers: Array
    penalty: float

    def slacks(self, c: Array) -> Array:
        """Those that make L least."""
        return np.maximum(-self.multipliers * self.penalty - c, 0.0)

    def __call__(self, f: Array, c: Array) -> Array:
        residuals = c + self.slacks(c)
        return f + residuals @ self.multipliers + (residuals**2).sum(axis=1) / (2 * self.penalty)

    def updated(self, f: Array, c: Array) -> Lagrangian:
        """One step of the outer loop, from the result at which L is least."""
        at_least = c[self(f, c).argmin()]
        multipliers = self.multipliers + (at_least + self.slacks(at_least)) / self.penalty
        feasible = (at_least <= 0).all()
        return Lagrangian(multipliers, self.penalty if feasible else max(self.penalty / 2, LEAST_PENALTY))


def first_lagrangian(c: Array) -> Lagrangian:
    """No multipliers, and a penalty at which the least violation costs one deviation of the objective.

    The paper has it cost the size of the best value, which changes when a constant is added to the objective.
    """
    violations = (np.maximum(c, 0.0) ** 2).sum(axis=1)
    broken = violations[violations > 0]
    penalty = max(float(broken.min()) / 2, LEAST_PENALTY) if len(broken) else 1.0
    return Lagrangian(np.zeros(c.shape[1]), penalty)


def lagrangian_after(f: Array, c: Array, design: int) -> Lagrangian:
    """The outer loop over results in the order that they came: a step for each one after the first `design`."""
    lagrangian = first_lagrangian(c[:design])
    for count in range(design + 1, len(f) + 1):
        lagrangian = lagrangian.updated(f[:count], c[:count])
    return lagrangian


def predicted_constraints(constraints: Sequence[tuple[GaussianProcess, float]], x: Array) -> Array:
    return np.reshape([model.predict_mean(x) - limit for model, limit in constraints], (-1, len(x))).T


class LagrangianImprovement(Differenced):
    """The log expected improvement of L over `best`, with the optimal slacks for the constraints' predicted means."""

    def __init__(
        self,
        lagrangian: Lagrangian,
        objective: GaussianProcess,
        constraints: Sequence[tuple[GaussianProcess, float]],
        best: float,
    ) -> None:
        self.lagrangian, self.objective, self.constraints, self.best = lagrangian, objective, constraints, best

    def __call__(self, x: Array) -> Array:
        multipliers, penalty = self.lagrangian
        mean, deviation = self.objective.predict(x)
        c, spread = np.empty((2, len(x), len(self.constraints)))
        for k, (model, limit) in enumerate(self.constraints):
            predicted, spread[:, k] = model.predict(x)
            c[:, k] = predicted - limit
        # Completing the square: L = f - rho |lambda|^2 / 2 + |c + s + rho lambda|^2 / (2 rho).
        offset = penalty * (multipliers @ multipliers) / 2
        centres = (c + self.lagrangian.slacks(c) + penalty * multipliers) / np.sqrt(2 * penalty)
        return log_improvement(self.best, mean - offset, deviation**2, centres.T, spread.T**2 / (2 * penalty))
