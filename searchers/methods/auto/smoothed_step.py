"""The local step under noise: a ProSRS step at a random zoom level, since interpolation would fit the noise."""

import numpy as np

from thalweg.searchers.models.rbf import MultiquadricRegression, distances
from thalweg.searchers.solvers.candidates import pick
from thalweg.searchers.space.constraints.region import Region
from thalweg.searchers.space.parameters import Array


def smoothed_step(
    region: Region, x: Array, y: Array, pending: Array, candidate_count: int, rng: np.random.Generator
) -> Array:
    """Returns a point near the minimum of an RBF regression on the neighbours of `x[0]`."""
    space = region.space
    features = space.features(x)
    count = max(int(len(x) * 0.07 ** rng.random()), 2 * space.dim + 4)
    near = np.argsort(np.linalg.norm(features - features[0], axis=1), kind="stable")[:count]
    model = MultiquadricRegression(features[near], y[near], gamma=-4.0)
    centre = x[near[model(features[near]).argmin()]]
    sigma = np.maximum(rng.uniform(0.05, 0.2) * np.ptp(x[near], axis=0), 0.4 * space.spacing(centre))
    points = region.admit(centre + sigma * rng.standard_normal((candidate_count, space.dim)), rng)
    candidates = space.features(points)
    nearest = distances(candidates, np.vstack([features[near], pending])).min(axis=1)
    return points[pick(candidates, model(candidates), nearest, [rng.uniform(0.6, 1.0)], 1e-7)[0]]
