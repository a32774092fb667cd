"""Simulated annealing (zero-order-notes), on permutations and mixed spaces.

The notes multiply the temperature by a constant at each step, and leave its first value open. Here the acceptance rate
of uphill moves falls by a constant factor instead. The temperature is solved to give that rate on the latest moves, so
it adapts to the problem's scale.

    d      the number of axes
    rise   how much worse a move's point is than the current point
    cycle  one cooling, which starts from the best point so far
"""

import bisect
import math
from collections.abc import Sequence
from typing import Any, TypedDict, cast

import numpy as np
from scipy.optimize import brentq

from thalweg.errors import InputError
from thalweg.searchers.script import Outcome, Script, ScriptedSearcher
from thalweg.searchers.space import Space
from thalweg.searchers.space.moves import REARRANGEMENTS, Moves
from thalweg.searchers.space.parameters import Array

# All constants were chosen by benchmark, on random tours, queens, assignments, schedules and test functions.
# A cycle's first and last acceptance rate, times d. Around a good point, about one move in d has a small rise.
FIRST_ACCEPTANCE, LAST_ACCEPTANCE = 1.5, 0.04
FULL_CYCLE_FACTOR = 10  # a cycle of fewer than this times d^2 trials starts cooler, as it could not recover otherwise
# The final fraction of a cycle, which is greedy descent from the best point. Continuous spaces need longer to refine.
QUENCH_DISCRETE, QUENCH_CONTINUOUS = 0.05, 0.3
FIRST_CYCLE = 60  # trials
GROWTH, GROWTH_IF_TIMED = 8, 2  # the factor by which the trial count grows from one cycle's end to the next
FROZEN = 40  # a cycle ends after this many moves in a row without a new point
LEAP_REACH, LEAP_SHARE = 0.3, 0.3
LEAST_SHARE = 0.03  # of any kind of rearrangement


class Cycle(TypedDict):
    """The saved state. A resumed run replays only the current cycle."""

    cycle: int  # its number
    first: int  # the number of its first trial
    end: int  # the number of the first trial after it
    start: int | None  # the row that it starts from, or None for a random point


def temperature_for(rises: Sequence[float], acceptance: float) -> float:
    """The T at which the mean of exp(-rise / T) is `acceptance`."""
    logs = np.log(rises)

    def excess(log_temperature: float) -> float:
        return float(np.exp(-np.exp(np.minimum(logs - log_temperature, 6.0))).mean()) - acceptance

    shift = math.log(-math.log(acceptance))  # were all rises equal, T would be the rise over -ln(acceptance)
    return math.exp(brentq(excess, logs.min() - shift - 1, logs.max() - shift + 1, xtol=1e-3))


def cycle_end(spent: int, budget: int, growth: int) -> int:
    """The trial number at which the next cycle ends.

    The last cycle gets most of the budget. The short earlier ones give good results if the search is stopped early.
    """
    if spent < FIRST_CYCLE:
        return FIRST_CYCLE
    end = growth * spent
    return end if end * growth / 2 <= budget else budget


class _Walk:
    """Generates one cycle's moves, and adapts the temperature, the step size and the mix of rearrangements."""

    def __init__(self, space: Space, rng: np.random.Generator) -> None:
        self._space, self._moves, self._rng = space, Moves(space), rng
        self._rises: list[float] = []
        self._reach = LEAP_REACH
        self._tries = [1.0] * len(REARRANGEMENTS)
        self._travel = [0.0] * len(REARRANGEMENTS)  # how far each kind's accepted moves have changed the value
        self._share_ends = [(kind + 1) / len(REARRANGEMENTS) for kind in REARRANGEMENTS[:-1]]
        self._kind: int | None = None  # of the latest move, if it was a rearrangement
        self._is_fine = False  # whether the latest move was a step of the adapted reach

    def neighbour(self, x: Array) -> Array:
        place, draw = self._rng.random(2).tolist()
        axis = int(place * self._space.dim)
        if self._space.ordering[axis]:
            self._kind, self._is_fine = bisect.bisect(self._share_ends, draw), False
            return self._moves.reordered(x, axis, self._rng, self._kind)
        self._kind, self._is_fine = None, draw >= LEAP_SHARE
        return self._moves.shifted(x, axis, self._reach if self._is_fine else LEAP_REACH, self._rng)

    def learn(self, rise: float, accepted: bool) -> None:
        """Updates the statistics with the latest move. A `rise` of 0 means equal or incomparable values."""
        if self._is_fine:  # this step size adapts to the temperature, so its rises must not also set the temperature
            self._reach = min(max(self._reach * (1.15 if accepted else 0.92), 1e-9), 0.4)  # 40 % are accepted
        elif rise > 0:
            self._rises.append(rise)
        if self._kind is not None:
            self._tries[self._kind] += 1
            self._travel[self._kind] += abs(rise) * accepted

    def temperature(self, acceptance: float) -> float:
        latest = self._rises[-math.ceil(5 / acceptance) :]  # enough that a few of them would be accepted
        return temperature_for(latest, acceptance) if latest else 0.0

    def update_shares(self) -> None:
        """Sets each rearrangement's probability by its recent accepted change in value per attempt."""
        worth = np.divide(self._travel, self._tries)
        if worth.any():
            shares = LEAST_SHARE + (1 - LEAST_SHARE * len(worth)) * worth / worth.sum()
            self._share_ends = shares.cumsum()[:-1].tolist()
        self._tries = [0.9 * tries + 0.1 for tries in self._tries]
        self._travel = [0.9 * travel for travel in self._travel]


