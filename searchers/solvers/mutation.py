"""Random children of good points, many at once, for searches on a model."""

import numpy as np

from thalweg.searchers.space import Space
from thalweg.searchers.space.parameters import Array

TO_BOUNDS = 0.3  # the share of children whose moving axes go to a bound


def mutate(space: Space, parents: Array, count: int, widths: Array, rng: np.random.Generator) -> Array:
    """Children of random parents. Each has its own step size and its own share of axes that move."""
    points = parents[(len(parents) * rng.random(count) ** 2).astype(int)]
    shape = points.shape
    moves = rng.random(shape) < space.dim ** -rng.random((count, 1))
    moves[np.arange(count), rng.integers(space.dim, size=count)] = True
    sizes = np.maximum(10 ** rng.uniform(-2.3, -0.2, (count, 1)) * widths, 0.6 * space.spacing(parents[0]))
    moved = points + sizes * rng.standard_normal(shape)
    moved = np.where(rng.random((count, 1)) < TO_BOUNDS, rng.random(shape).round(), moved)
    if space.categorical.any():
        moved[:, space.categorical] = rng.random((count, int(space.categorical.sum())))
    children = np.where(moves, moved, points)
    if space.conditional:  # a newly activated axis would otherwise always start at its centre
        children = np.where(points == 0.5, rng.random(shape), children)
    return children
