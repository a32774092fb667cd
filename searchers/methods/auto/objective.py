"""The GP prior and the output warping that `auto` uses for the objective."""

import functools

import numpy as np

from thalweg.searchers.bayesian import FIRST_STEPS
from thalweg.searchers.history import History
from thalweg.searchers.methods.auto.settings import AutoSettings
from thalweg.searchers.models.gaussian_process import GaussianProcess, Prior, refit, standardise
from thalweg.searchers.models.warping import Warp
from thalweg.searchers.space.parameters import Array


@functools.cache
def objective_prior(dim: int, noisy: bool, expected_noise: float) -> Prior:
    prior = Prior.for_objective(dim, noisy)
    return prior if noisy else prior.with_noise(expected_noise)


def warped_results(history: History, rows: Array, offset: float, settings: AutoSettings) -> tuple[Array, Array]:
    """Returns the warped, standardised values of `rows` and their known noise variances."""
    values = history.filled(rows)
    warp = Warp(values, offset)
    warped, slopes = warp.with_slope(values)
    y, _, spread = standardise(warped)
    deviations = history.error[rows] / 2 * slopes / spread
    complete = history.complete[rows]
    if complete.any():  # until a trial completes, the values of stopped trials are the only data
        deviations[~complete] = np.sqrt(settings.stopped_variance)
    if places := [place for place in np.flatnonzero(~complete) if rows[place] in history.forecasts]:
        low, _, high = np.array([history.forecasts[row] for row in rows[places]]).T
        deviations[places] = np.abs(warp(high) - warp(low)) / 2 / spread
    return y, np.minimum(deviations, 1e3) ** 2


def refit_assuming_noise(process: GaussianProcess, prior: Prior, settings: AutoSettings) -> GaussianProcess:
    """Refits from plainly evident noise, and returns the more probable of that fit and `process`.

    A fit that explains noise by short length scales is stuck: while the noise variance is tiny, the likelihood's
    gradient with respect to its logarithm is almost zero.
    """
    rival = refit(process.at(prior.with_noise(5 * settings.evident_noise).centre), prior, FIRST_STEPS)
    return max(process, rival, key=prior.log_posterior)
