"""A mixed-integer linear program, built row by row and solved by HiGHS with bounded, repeatable effort."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from thalweg.searchers.space.parameters import Array

OPTIONS: dict[str, Any] = {
    "output_flag": False,
    "threads": 1,
    "presolve": "off",
    "mip_detect_symmetry": False,
    "mip_rel_gap": 1e-3,
    "mip_abs_gap": 1e-4,
    # The program starts with an incumbent, so the solver's primal heuristics and restarts only cost time.
    "mip_heuristic_effort": 0.0,
    "mip_allow_restart": False,
    "mip_pscost_minreliable": 0,
    **{f"mip_heuristic_run_{name}": False for name in ("rins", "rens", "root_reduced_cost", "feasibility_jump")},
}
NO_LIMIT = 2**31 - 1
SLACK = 1e-6  # by which an extent is widened, to cover the solver's tolerance


class Program:
    """A minimisation that grows by variables and rows, and can be solved again after each addition.

    Every variable comes with its value at the incumbent, so that the solver starts from a whole solution.
    """

    def __init__(self) -> None:
        import highspy

        self._highspy = highspy
        self._solver: Any = highspy.Highs()
        self.start: list[float] = []
        self.costs: list[float] = []
        self._integers: list[int] = []
        for name, value in OPTIONS.items():
            self._solver.setOptionValue(name, value)

    def variable(self, low: float, high: float, start: float, cost: float = 0.0, integer: bool = False) -> int:
        self._solver.addCol(0.0, low, high, 0, [], [])
        if integer:
            self._integers.append(len(self.start))
        self.start.append(float(start))
        self.costs.append(cost)
        return len(self.start) - 1

    def binary(self, start: bool) -> int:
        return self.variable(0, 1, start, integer=True)

    def require(self, variables: Sequence[int], weights: Any, low: float = -np.inf, high: float = np.inf) -> None:
        """low <= sum(weights * variables) <= high."""
        self._solver.addRow(low, high, len(variables), np.array(variables, np.int32), np.array(weights, float))

    def require_each(self, variables: Array, weights: Array, high: Array) -> None:
        """Many rows at once: the i-th is sum(weights[i] * variables[i]) <= high[i]."""
        count, width = weights.shape
        firsts, columns = width * np.arange(count, dtype=np.int32), np.broadcast_to(variables, weights.shape)
        low = np.full(count, -np.inf)
        self._solver.addRows(count, low, high, weights.size, firsts, columns.astype(np.int32).ravel(), weights.ravel())

    def minimise(self, variables: Sequence[int], weights: Array) -> None:
        """Adds a weighted sum to the cost."""
        for variable, weight in zip(variables, weights, strict=True):
            self.costs[variable] += weight

    def extent(self, variables: Sequence[int], weights: Array) -> tuple[float, float]:
        """The least and the most that a weighted sum can be if integers may be fractions; infinite if unknown."""
        self._set_integers(self._highspy.HighsVarType.kContinuous)
        costs = np.zeros(len(self.start))
        costs[list(variables)] = weights
        return self._least(costs) - SLACK, SLACK - self._least(-costs)

    def solve(self, max_nodes: int, first_gain: bool = False) -> Array | None:
        """The values of the best solution found in so many nodes, or of the first that beats the start.

        A node limit, unlike a time limit, gives the same answer on any machine.
        """
        self._set_integers(self._highspy.HighsVarType.kInteger)
        self._set_costs(np.array(self.costs))
        self._solver.setOptionValue("mip_max_nodes", min(max_nodes, NO_LIMIT))
        self._solver.setOptionValue("mip_max_improving_sols", 1 if first_gain else NO_LIMIT)
        if self._integers:
            self._solver.setSolution(len(self.start), np.arange(len(self.start), dtype=np.int32), np.array(self.start))
        self._solver.run()
        found = self._solver.getInfo().primal_solution_status == self._highspy.kSolutionStatusFeasible
        return np.array(self._solver.getSolution().col_value) if found else None

    def _least(self, costs: Array) -> float:
        self._set_costs(costs)
        self._solver.run()
        solved = self._solver.getModelStatus() == self._highspy.HighsModelStatus.kOptimal
        return float(self._solver.getObjectiveValue()) if solved else -np.inf

    def _set_costs(self, costs: Array) -> None:
        self._solver.changeColsCost(len(costs), np.arange(len(costs), dtype=np.int32), costs)

    def _set_integers(self, kind: Any) -> None:
        if count := len(self._integers):
            kinds = np.full(count, int(kind), np.uint8)
            self._solver.changeColsIntegrality(count, np.array(self._integers, np.int32), kinds)
