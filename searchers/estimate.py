"""Estimates the best feasible trial of a search whose objective or measured constraints are noisy."""

import numpy as np

from thalweg.searchers.history import History
from thalweg.searchers.models.gaussian_process import GaussianProcess, Prior, refit, standardise
from thalweg.searchers.models.warping import tame_constraint
from thalweg.searchers.space import Space
from thalweg.searchers.space.parameters import Array

MAX_POINTS = 300
MAX_AXES = 200  # with more axes, `MAX_POINTS` points are too sparse for a GP
LEADERS, NEIGHBOURS = 5, 2
NEWTON_STEPS = 15
RESIDUAL_SHARE = 0.3
CONFIDENT = 1.645  # standard deviations inside a constraint, for a probability of 95 %
# Undeclared noise is accepted only if its fitted std is at least this fraction of the values' std.
LEAST_NOISE = 0.05


def best_estimate(space: Space, history: History, declared: bool = True) -> int:
    """Returns the row of the feasible trial with the lowest GP mean + std.

    Only trials that meet their measured constraints with 95 % probability are considered or, if there is none, the one
    most likely to meet them. `declared` says whether the values are known to be noisy.
    """
    rows = np.flatnonzero(history.complete)
    eligible = np.zeros(len(history), dtype=bool)
    eligible[rows] = [history.trials[row].number >= 0 and history.trials[row].feasible for row in rows]
    ranked = history.ranked(np.flatnonzero(eligible))
    enough = len(rows) >= (3 if declared else 2 * space.dim + 3) and len(ranked) > 1
    if not enough or not 0 < space.dim <= MAX_AXES or (space.permutations and not declared):
        return int(ranked[0])
    rows = _nearest(history, rows, ranked[:LEADERS])
    x = space.features(history.x[rows])
    margins = np.where(eligible[rows], _margins(space, x, history.constraint_values(rows), declared), -np.inf)
    safe = eligible[rows] & (margins >= min(CONFIDENT, margins.max()))
    if not safe.any():
        return int(ranked[0])
    lowest = int(np.where(safe, history.y[rows], np.inf).argmin())
    process = _objective(space, x, history.y[rows], history.error[rows])
    if not declared and not _shows_noise(process, lowest):
        return int(rows[lowest])
    return int(rows[np.where(safe, _upper_bounds(process), np.inf).argmin()])


def _nearest(history: History, rows: Array, leaders: Array) -> Array:
    """Selects the rows to model by distance from `leaders`. Selecting by value would favour lucky results."""
    distances = [np.linalg.norm(history.x[rows] - history.x[leader], axis=1) for leader in leaders]
    return rows[np.argsort(np.min(distances, axis=0), kind="stable")[:MAX_POINTS]]


def _fitted(space: Space, x: Array, y: Array, known: Array | float = 0.0) -> GaussianProcess:
    prior = Prior.default(space.dim, noisy=True)
    return refit(GaussianProcess(x, y, prior.centre, space.feature_axes, known), prior, NEWTON_STEPS)


def _objective(space: Space, x: Array, values: Array, errors: Array) -> GaussianProcess:
    # Far outliers would set the scale and hide the differences among the good points.
    median = np.median(values)
    fence = median + 3 * (median - values.min()) + 3 * np.median(errors)
    y, _, spread = standardise(np.minimum(values, fence) if fence > values.min() else values)
    return _fitted(space, x, y, np.minimum(errors / 2 / spread, 1e3) ** 2)


def _shows_noise(process: GaussianProcess, place: int) -> bool:
    """Whether the value at index `place` appears noisy, judged without a repeated trial.

    A GP also fits a high noise level to a rough, noise-free function, but there the nearest neighbours agree.
    """
    deviation = np.sqrt(process.noise)
    distances = np.linalg.norm((process.x - process.x[place]) / process.lengths[process.axes], axis=1)
    neighbours = np.argsort(distances, kind="stable")[: NEIGHBOURS + 1]
    disagreement = np.abs(process.y[neighbours] - process.y[place]).sum() / NEIGHBOURS
    return bool(min(deviation, disagreement) > LEAST_NOISE and disagreement > deviation / 2)


def _upper_bounds(process: GaussianProcess) -> Array:
    """Each point's estimated value plus one standard deviation."""
    mean, deviation = process.predict(process.x)
    # The fitted noise may be fine structure, so keep part of each residual. Reported errors determine how much.
    share = np.where(process.known > 0, process.noise / (process.noise + process.known), RESIDUAL_SHARE)
    return np.asarray(mean + share * (process.y - mean) + deviation)


def _margins(space: Space, x: Array, constraints: Array, declared: bool) -> Array:
    """Each point's margin on its tightest constraint, in posterior standard deviations."""
    margins = np.full(len(x), np.inf)
    for values in constraints.T:
        if len(np.unique(values)) <= 2:  # a binary constraint has no margin
            continue
        y, limit = tame_constraint(values)
        process = _fitted(space, x, y)
        if declared or _shows_noise(process, int(np.abs(values).argmin())):
            mean, deviation = process.predict(x)
            margins = np.minimum(margins, (limit - mean) / deviation)
    return margins
