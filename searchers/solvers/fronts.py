"""Pareto fronts and their hypervolume. Every objective is minimised.

points     (n, m) a row for each result and a column for each objective
reference  (m,) the worst corner of the volume that counts

One point *dominates* another if it is no worse in any objective and better in at least one.
"""

import numpy as np

from thalweg.searchers.space.parameters import Array


def nondominated(points: Array) -> Array:
    """Which points no other dominates. Equal points do not dominate each other."""
    on_front = np.zeros(len(points), dtype=bool)
    # In this order a point can only be dominated by an earlier one, so the first of those left is on the front.
    left = np.lexsort(points.T[::-1])
    while len(left):
        first, rest = points[left[0]], points[left]
        on_front[left[(rest == first).all(axis=1)]] = True
        left = left[(rest < first).any(axis=1)]
    return on_front


def front_ranks(points: Array, up_to: float = np.inf) -> Array:
    """0 for the front, 1 for the front of the rest, and so on. Once `up_to` points are ranked, the rest tie."""
    ranks, left = np.zeros(len(points), dtype=int), np.arange(len(points))
    while len(left) > max(len(points) - up_to, 0):
        left = left[~nondominated(points[left])]
        ranks[left] += 1
    return ranks


def crowding(points: Array) -> Array:
    """The room around each point of one front, infinite at its ends (Deb et al., 2002, section III-B)."""
    room = np.zeros(len(points))
    for values in points.T:
        order = np.argsort(values, kind="stable")
        if (spread := np.ptp(values)) > 0:
            room[order[1:-1]] += (values[order[2:]] - values[order[:-2]]) / spread
            room[order[[0, -1]]] = np.inf
    return room


def hypervolume(points: Array, reference: Array) -> float:
    """The volume that the points dominate, up to the reference."""
    points = points[(points < reference).all(axis=1)]
    if not len(points):
        return 0.0
    if points.shape[1] == 1:
        return float(reference[0] - points.min())
    if points.shape[1] > 2:
        points = np.unique(points[nondominated(points)], axis=0)
    points = points[np.argsort(points[:, 0], kind="stable")]
    # Between two neighbours along the first objective, the cross-section is that of all points so far.
    widths = np.diff(points[:, 0], append=reference[0])
    if points.shape[1] == 2:
        sections = reference[1] - np.minimum.accumulate(points[:, 1])
    else:
        sections = np.array([hypervolume(points[: k + 1, 1:], reference[1:]) for k in range(len(points))])
    return float(widths @ sections)


def open_boxes(front: Array, reference: Array) -> tuple[Array, Array]:
    """Disjoint boxes that fill what the front does not dominate below the reference: their lower and upper corners."""
    objectives = len(reference)
    low, high = np.full((1, objectives), -np.inf), reference[None].astype(float)
    for point in front[np.argsort(front[:, 0], kind="stable")]:
        reached = (point < high).all(axis=1)
        lows, highs = [low[~reached]], [high[~reached]]
        rest_low, rest_high = low[reached], high[reached]
        # Of each box that the point reaches, the slab below it in each objective is cut off in turn and kept.
        for objective, value in enumerate(point):
            has_slab = rest_low[:, objective] < value
            slab_high = rest_high[has_slab]
            slab_high[:, objective] = value
            lows.append(rest_low[has_slab])
            highs.append(slab_high)
            rest_low[has_slab, objective] = value
        low, high = np.vstack(lows), np.vstack(highs)
    return low, high
