"""Searchers that fix their points in advance: random, grid, Sobol, Latin hypercube and Hammersley."""

import math
from typing import Any, TypedDict, cast

import numpy as np

from thalweg.errors import InputError
from thalweg.searchers.base import Searcher
from thalweg.searchers.space.designs import DESIGNS, sobol
from thalweg.searchers.space.parameters import Array

EVERYTHING = Searcher.handles | {"permutations", "several objectives"}


class Random(Searcher):
    """Independent uniform draws."""

    handles = EVERYTHING

    def _propose(self) -> Array:
        for _ in range(20):
            if (x := self.region.sample(1, self.rng)[0]) not in self.history:
                break
        return x


class DesignState(TypedDict, total=False):
    """Which design is being walked through. It is empty before the first."""

    block: list[int]  # the number of its first trial, and how many points it has


class Design(Searcher):
    """Walks through a design that fills the budget. A larger budget adds another design for the difference."""

    handles = EVERYTHING
    design = ""
    _points: tuple[list[int], Array] | None = None

    @property
    def _memory(self) -> DesignState:
        return cast(DesignState, self.state)

    def _block(self, first: int, count: int) -> Array:
        rng = np.random.default_rng([self.seed, 2, first])
        points = DESIGNS[self.design](count, self.space.dim, rng)
        return points[rng.permutation(count)]  # so that an interrupted run has still covered the space

    def _propose(self) -> Array:
        number = len(self.trials)
        if number >= sum(self._memory.get("block", [0, 0])):
            self._memory["block"] = [number, min(self.budget - number, 2**16)]
        first, count = self._memory["block"]
        if self._points is None or self._points[0] != [first, count]:
            self._points = [first, count], self._block(first, count)
        x = self.space.snap(self._points[1][number - first])
        # Moving a forbidden point would pile points on the boundary.
        return x if self.region.contains(x[None])[0] else self.region.sample(1, self.rng)[0]


class Sobol(Design):
    """A scrambled Sobol sequence."""

    def _block(self, first: int, count: int) -> Array:
        offset = sum(trial.notes.get("step") in ("start", "related") for trial in self.trials[:first])
        return sobol(first - offset + count, self.space.dim, np.random.default_rng([self.seed, 2]))[-count:]


class LatinHypercube(Design):
    """One point in each of `budget` slices of every axis."""

    design = "lhs"


class Hammersley(Design):
    """A Hammersley set of `budget` points."""

    design = "hammersley"


class GridState(TypedDict):
    """Which grid is being walked through, and how far the walk has come."""

    sizes: list[int]  # how many values each axis takes
    next: int


class Grid(Searcher):
    """The finest full grid that fits the budget, ends included; finer ones follow if budget is left.

    `points` fixes how many values each axis takes at most.
    """

    handles = Searcher.handles | {"several objectives"}

    def __init__(self, space: Any, *, points: int | None = None, **common: Any) -> None:
        super().__init__(space, **common)
        if points is not None and not (isinstance(points, int) and points >= 2):
            raise InputError(f"The grid needs points >= 2 on each axis, not {points!r}.")
        self._limits = [levels or math.inf for levels in self.space.levels.tolist()]
        sizes = self._capped([points] * self.space.dim) if points else self._fitting()
        self.state.update(GridState(sizes=sizes, next=0))

    @property
    def _memory(self) -> GridState:
        return cast(GridState, self.state)

    def _capped(self, sizes: list[int]) -> list[int]:
        return [int(min(size, limit)) for size, limit in zip(sizes, self._limits, strict=True)]

    def _fitting(self) -> list[int]:
        sizes = np.where(self.space.listed, self.space.levels, 2).tolist()
        while True:
            total = math.prod(sizes)
            room = [i for i, s in enumerate(sizes) if s < self._limits[i] and total // s * (s + 1) <= self.budget]
            if not room:
                return list(sizes)
            sizes[min(room, key=sizes.__getitem__)] += 1

    def _node(self, index: int, sizes: list[int]) -> Array:
        # A stride coprime to the total visits every node once, and varies all axes from the start.
        total = math.prod(sizes)
        stride = total * 618_034 // 1_000_000 + 1
        while math.gcd(stride, total) != 1:
            stride += 1
        index = (index + self.seed) * stride % total
        x = np.empty(self.space.dim)
        for axis, size in enumerate(sizes):
            index, k = divmod(index, size)
            x[axis] = self.space.scalar(axis).unit_of(k) if size == self._limits[axis] else k / (size - 1)
        return self.space.snap(x)

    def _propose(self) -> Array:
        for _ in range(2000):
            sizes = self._memory["sizes"]
            if self._memory["next"] >= math.prod(sizes):
                finer = self._capped([2 * size - 1 for size in sizes])
                if finer == sizes:
                    break
                self._memory.update({"sizes": finer, "next": 0})
            x = self._node(self._memory["next"], self._memory["sizes"])
            self._memory["next"] += 1
            if x not in self.history and self.region.contains(x[None])[0]:
                return x
        return self.region.sample(1, self.rng)[0]
