"""The EML loop (eml-thesis chapter 3, with the lambda policy and the neighbourhood search of 4.1)."""

import math
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist, pdist

from thalweg.errors import InputError, unknown
from thalweg.searchers.base import ModelSearcher
from thalweg.searchers.methods.eml.embedding import Acquisition
from thalweg.searchers.methods.eml.solving import SAME_POINT, Neighbourhood
from thalweg.searchers.methods.eml.starts import STARTS
from thalweg.searchers.models.network import fit_network
from thalweg.searchers.solvers.mutation import mutate
from thalweg.searchers.space.parameters import Array
from thalweg.values import as_number, as_whole

MAX_POINTS = 500
MAX_UNITS = 10_000
MAX_SOLVED_AXES = 300  # for first points that come from the solver, which frees all axes
# By default the neighbourhoods share the axes (4.1.2). With too few, a step cannot slide along the constraints.
LEAST_FREE, MOST_FREE = 4, 20
DISTANCES = ("incremental", "plain", "none")
# The limits of each search, where the user gives none.
SEARCHES: dict[str, dict[str, float]] = {
    "milp": {"neighbourhoods": 3, "reach": 1.0, "max_rounds": 6},
    "whole": {"neighbourhoods": 1, "free": 0, "reach": 1.0, "max_rounds": 6},
    "mutation": {"neighbourhoods": 1, "free": 10, "reach": 0.005, "max_rounds": 3},
}


def lipschitz(x: Array, y: Array) -> float:
    """Eq. 3.18 on scaled data, at the 95th percentile that the thesis suggests for clusters of close points."""
    distance, rise = pdist(x, "cityblock") / x.shape[1], pdist(y[:, None])
    apart = distance > 1e-6
    return float(np.quantile(rise[apart] / distance[apart], 0.95)) if apart.any() else 1.0


