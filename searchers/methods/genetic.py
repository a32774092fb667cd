"""A genetic algorithm (zero-order-notes), on permutations and mixed spaces."""

from typing import Any

import numpy as np

from thalweg.errors import InputError
from thalweg.searchers.script import Outcome, Script, ScriptedSearcher
from thalweg.searchers.space.moves import Moves
from thalweg.searchers.space.parameters import Array


class Genetic(ScriptedSearcher):
    """Each generation is bred by tournament and run side by side; the best of parents and children survive.

    The notes mutate 5 % of children. `mutation` is far higher here because a repeat is never evaluated: once the
    parents are alike, a child without a mutation is wasted.
    """

    handles = ScriptedSearcher.handles | {"permutations"}
    patience = 10
    repairs = True

    def __init__(self, space: Any, *, population: int | None = None, mutation: float = 0.6, **common: Any) -> None:
        super().__init__(space, **common)
        if not (population is None or (isinstance(population, int) and population >= 2)) or not 0 <= mutation <= 1:
            raise InputError("genetic needs a whole population >= 2 and a mutation rate from 0 to 1.")
        self._size = population or min(max(2 * self.space.dim, 10), 100)
        self._mutation, self._moves = mutation, Moves(self.space)

    def _script(self, start: Array, rng: np.random.Generator) -> Script:
        size = self._size
        children = [start, *self.region.sample(size - 1, rng)]
        living: dict[Outcome, Array] = {}  # one member per distinct outcome, so that clones cannot take over
        unimproved = 0
        while unimproved < 30 + 3 * self.space.dim:
            before = min(living, default=None)
            living.update(zip((yield children), children, strict=True))
            living = {outcome: living[outcome] for outcome in sorted(living)[:size]}
            unimproved = unimproved + 1 if min(living) == before else 0
            parents = list(living.values()) + children[: size - len(living)]
            spread = max(float(np.std(parents, axis=0).mean()), 1e-6)
            couples = rng.integers(size, size=(size, 2, 2)).min(axis=2).tolist()
            children = []
            for (mother, father), draw in zip(couples, rng.random(size).tolist(), strict=True):
                child = self._moves.child(parents[mother], parents[father], rng)
                children.append(self._moves.neighbour(child, spread, rng) if draw < self._mutation else child)
