"""Keeps the nodes well spread, by Lagrange polynomials (snowpac-thesis 2.4)."""

import numpy as np
from scipy.spatial.distance import cdist

from thalweg.searchers.models.quadratic import Interpolation
from thalweg.searchers.solvers.box import Box
from thalweg.searchers.space.parameters import Array

# A direction along which the nodes spread less than this, in radii, counts as not spanned.
LEAST_SPREAD = 0.02


def candidates(box: Box, directions: Array, rng: np.random.Generator) -> Array:
    """Where polynomials tend to peak: along the axes, at corners that `directions` point to, and at random."""
    dim = len(box.free)
    both = np.vstack([np.eye(dim), directions / (np.abs(directions).max(axis=1, keepdims=True) + 1e-300)])
    steps = np.vstack([both, -both, rng.uniform(box.low, box.high, (20, dim))])
    return box.region.admit(box.points(steps), rng)


def independent(steps: Array) -> list[int]:
    """The indices of the steps, in order, that are independent for a quadratic: at most (n + 1)(n + 2) / 2.

    On integer axes many points share a line or a plane, and a fourth point on a line adds no information.
    """
    remainder, kept = (1 + steps @ steps.T) ** 2, []
    least = 1e-11 * remainder.diagonal()
    for k in range(len(steps)):
        if remainder[k, k] > least[k]:  # the pivot of a Cholesky factorisation
            kept.append(k)
            remainder[k + 1 :, k + 1 :] -= np.outer(remainder[k + 1 :, k] / remainder[k, k], remainder[k, k + 1 :])
    return kept


def missing_directions(nodes: Array) -> Array:
    """An orthonormal basis, a row a direction, of what the nodes fail to span."""
    spreads, directions = np.linalg.eigh(nodes.T @ nodes)
    return directions.T[spreads < LEAST_SPREAD**2]


def spanning_order(box: Box, missing: Array, points: Array) -> Array:
    """Ranks `points` by how much of the missing directions they add, and short steps before long ones."""
    steps = box.local(points)
    length = np.linalg.norm(steps, axis=1) + 1e-12
    share = np.linalg.norm(steps @ missing.T, axis=1) / length
    gain = share * np.minimum(length, 1) - 0.1 * np.maximum(length - 1, 0) * share
    order = np.argsort(-gain.round(6), kind="stable")
    return order[share[order] * length[order] > 2 * LEAST_SPREAD]


def poisedness(interpolation: Interpolation, steps: Array) -> Array:
    """|l_i| at each step, a column a node, with far nodes weighted by their distance cubed.

    The largest entry is Lambda of definition 2.1. Replacing that node by that step improves the set most.
    """
    distance = np.abs(interpolation.nodes).max(axis=1)
    weights = np.where(distance > 0, np.maximum(distance, 1.0) ** 3, 0.0)  # the centre is never replaced
    return np.abs(interpolation.lagrange(steps)) * weights


def emptiest_order(steps: Array, taken: Array) -> Array:
    return np.argsort(-cdist(steps, taken).min(axis=1) / np.maximum(np.linalg.norm(steps, axis=1), 1), kind="stable")
