"""`genetic` with several objectives: NSGA-II (Deb et al., 2002).

It breeds with `genetic`'s own moves in the place of the paper's binary crossover and polynomial mutation, since those
cover categories and permutations too.
"""

from typing import Any

import numpy as np

from thalweg.errors import InputError
from thalweg.searchers.base import Searcher
from thalweg.searchers.solvers.fronts import crowding, front_ranks
from thalweg.searchers.space.moves import Moves
from thalweg.searchers.space.parameters import Array

BREEDING_TRIES = 20


class Nsga2(Searcher):
    """A population of the best fronts, from which parents are drawn by tournament.

    A generation ends after `population` results, whichever trials they are of, so no worker ever waits.
    """

    handles = Searcher.handles | {"permutations", "several objectives"}

    def __init__(self, space: Any, *, population: int | None = None, mutation: float = 0.6, **common: Any) -> None:
        super().__init__(space, **common)
        if not (population is None or (isinstance(population, int) and population >= 2)) or not 0 <= mutation <= 1:
            raise InputError("genetic needs a whole population >= 2 and a mutation rate from 0 to 1.")
        self._size = population or min(max(2 * self.space.dim, 10 * len(self.objectives)), 100)
        self._mutation, self._moves = mutation, Moves(self.space)
        self.state.update(living=[], heard=0)  # the population's rows, best first, and the number of results processed

    def _propose(self) -> Array:
        history, state = self.history, self.state
        if len(newcomers := history.told[state["heard"] :]) >= self._size:
            survivors = self._fittest_first(np.array(state["living"] + newcomers))[: self._size]
            state.update(living=survivors.tolist(), heard=len(history.told))
        if len(state["living"]) < 2:
            self.notes["step"] = "design"
            return self.region.sample(1, self.rng)[0]
        parents = history.x[state["living"]]
        for _ in range(BREEDING_TRIES):
            if (child := self.space.snap(self._child(parents))) not in history:
                break
        return child

    def _fittest_first(self, rows: Array) -> Array:
        """By violation, then by front, then by crowding distance. Failed trials do not survive."""
        history = self.history
        rows = rows[history.complete[rows]]
        if not len(rows):
            return rows
        outputs = history.outputs[rows]
        spread = np.ptp(outputs, axis=0)
        # Lying past the worst value of interest is a lesser violation than breaking a constraint.
        excess = (np.maximum(outputs - self.objectives.signed_worst, 0) / np.where(spread > 0, spread, 1)).sum(axis=1)
        wanted = np.flatnonzero((history.violation[rows] == 0) & (excess == 0))
        ranks, room = np.zeros(len(rows), dtype=int), np.zeros(len(rows))
        ranks[wanted] = front_ranks(outputs[wanted])
        for rank in np.unique(ranks[wanted]):
            members = wanted[ranks[wanted] == rank]
            room[members] = crowding(outputs[members])
        return rows[np.lexsort((-room, ranks, excess, history.violation[rows]))]

    def _child(self, parents: Array) -> Array:
        rng = self.rng
        mother, father = rng.integers(len(parents), size=(2, 2)).min(axis=1)  # two tournaments of two
        child = self._moves.child(parents[mother], parents[father], rng)
        if rng.random() >= self._mutation:
            return child
        return self._moves.neighbour(child, max(float(parents.std(axis=0).mean()), 1e-6), rng)
