"""Gradient-boosted trees in NumPy. Each level of a tree shares one split, so that a level is one histogram."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from thalweg.trainables.problems.benchmark.small_data import Split
from thalweg.trainables.problems.functions import Vector

BINS = 12
TREES_AN_EPOCH = 3


@dataclass(frozen=True)
class Boosting:
    """How to grow the trees."""

    rate: float
    depth: int
    l2: float
    l1: float
    rows: float  # the share that a tree sees
    columns: float  # the share that a split chooses from
    longest_step: float  # of a leaf, before `rate`


def _binned(data: Split) -> NDArray[np.intp]:
    """The bin of each value, by column and then by row. The validation rows come last."""
    edges = np.quantile(data.x, np.arange(1, BINS) / BINS, axis=0).T
    columns = np.vstack([data.x, data.x_valid]).T
    return np.array([np.searchsorted(cuts, column) for cuts, column in zip(edges, columns, strict=True)])


def _tree(bins: NDArray[np.intp], slope: Vector, bend: Vector, how: Boosting, rng: np.random.Generator) -> Vector:
    """One tree's Newton step for every row, fitted to the training rows' first and second derivatives."""
    trained, count = len(slope), max(round(how.columns * len(bins)), 1)
    leaf = np.zeros(bins.shape[1], np.intp)
    repeated = np.tile(slope, count), np.tile(bend, count)
    for level in range(how.depth):
        columns = rng.permutation(len(bins))[:count]
        cells = ((leaf[:trained] * count + np.arange(count)[:, None]) * BINS + bins[columns, :trained]).ravel()
        sums = [np.bincount(cells, weights, 2**level * count * BINS) for weights in repeated]
        slopes, bends = np.reshape(sums, (2, -1, count, BINS)).cumsum(axis=3)
        left = slopes**2 / (bends + how.l2)
        right = (slopes[..., -1:] - slopes) ** 2 / (bends[..., -1:] - bends + how.l2)
        column, cut = divmod(int((left + right).sum(axis=0).argmax()), BINS)
        leaf = 2 * leaf + (bins[columns[column]] > cut)
    pull, stiffness = (np.bincount(leaf[:trained], weights, 2**how.depth) for weights in (slope, bend))
    steps = -np.sign(pull) * np.minimum(np.maximum(np.abs(pull) - how.l1, 0) / (stiffness + how.l2), how.longest_step)
    return np.asarray(steps[leaf])


def boost(data: Split, how: Boosting, epochs: int, rng: np.random.Generator) -> Iterator[float]:
    """The validation loss after each few trees: the cross-entropy of two classes, or the squared error."""
    bins, trained = _binned(data), len(data.x)
    target, wanted = data.y[:, -1], data.y_valid[:, -1]
    scores = np.zeros(bins.shape[1])
    for _ in range(epochs):
        for _ in range(TREES_AN_EPOCH):
            seen = rng.random(trained) < how.rows
            predicted = expit(scores[:trained]) if data.has_classes else scores[:trained]
            bend = predicted * (1 - predicted) if data.has_classes else np.ones(trained)
            scores += how.rate * _tree(bins, seen * (predicted - target), seen * bend, how, rng)
        valid = scores[trained:]
        yield float(np.mean(np.logaddexp(0, valid) - wanted * valid if data.has_classes else (valid - wanted) ** 2))
