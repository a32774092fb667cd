"""Expectation propagation: a normal approximation of the models, given that a point x* is the constrained minimum.

The condition is a product of factors. One for each constraint says that x* meets it. One for each rival point says
that the rival does not beat x*: it is not both lower and feasible. So all depend on the signs of these variables:

    u[m, 0, n]   f(rival n) - f(x*), for the m-th sample of x*
    u[m, k, n]   constraint k at rival n, which is met below zero
    u[m, k, -1]  constraint k at x*. For k = 0 it is f(x*), which no factor reads.

Each factor is replaced by a normal `site` for each of its variables, with a precision and a precision times a mean.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from thalweg.searchers.space.parameters import Array

MAX_SWEEPS, TOLERANCE = 25, 1e-2
DAMPING = 0.5
SURE = 8.0  # z-scores are clipped to this size
LEAST_VARIANCE = 1e-6  # as a share of the variance before conditioning


def unless_all_negative(mean: Array, variance: Array) -> tuple[Array, Array]:
    """The means and variances of independent normal variables, given that not all along axis 1 are below zero."""
    deviation = np.sqrt(variance)
    alpha = np.clip(-mean / deviation, -SURE, SURE)
    log_negative = log_ndtr(alpha)
    log_all = log_negative.sum(axis=1, keepdims=True)
    log_odds = log_all - np.log(-np.expm1(log_all))
    beta = np.exp(log_odds - alpha**2 / 2 - log_negative) / math.sqrt(2 * math.pi)
    return mean + deviation * beta, variance * (1 - beta * (beta - alpha))


class Conditioned(NamedTuple):
    """What the condition does to a variable whose covariances with the standardised u are `r`.

    Its mean rises by r . shift, and its variance falls by r . shrink . r.
    """

    shift: Array
    shrink: Array


def propagate(centre: Array, correlation: Array, counted: Array) -> Conditioned:
    """Fits the sites, all at once in each sweep, for variables u with means `centre` and variances of 1.

    `counted` says for each sample which rivals have a factor.
    """
    precision, pull = np.zeros((2, *centre.shape))
    mean, variance = centre, np.ones(centre.shape)
    conditioned = Conditioned(np.zeros(centre.shape), np.zeros(correlation.shape))
    damping = np.full((len(centre), 1, 1), DAMPING)
    for _ in range(MAX_SWEEPS):
        precision_step, pull_step = _site_steps(mean, variance, precision, pull, counted)
        tried = precision + damping * precision_step, pull + damping * pull_step
        found = _with_sites(centre, correlation, *tried)
        new_mean = centre + (correlation @ found.shift[..., None])[..., 0]
        new_variance = 1 - ((correlation @ found.shrink) * correlation).sum(axis=-1)

        # Sites may have negative precision. A sample whose step leaves no proper distribution takes a shorter one.
        proper = (new_variance > LEAST_VARIANCE) & (new_variance * tried[0] < 1)
        taken = proper.all(axis=(1, 2), keepdims=True)
        change = np.abs(new_mean - mean) + np.abs(new_variance - variance)
        damping = np.where(taken, damping, damping / 2)
        precision, pull = np.where(taken, tried, (precision, pull))
        mean, variance = np.where(taken, (new_mean, new_variance), (mean, variance))
        conditioned = Conditioned(
            np.where(taken, found.shift, conditioned.shift),
            np.where(taken[..., None], found.shrink, conditioned.shrink),
        )
        if change.max() < TOLERANCE:
            break
    return conditioned


def _site_steps(mean: Array, variance: Array, precision: Array, pull: Array, counted: Array) -> tuple[Array, Array]:
    """How each site must change for the approximation to have the moments that its true factor gives."""
    cavity_variance = 1 / (1 / variance - precision)
    cavity_mean = cavity_variance * (mean / variance - pull)
    new_mean, new_variance = cavity_mean.copy(), cavity_variance.copy()
    new_mean[..., :-1], new_variance[..., :-1] = unless_all_negative(cavity_mean[..., :-1], cavity_variance[..., :-1])
    # A constraint is met at x* unless its negation is below zero.
    negated, met_variance = unless_all_negative(-cavity_mean[:, None, 1:, -1], cavity_variance[:, None, 1:, -1])
    new_mean[:, 1:, -1], new_variance[:, 1:, -1] = -negated[:, 0], met_variance[:, 0]

    has_factor = np.pad(counted, [(0, 0), (0, 1)], constant_values=True)[:, None]
    return has_factor * (1 / new_variance - 1 / variance), has_factor * (new_mean / new_variance - mean / variance)


def _with_sites(centre: Array, correlation: Array, precision: Array, pull: Array) -> Conditioned:
    """This form never inverts the correlations, which are singular where rivals lie close together."""
    inverse = np.linalg.inv(np.eye(centre.shape[-1]) + precision[..., None] * correlation)
    return Conditioned((inverse @ (pull - precision * centre)[..., None])[..., 0], inverse * precision[..., None, :])
