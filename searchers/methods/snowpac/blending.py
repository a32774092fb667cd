"""Noise reduction by a Gaussian process (snowpac-thesis 3.2.2)."""

import numpy as np

from thalweg.searchers.models.gaussian_process import GaussianProcess, Prior, fit, standardise
from thalweg.searchers.space.parameters import Array


def blend(x: Array, raw: Array, error: Array, theta: Array | None, refit: bool) -> tuple[Array, Array, Array]:
    """Blended values and errors (eq. 3.12), and the hyperparameters used.

    The weight is exp(-2 sigma) as in the authors' code, where eq. 3.13 has exp(-sigma), and sigma is taken on
    standardised values so that the objective's unit does not matter.
    """
    y, centre, spread = standardise(raw)
    axes, known = np.arange(x.shape[1]), np.minimum(error / 2 / spread, 1e3) ** 2
    if theta is None or refit:
        theta, _ = fit(x, y, axes, Prior.default(len(axes), noisy=not error.any()), theta, known, evaluations=15)
    process = GaussianProcess(x, y, theta, axes, known)
    mean, deviation = process.predict(x)
    weight = np.exp(-2 * deviation)
    raw_error = np.where(error > 0, error, 2 * spread * process.noise**0.5)
    values = weight * (centre + spread * mean) + (1 - weight) * raw
    return values, weight * 2 * spread * deviation + (1 - weight) * raw_error, theta