def _rise(here: Outcome, there: Outcome) -> float:
    """0 if the values cannot be compared, or differ only by rounding, as those of a tour and its mirror image do."""
    rise = there.value - here.value
    return rise if there.violation == here.violation and 1e-12 * abs(here.value) < abs(rise) < math.inf else 0.0


class Annealing(ScriptedSearcher):
    """A random walk that accepts fewer and fewer steps uphill as it cools.

    At each stage, the share of them that it accepts falls by the factor `cooling`. The stages are as long as the
    budget allows, and a budget that is raised later goes to a new cycle from the best point.
    """

    handles = ScriptedSearcher.handles | {"permutations"}
    patience = 2 * FROZEN  # so that the script ends its cycle first

    def __init__(self, space: Any, *, cooling: float = 0.95, **common: Any) -> None:
        super().__init__(space, **common)
        if not 0 < cooling < 1:
            raise InputError(f"cooling must be between 0 and 1, not {cooling}.")
        self._cooling = cooling

    @property
    def _cycle(self) -> Cycle:
        return cast(Cycle, self.state)

    def _begin_cycle(self) -> None:
        history, spent = self.history, len(self.trials)
        start = None
        if history.complete.any():
            start = int(history.ranked(np.flatnonzero(history.complete))[0])
        elif spent and self.trials[0].status == "pending":  # the user's start point
            start = self.trials[0].row
        growth = GROWTH if self.time_budget is None else GROWTH_IF_TIMED
        end = cycle_end(spent, self.budget, growth)
        self.state.update(Cycle(cycle=self.state.get("cycle", -1) + 1, first=spent, end=end, start=start))

    def _script(self, start: Array, rng: np.random.Generator) -> Script:
        """One cycle. Its start and its random numbers come from the state alone."""
        is_resumed = self._restarts == 0 and "cycle" in self.state
        if not (is_resumed and self._cycle["end"] <= max(self.budget, FIRST_CYCLE)):
            self._begin_cycle()
        cycle = self._cycle
        rng = np.random.default_rng([self.seed, 2, cycle["cycle"]])
        x = self.region.sample(1, rng)[0] if cycle["start"] is None else self.history.x[cycle["start"]].copy()
        (here,) = yield [x]
        best, walk = (x, here), _Walk(self.space, rng)
        acceptances, cooled = self._schedule(cycle["end"] - cycle["first"])
        spent, stage, repeats, temperature = cycle["first"], -1, 0, 0.0
        while spent < cycle["end"] and repeats < FROZEN:
            due = min(int(len(acceptances) * (spent - cycle["first"]) / cooled), len(acceptances))
            if due > stage:
                stage = due
                walk.update_shares()
                if stage < len(acceptances):
                    temperature = walk.temperature(acceptances[stage])
                else:
                    temperature, (x, here) = 0.0, best
                self.script_notes["temperature"] = temperature

            moved = walk.neighbour(x)
            (there,) = yield [moved]
            rise = _rise(here, there)
            accepted = there <= here or (rise > 0 and rise < temperature * rng.standard_exponential())  # exp(-rise / T)
            walk.learn(rise, accepted)
            if accepted:
                x, here = moved, there
                if here < best[1]:
                    best = x, here

            # Progress is measured by trial number, which also counts the trials given to spare workers.
            number = self._number_of_request()
            spent, repeats = (number + 1, 0) if number >= spent else (spent, repeats + 1)

    def _schedule(self, length: int) -> tuple[list[float], float]:
        """The acceptance of each stage of a cycle of so many trials, and the trials that the stages take together."""
        dim = self.space.dim
        first = min(FIRST_ACCEPTANCE / dim * min(length / (FULL_CYCLE_FACTOR * dim**2), 1.0), 0.5)
        fall = min(LAST_ACCEPTANCE / dim / first, 1.0)
        stages = min(1 + int(math.log(fall) / math.log(self._cooling)), length)
        quench = QUENCH_DISCRETE if self.space.discrete.all() else QUENCH_CONTINUOUS
        return np.geomspace(first, first * fall, stages).tolist(), (1 - quench) * length

    def _number_of_request(self) -> int:
        """The number of the trial that answered the script's latest request. Negative if none in this run did."""
        row = self.history.rows.get(self._request[0] or b"")
        return -1 if row is None else self.history.trials[row].number
