"""How much each parameter matters: its total Sobol index on a Gaussian process fitted to the trials."""

import numpy as np

from thalweg.searchers.base import one_thread
from thalweg.searchers.methods.designs import sobol
from thalweg.searchers.models.gaussian_process import GaussianProcess, Prior, fit, standardise
from thalweg.searchers.space import Space
from thalweg.searchers.space.parameters import Array

MIN_POINTS, MAX_POINTS = 8, 300
MAX_AXES = 500


def fitted_process(space: Space, x: Array, values: Array) -> tuple[GaussianProcess, float, float] | None:
    """A process of the standardised values, then their mean and deviation. None if the trials cannot tell."""
    if len(x) < MIN_POINTS or not np.ptp(values) or not 0 < space.dim <= MAX_AXES:
        return None
    # The first trials cover the space, and later ones crowd around the best.
    rows = np.unique(np.geomspace(1, len(x), MAX_POINTS).astype(int) - 1) if len(x) > MAX_POINTS else np.arange(len(x))
    low, high = np.quantile(values[rows], [0.05, 0.95])
    y, centre, spread = standardise(
        np.clip(values[rows], 2 * low - high, 2 * high - low) if high > low else values[rows]
    )
    features = space.features(x[rows])
    with one_thread():
        theta, _ = fit(features, y, space.feature_axes, Prior.default(space.dim, noisy=True))
        return GaussianProcess(features, y, theta, space.feature_axes), centre, spread


def shares_of(space: Space, process: GaussianProcess) -> dict[str, float]:
    """They add up to 1, and the largest comes first.

    A parameter's total index is the variance left in the value when all the others are held (Jansen's estimator).
    """
    base, other = np.split(sobol(512, 2 * space.dim, np.random.default_rng(0)), 2, axis=1)
    effects = {}
    with one_thread():
        reference = process.predict_mean(space.features(space.snap(base)))
        for name, where in space.columns.items():
            if where.stop > where.start:
                mixed = base.copy()
                mixed[:, where] = other[:, where]
                changes = process.predict_mean(space.features(space.snap(mixed))) - reference
                effects[name] = float(np.mean(changes**2))
    total = sum(effects.values())
    return {name: effects[name] / total for name in sorted(effects, key=lambda name: -effects[name])} if total else {}


def importance(space: Space, x: Array, values: Array) -> dict[str, float]:
    """Empty if the trials cannot tell."""
    return shares_of(space, fitted[0]) if (fitted := fitted_process(space, x, values)) else {}
