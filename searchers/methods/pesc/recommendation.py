"""PESC's answer: the point with the lowest predicted value among those that very probably meet each constraint."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtri

from thalweg.searchers.models.gaussian_process import GaussianProcess
from thalweg.searchers.space import Space
from thalweg.searchers.space.parameters import Array

CONFIDENCE = 0.975
DEVIATIONS = float(ndtri(CONFIDENCE))
MAX_STEPS = 20
SOLVER_TOLERANCE = 1e-6


def best_first(objective: GaussianProcess, constraints: Sequence[tuple[GaussianProcess, float]], x: Array) -> Array:
    """Sorts the indices of `x`: confidently feasible points by predicted value, then the rest by their risk."""
    shortfall = np.zeros(len(x))
    for model, limit in constraints:
        mean, deviation = model.predict(x)
        shortfall += np.maximum((mean - limit - SOLVER_TOLERANCE) / deviation + DEVIATIONS, 0.0)
    return np.lexsort((objective.predict_mean(x), shortfall))


def polished(
    objective: GaussianProcess, constraints: Sequence[tuple[GaussianProcess, float]], space: Space, point: Array
) -> Array:
    """`point` after SLSQP's steps along its continuous axes."""
    axes = np.flatnonzero(~space.discrete & space.active_axes(point))
    if not len(axes):
        return point
    columns = np.searchsorted(space.feature_axes, axes)
    features = space.features(point[None]).copy()

    def bound(z: Array, model: GaussianProcess, deviations: float) -> tuple[float, Array]:
        features[0, columns] = z
        mean, deviation, mean_slope, deviation_slope = model.predict_with_gradients(features)
        return (mean + deviations * deviation)[0], (mean_slope + deviations * deviation_slope)[0, columns]

    safe = {
        "type": "ineq",
        "fun": lambda z: np.array([limit - bound(z, model, DEVIATIONS)[0] for model, limit in constraints]),
        "jac": lambda z: np.array([-bound(z, model, DEVIATIONS)[1] for model, _ in constraints]),
    }
    found = minimize(
        bound,
        point[axes],
        args=(objective, 0.0),
        method="SLSQP",
        jac=True,
        bounds=[(0.0, 1.0)] * len(axes),
        constraints=[safe] if constraints else [],
        options={"maxiter": MAX_STEPS, "ftol": SOLVER_TOLERANCE},
    )
    moved = point.copy()
    moved[axes] = np.where(np.isfinite(found.x), found.x, point[axes])
    return moved
