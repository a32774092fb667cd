"""Maximises an acquisition over a mixed space: rounds of vectorised mutation, then gradient steps."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import minimize

from thalweg.searchers.solvers.acquisition import Term, total
from thalweg.searchers.solvers.mutation import mutate
from thalweg.searchers.space import Space
from thalweg.searchers.space.constraints.region import Region
from thalweg.searchers.space.parameters import Array

# Chosen by benchmark.
UNIFORM, MUTANTS, ROUNDS, PARENTS = 150, 100, 3, 6
GRADIENT_STEPS = 12
SMOOTH_LEVELS = 30  # an axis with more levels is treated as continuous


def maximise(
    terms: Sequence[Term],
    region: Region,
    leaders: Array,
    lengths: Array,
    rng: np.random.Generator,
    bounds: tuple[Array, Array] | None = None,
    least_axes: int = 1,
) -> Array:
    """Allowed points, best first. The search starts around `leaders` and all over the space, or within `bounds`.

    Gradient steps are taken if at least `least_axes` are continuous.
    """
    space = region.space
    low, high = bounds or (np.zeros(space.dim), np.ones(space.dim))
    widths = np.minimum(lengths, high - low)
    first = mutate(space, leaders, MUTANTS, widths, rng)
    wide = rng.uniform(low, high, (UNIFORM, space.dim)) if bounds else region.sample(UNIFORM, rng)
    # Uniform points miss the faces and corners, so half of them are pushed outwards.
    wide[::2] = np.clip(wide[::2] + ~space.categorical * (2 * wide[::2] - low - high), low, high)
    points = region.admit(np.vstack([wide, np.clip(first, low, high)]), rng)
    scores = total(terms, space.features(points))
    for _ in range(ROUNDS):
        keep = np.argsort(-scores, kind="stable")[:32]
        children = region.admit(np.clip(mutate(space, points[keep[:PARENTS]], MUTANTS, widths, rng), low, high), rng)
        points = np.vstack([points[keep], children])
        scores = np.append(scores[keep], total(terms, space.features(children)))
    best = points[scores.argmax()]
    smooth = (~space.discrete | (space.levels > SMOOTH_LEVELS)) & ~space.categorical
    axes = np.flatnonzero(smooth & space.active_axes(best) & (low < high))
    if len(axes) >= least_axes:
        refined = region.admit(_ascend(terms, space, best, axes, widths, (low, high))[None], rng)
        points, scores = np.vstack([refined, points]), np.append(total(terms, space.features(refined)), scores)
    return points[np.argsort(-scores, kind="stable")]


def _ascend(
    terms: Sequence[Term], space: Space, x: Array, axes: Array, widths: Array, limits: tuple[Array, Array]
) -> Array:
    """L-BFGS-B along `axes`."""
    low, high = limits
    columns = np.searchsorted(space.feature_axes, axes)
    features, unit = space.features(x[None]).copy(), 0.1 * widths[axes]

    def loss(z: Array) -> tuple[float, Array]:
        features[0, columns] = z * unit
        parts = [term.with_gradient(features) for term in terms]
        return -sum(value[0] for value, _ in parts), -sum(slope[0, columns] for _, slope in parts) * unit

    bounds = np.column_stack([low[axes], high[axes]]) / unit[:, None]
    options = {"maxfun": GRADIENT_STEPS, "maxls": 5, "ftol": 1e-5}
    x = x.copy()
    x[axes] = np.nan_to_num(minimize(loss, x[axes] / unit, jac=True, bounds=bounds, options=options).x * unit)
    return x
