"""Space-filling sets of points in the unit cube."""

import math
from collections.abc import Callable

import numpy as np

from thalweg.searchers.space.parameters import Array


def sobol(count: int, dim: int, rng: np.random.Generator) -> Array:
    """A scrambled Sobol sequence; a longer one from the same seed starts with the same points."""
    from scipy.stats import qmc  # slow to import

    return qmc.Sobol(dim, seed=int(rng.integers(2**32))).random_base2(math.ceil(math.log2(count)))[:count]


def latin_hypercube(count: int, dim: int, rng: np.random.Generator) -> Array:
    from scipy.stats import qmc  # slow to import

    return qmc.LatinHypercube(dim, seed=int(rng.integers(2**32))).random(count)


def hammersley(count: int, dim: int, rng: np.random.Generator) -> Array:
    """Point i is (i/N, Halton point i), all shifted around the cube so that seeds differ."""
    from scipy.stats import qmc  # slow to import

    halton = qmc.Halton(dim - 1, scramble=False).random(count) if dim > 1 else np.empty((count, 0))
    return (np.column_stack([np.arange(count) / count, halton]) + rng.random(dim)) % 1.0


def uniform(count: int, dim: int, rng: np.random.Generator) -> Array:
    """Independent uniform draws, the baseline for the other designs."""
    return rng.random((count, dim))


DESIGNS: dict[str, Callable[[int, int, np.random.Generator], Array]] = {
    "sobol": sobol,
    "lhs": latin_hypercube,
    "hammersley": hammersley,
    "random": uniform,
}
