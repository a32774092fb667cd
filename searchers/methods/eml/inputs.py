"""A point of the space as variables of a MILP (eml-thesis algorithm 2).

A variable of the program is known by its number. Each is made with its value at the incumbent.
"""

import numpy as np

from thalweg.searchers.solvers.milp import Program
from thalweg.searchers.space import Space
from thalweg.searchers.space.parameters import Array

MAX_VALUES = 32  # of one choice in one program


class Inputs:
    """The `free` axes, which may move by `reach` from the incumbent. The other axes stay where they are.

    `variables` stand for the `columns` of the incumbent's `features`, and lie between `low` and `high`.
    """

    def __init__(self, space: Space, incumbent: Array, free: Array, reach: Array | float = 1.0) -> None:
        self.program, self.space, self.incumbent, self.free = Program(), space, incumbent, free
        self.params = space.decode(incumbent)
        self.features = space.features(incumbent[None])[0]
        self.columns = np.flatnonzero(np.isin(space.feature_axes, free))
        self.axes = space.feature_axes[self.columns]
        self.start = self.features[self.columns]
        reach = np.where(space.categorical, 1.0, np.maximum(reach, space.spacing(incumbent) * (1 + 1e-9)))[self.axes]
        self.low, self.high = np.maximum(self.start - reach, 0.0), np.minimum(self.start + reach, 1.0)
        self.variables = [
            self.program.variable(*bounds) for bounds in zip(self.low, self.high, self.start, strict=True)
        ]
        self.switches: dict[int, tuple[list[int], Array]] = {}  # of a listed axis: a binary for each of its places
        for axis in free.tolist():
            if space.categorical[axis] or (space.warped[axis] and 0 < space.levels[axis] <= MAX_VALUES):
                self._tie_to_list(axis)
            elif space.discrete[axis] and not space.warped[axis]:
                self._tie_to_grid(axis)

    def _tie_to_grid(self, axis: int) -> None:
        """On an axis of evenly spaced levels, an integer ties x to the middle of a level's cell."""
        levels, x = self.space.levels[axis], self.variables[np.searchsorted(self.axes, axis)]
        level = self.program.variable(0, levels - 1, np.floor(self.incumbent[axis] * levels), integer=True)
        self.program.require([x, level], [levels, -1], 0.5, 0.5)  # levels x = level + 1/2

    def _tie_to_list(self, axis: int) -> None:
        """One-hot binaries select a value. A long list is cut to `MAX_VALUES`, starting at the incumbent."""
        parameter, levels = self.space.scalar(axis), self.space.levels[axis]
        offered = (parameter.level_at(self.incumbent[axis]) + np.arange(min(levels, MAX_VALUES))) % levels
        points = np.tile(self.incumbent, (len(offered), 1))
        points[:, axis] = parameter.unit_of(offered)
        features = self.space.features(points)
        binaries = [self.program.binary(k == 0) for k in range(len(offered))]
        self.program.require(binaries, np.ones(len(binaries)), 1, 1)
        for k in np.flatnonzero(self.axes == axis):
            self.program.require([self.variables[k], *binaries], [-1, *features[:, self.columns[k]]], 0, 0)
        self.switches[axis] = binaries, points

    def extent(self, weights: Array) -> tuple[float, float]:
        """The least and the most that weights . x can be, by interval arithmetic."""
        ends = weights * [self.low, self.high]
        return float(ends.min(axis=0).sum()), float(ends.max(axis=0).sum())

    def tight_extent(self, weights: Array) -> tuple[float, float]:
        """Like `extent`, but under the rows added so far. The interval always contains the incumbent."""
        (least, most), (lowest, highest) = self.extent(weights), self.program.extent(self.variables, weights)
        at_start = float(weights @ self.start)
        return min(max(least, lowest), at_start), max(min(most, highest), at_start)

    def point(self, solution: Array) -> Array:
        """The point of the space that a solution of the program stands for."""
        x = self.incumbent.copy()
        x[self.axes] = solution[self.variables]
        for axis, (binaries, points) in self.switches.items():
            x[axis] = points[solution[binaries].argmax(), axis]
        return self.space.snap(x)