class Eml(ModelSearcher):
    """Fits a network, and has HiGHS minimise an acquisition on it under the known constraints.

    `search` is "milp" for rounds of held programs, "whole" to go on from their answer with the thesis's whole
    program, or "mutation" for mutation and then a whole program of short reach.
    docs/methods/constraints.md has all the options.
    """

    handles = frozenset()

    def __init__(
        self,
        space: Any,
        *,
        search: str | None = None,
        design: int = 10,
        starts: str = "spread",
        units: int = 200,
        stop_sigma: float = 0.05,
        weight: float | None = None,
        distance: str = "incremental",
        neighbourhoods: int | None = None,
        free: int | None = None,
        reach: float | None = None,
        max_rounds: int | None = None,
        max_nodes: int = 50,
        **common: Any,
    ) -> None:
        super().__init__(space, **common)
        if search is None:  # older code, written before `search` existed, passes a reach that suits only mutation
            search = "milp" if reach is None else "mutation"
        self._search = _among("search", search, tuple(SEARCHES))
        self._starts = _among("starts", starts, ("spread", *STARTS))
        self._distance = _among("distance", distance, DISTANCES)
        given = {"neighbourhoods": neighbourhoods, "free": free, "reach": reach, "max_rounds": max_rounds}
        limits = SEARCHES[search] | {name: value for name, value in given.items() if value is not None}
        self._neighbourhoods = _count("neighbourhoods", limits["neighbourhoods"], least=0)
        share = math.ceil(self.space.dim / max(self._neighbourhoods, 1))
        self._free = _count("free", limits.get("free", min(max(share, LEAST_FREE), MOST_FREE)), least=0)
        self._max_rounds = _count("max_rounds", limits["max_rounds"], least=1)
        self._max_nodes = _count("max_nodes", max_nodes, least=1)
        self._design = _count("design", design, least=2)
        self._units = _count("units", units, least=1)
        self._reach = _amount("reach", limits["reach"])
        self._stop_sigma = _amount("stop_sigma", stop_sigma)
        self._weight = None if weight is None else _amount("weight", weight)
        if not self._reach:
            raise InputError("eml's reach must be above 0. With 1, an axis may move across its whole range.")
        if self._units > MAX_UNITS:
            raise InputError(f"eml's units must be at most {MAX_UNITS}, not {units}.")
        if starts not in ("spread", "rejection") and self.space.dim > MAX_SOLVED_AXES:
            raise InputError(f"eml's starts={starts} takes at most {MAX_SOLVED_AXES} dimensions. Use starts=spread.")

    def _propose(self) -> Array:
        history = self.history
        if len(history) < self._design or history.complete.sum() < 2:
            return self._first_point()
        rows = history.ranked(history.finished())[:MAX_POINTS]
        acquisition = self._acquisition(rows)
        leaders = self.region.admit(history.x[rows[:5]], self.rng)  # earlier results need not be allowed ones
        if self._search == "mutation" or not self._neighbourhoods:
            start = self._mutated(acquisition, leaders)
            found = [start]
            for _ in range(self._neighbourhoods):
                found += self._branched(acquisition, self._best_new(acquisition, found))
        else:
            start = leaders[0]
            found = self._descended(acquisition, leaders)
            if self._search == "whole":
                found += self._branched(acquisition, self._best_new(acquisition, found))
        best = self._best_new(acquisition, found)
        before, after = acquisition(np.array([start, best]))
        self.notes.update(weight=acquisition.weight, solver_gain=float(before - after))
        return best

    def _first_point(self) -> Array:
        if self._starts == "spread":
            return self._far_point()
        self.notes["step"] = "design"
        point = STARTS[self._starts](self.region, self.history.x, self.rng)
        return np.asarray(self.region.admit(point[None], self.rng)[0])

    def _acquisition(self, rows: Array) -> Acquisition:
        history, space = self.history, self.space
        x, y = space.features(history.x[rows]), history.filled(rows)
        y = (y - y.min()) / (np.ptp(y) or 1.0)
        weight = self._weight
        if weight is None:
            weight = lipschitz(x, y) * (1 - len(self.trials) / self.budget) ** 2  # eq. 4.1
        samples = np.vstack([x, space.features(history.x[list(history.pending)])])
        network = fit_network(x, y, self._units, self._stop_sigma, self.rng)
        return Acquisition(space, network, samples, weight, 0.0 if self._distance == "none" else weight / space.dim)

    def _neighbourhood(self, acquisition: Acquisition) -> Neighbourhood:
        free = np.sort(self.rng.permutation(self.space.dim)[: self._free or None])
        return Neighbourhood(acquisition, self.region, free, self._reach, self._max_nodes, self._max_rounds, self.rng)

    def _descended(self, acquisition: Acquisition, leaders: Array) -> list[Array]:
        """The solver's answers in all neighbourhoods.

        Those that fix some axes all lie around the best result (4.1.2). If none does, the later ones start at random.
        """
        count, leader = self._neighbourhoods, leaders[0]
        fixes_axes = 0 < self._free < self.space.dim
        origins = [leader] * count if fixes_axes else [leader, *self.region.sample(count, self.rng)[1:]]
        answers: list[Array] = []
        missed_cut = False
        for origin in origins:
            neighbourhood = self._neighbourhood(acquisition)
            answers += neighbourhood.descend(origin)
            missed_cut |= neighbourhood.missed_cut
        if missed_cut:  # a boolean constraint has no tangent, but mutation can still satisfy it
            answers.append(self._mutated(acquisition, leaders))
        return answers or [leader]

    def _branched(self, acquisition: Acquisition, point: Array) -> list[Array]:
        tighten = self._search == "whole" and self.region.constrained  # within a short reach there is little to gain
        return list(self._neighbourhood(acquisition).branch(point, self._distance == "incremental", tighten))

    def _mutated(self, acquisition: Acquisition, leaders: Array) -> Array:
        points = np.vstack([leaders, self.region.sample(60, self.rng)])
        for _ in range(10):
            children = mutate(self.space, points[:8], 200, np.full(self.space.dim, 0.5), self.rng)
            points = np.vstack([points[:65], self.region.admit(children, self.rng)])
            points = points[np.argsort(acquisition(points), kind="stable")]
        return self._first_new(points)

    def _best_new(self, acquisition: Acquisition, found: list[Array]) -> Array:
        """The best of `found` that does not duplicate a sample, or else the best."""
        points = np.array(found)
        is_old = cdist(self.space.features(points), acquisition.samples, "cityblock").min(axis=1) < SAME_POINT
        return np.asarray(points[np.lexsort((acquisition(points), is_old))[0]])


def _among(name: str, value: Any, valid: tuple[str, ...]) -> str:
    if value not in valid:
        raise unknown(name, value, valid)
    return str(value)


def _count(name: str, value: Any, least: int) -> int:
    if (whole := as_whole(value)) is None or whole < least:
        raise InputError(f"eml's {name} must be a whole number of at least {least}, not {value!r}.")
    return whole


def _amount(name: str, value: Any) -> float:
    if (number := as_number(value)) is None or not 0 <= number < math.inf:
        raise InputError(f"eml's {name} must be a finite number that is not negative, not {value!r}.")
    return float(number)
