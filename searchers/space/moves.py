"""Random changes to single points, for annealing and the genetic algorithm (zero-order-notes)."""

import bisect

import numpy as np

from thalweg.searchers.space.encoding import Space
from thalweg.searchers.space.parameters import Array

# Reversing a segment suits tours, swapping two items suits assignments, and moving one item suits schedules.
REARRANGEMENTS = REVERSE, SWAP, DELAY, ADVANCE = range(4)
_USUAL_MIX = (0.45, 0.75, 0.875)  # cumulative probabilities of the first three kinds


def _two_places(size: int, u: float, v: float) -> tuple[int, int]:
    first = int(u * size)
    second = (first + 1 + int(v * (size - 1))) % size
    return (first, second) if first < second else (second, first)


def rearranged(order: Array, rng: np.random.Generator, kind: int | None = None) -> Array:
    """`order` after one change of this kind, or else of a random one."""
    draw, u, v = rng.random(3).tolist()
    kind = bisect.bisect(_USUAL_MIX, draw) if kind is None else kind
    i, j = _two_places(len(order), u, v)
    changed = order.copy()
    if kind == REVERSE:
        changed[i : j + 1] = order[i : j + 1][::-1]
    elif kind == SWAP:
        changed[i], changed[j] = order[j], order[i]
    elif kind == DELAY:
        changed[i:j], changed[j] = order[i + 1 : j + 1], order[i]
    else:
        changed[i + 1 : j + 1], changed[i] = order[i:j], order[j]
    return changed


def ordered_crossover(mother: Array, father: Array, rng: np.random.Generator) -> Array:
    """Keeps a slice of the mother in place, and fills the rest in the father's order."""
    i, j = _two_places(len(mother), *rng.random(2).tolist())
    taken = np.zeros(len(mother), dtype=bool)
    taken[mother[i : j + 1]] = True
    rest = father[~taken[father]]
    return np.concatenate([rest[:i], mother[i : j + 1], rest[i:]])


class Moves:
    def __init__(self, space: Space) -> None:
        self._space = space
        self._plain = ~space.ordering
        self._has_plain = bool(self._plain.any())
        self._level = np.where(space.discrete, 1 / np.maximum(space.levels, 1), 0.0)

    def neighbour(self, x: Array, reach: float, rng: np.random.Generator) -> Array:
        """Changes one permutation, or a few other axes by about `reach` of their range."""
        axis = int(rng.random() * self._space.dim)
        return self.reordered(x, axis, rng) if self._space.ordering[axis] else self.shifted(x, axis, reach, rng)

    def reordered(self, x: Array, axis: int, rng: np.random.Generator, kind: int | None = None) -> Array:
        """Rearranges the permutation that `axis` belongs to."""
        space, moved = self._space, x.copy()
        name = space.axes[axis].name
        where = space.columns[name]
        moved[where] = space.permutations[name].encode(rearranged(x[where].argsort(), rng, kind))
        return moved

    def shifted(self, x: Array, axis: int, reach: float, rng: np.random.Generator) -> Array:
        """Moves `axis`, and on average one more axis that is no part of a permutation."""
        space, moved = self._space, x.copy()
        chosen = (rng.random(space.dim) < 1 / space.dim) & self._plain
        chosen[axis] = True
        moved += chosen * np.maximum(reach, self._level) * rng.standard_normal(space.dim)
        if (redrawn := chosen & space.categorical).any():
            moved[redrawn] = rng.random(int(redrawn.sum()))
        return np.minimum(np.maximum(moved, 0.0), 1.0)

    def child(self, mother: Array, father: Array, rng: np.random.Generator) -> Array:
        """Numbers fall between the parents or a little beyond, choices come from either, permutations cross."""
        space, child = self._space, mother.copy()
        if self._has_plain:
            share = rng.uniform(-0.3, 1.3, space.dim)
            child += np.where(space.categorical, share > 0.5, share) * (father - mother)
            child = np.minimum(np.maximum(child, 0.0), 1.0)
        for name, p in space.permutations.items():
            where = space.columns[name]
            child[where] = p.encode(ordered_crossover(mother[where].argsort(), father[where].argsort(), rng))
        return child
