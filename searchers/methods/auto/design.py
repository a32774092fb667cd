"""The initial design: the points that are suggested before there is a model."""

import numpy as np

from thalweg.searchers.methods.auto.settings import AutoSettings
from thalweg.searchers.space import Space
from thalweg.searchers.space.constraints.region import Region
from thalweg.searchers.space.parameters import Array

LATEST = 100  # a new point is kept away from this many of the latest points, which bounds its cost


def design_size(space: Space) -> int:
    """Returns 5 to 10. Each value of a categorical parameter counts as an axis."""
    return min(5 + len(space.feature_axes) // 8, 10)


def inner_bounds(space: Space, spread: float) -> tuple[Array, Array]:
    """Bounds of the central `spread` of each range. Categorical and binary axes keep their full range."""
    margin = np.where(space.categorical | (space.levels == 2), 0.0, max(1 - spread, 0.0) / 2)
    return margin, 1 - margin


def design_points(
    region: Region, asked: Array, settings: AutoSettings, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Returns candidates for the next point, and each one's squared distance to the nearest point in `asked`."""
    space = region.space
    spread = settings.spread if len(asked) else settings.first_spread
    points = region.sample(settings.design_candidates, rng)
    if not region.constrained:  # the centre of the bounds may lie outside a constrained region
        low, high = inner_bounds(space, spread)
        points = space.snap(rng.uniform(low, high, points.shape))
    if not len(asked):
        return points, np.ones(len(points))
    gaps = np.abs(points[:, None] - asked[-LATEST:])
    # Distances wrap around; otherwise the corners would always be farthest.
    width = 1.0 if region.constrained else spread
    gaps = np.where(space.categorical, (gaps > 0) * width / 2, np.minimum(gaps, np.maximum(width - gaps, 0.1)))
    return points, (gaps**2).sum(axis=2).min(axis=1)
