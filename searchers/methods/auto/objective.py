"""The GP prior and the output warping that `auto` uses for the objective."""

from __future__ import annotations

import functools

import numpy as np

from thalweg.searchers.history import History
from thalweg.searchers.models.gaussian_process import GaussianProcess, Prior, refit, standardise
from thalweg.searchers.models.warping import Warp
from thalweg.searchers.space.parameters import Array

# Variances, as fractions of the variance of the warped values:
EXPECTED_NOISE = 1e-3  # the prior's centre when no noise was declared
NOISY_REFIT_VARIANCE = 0.1  # the starting value in `refit_assuming_noise`
STOPPED_VARIANCE = 1.0  # of a stopped trial without a forecast; large, so that its neighbours outweigh it
NOISY_REFIT_STEPS = 5


@functools.cache
def objective_prior(dim: int, noisy: bool) -> Prior:
    prior = Prior.for_objective(dim, noisy)
    return prior if noisy else prior.with_noise(EXPECTED_NOISE)


def warped_results(history: History, rows: Array, offset: float) -> tuple[Array, Array]:
    """Returns the warped, standardised values of `rows` and their known noise variances."""
    values = history.filled(rows)
    warp = Warp(values, offset)
    warped, slopes = warp.with_slope(values)
    y, _, spread = standardise(warped)
    deviations = history.error[rows] / 2 * slopes / spread
    complete = history.complete[rows]
    if complete.any():  # until a trial completes, the values of stopped trials are the only data
        deviations[~complete] = np.sqrt(STOPPED_VARIANCE)
    if places := [place for place in np.flatnonzero(~complete) if rows[place] in history.forecasts]:
        low, _, high = np.array([history.forecasts[row] for row in rows[places]]).T
        deviations[places] = np.abs(warp(high) - warp(low)) / 2 / spread
    return y, np.minimum(deviations, 1e3) ** 2


def refit_assuming_noise(process: GaussianProcess, prior: Prior) -> GaussianProcess:
    """Refits from a high noise variance, and returns the more probable of that fit and `process`.

    A fit that explains noise by short length scales is stuck: while the noise variance is tiny, the likelihood's
    gradient with respect to its logarithm is almost zero.
    """
    rival = refit(process.at(prior.with_noise(NOISY_REFIT_VARIANCE).centre), prior, NOISY_REFIT_STEPS)
    return max(process, rival, key=prior.log_posterior)
