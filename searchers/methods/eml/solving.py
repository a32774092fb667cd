"""The rounds of programs that search one neighbourhood."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from thalweg.searchers.methods.eml.embedding import Acquisition, Embedding
from thalweg.searchers.methods.eml.held import add_held
from thalweg.searchers.methods.eml.inputs import Inputs
from thalweg.searchers.methods.eml.known import Tangent, add_known, tangents
from thalweg.searchers.space.constraints.region import Region
from thalweg.searchers.space.parameters import Array

LEAST_GAIN = 1e-3  # of the values' range; a round that gains less is the last
SAME_POINT = 1e-6  # in L1 distance
STEP_ASIDE = 1e-3
ROUNDING = 1e-4  # a repair that moves a point no further than this has only undone the solver's tolerance


@dataclass
class Neighbourhood:
    """The allowed points whose `free` axes are within `reach` of the point that a round starts from."""

    acquisition: Acquisition
    region: Region
    free: Array
    reach: float
    max_nodes: int
    max_rounds: int
    rng: np.random.Generator
    cuts: list[Tangent] = field(default_factory=list)
    missed_cut: bool = False  # whether a solution violated a constraint for which no tangent cut could be built

    def descend(self, point: Array) -> Iterator[Array]:
        """Yields the solutions of held programs, each built around the best solution so far.

        A program with integers stops at its first improvement, as building the next gains more than finishing this one.
        """
        acquisition = self.acquisition
        for _ in range(self.max_rounds):
            cuts = len(self.cuts)
            if (found := self._solve(point, partial(add_held, acquisition, rng=self.rng), first_gain=True)) is None:
                break
            yield found
            before, after = acquisition(np.array([point, found]))
            point = found if after < before else point
            if before - after < LEAST_GAIN and len(self.cuts) == cuts:
                break
        if acquisition.distances(point).min() < SAME_POINT:
            found = self._solve(
                point, partial(add_held, acquisition, rng=self.rng, least_distance=STEP_ASIDE), first_gain=True
            )
            yield from [] if found is None else [found]

    def branch(self, point: Array, incremental: bool, tighten: bool) -> Iterator[Array]:
        """The answers of the whole program, which starts from `point`.

        If `incremental`, dist includes only the samples that were nearest to `point` or to a solution (algorithm 4).
        """
        acquisition = self.acquisition
        used = [int(acquisition.distances(point).argmin())] if incremental else list(range(len(acquisition.samples)))
        for _ in range(self.max_rounds):
            cuts = len(self.cuts)
            if (found := self._solve(point, partial(Embedding, acquisition, used=used, tighten=tighten))) is None:
                break
            yield found
            distances = acquisition.distances(found)
            if acquisition.distance_weight and distances.min() < distances[used].min():
                used.append(int(distances.argmin()))
            elif len(self.cuts) == cuts:
                break

    def _solve(self, point: Array, add_costs: Callable[[Inputs], object], first_gain: bool = False) -> Array | None:
        """One program's answer. One that breaks a constraint is repaired, and cut off for later rounds."""
        inputs = Inputs(self.region.space, point, self.free, self.reach)
        add_known(self.region.trees, inputs)
        for cut in self.cuts:
            cut.add_to(inputs)
        add_costs(inputs)
        if (solution := inputs.program.solve(self.max_nodes, first_gain)) is None:
            return None
        answer = inputs.point(solution)
        allowed: Array = self.region.admit(answer[None], self.rng)[0]
        if np.abs(allowed - answer).max() > ROUNDING:
            cuts = tangents(self.region, answer, allowed)
            self.cuts += cuts
            self.missed_cut |= not cuts
        return allowed
