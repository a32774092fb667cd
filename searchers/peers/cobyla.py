"""Powell's COBYLA, from SciPy. Discrete axes are rounded."""

from __future__ import annotations

import numpy as np
from scipy.optimize import Bounds, minimize

from thalweg.searchers.parameters import Array
from thalweg.searchers.peers.loop import LoopSearcher, Objective, Solver


class Cobyla(LoopSearcher):
    def _solver(self, start: Array, seed: int, measured: int) -> Solver:
        def solve(objective: Objective) -> None:
            slack = {"type": "ineq", "fun": lambda x: -np.array(objective(x)[1])}
            minimize(
                lambda x: objective(x)[0],
                start,
                method="COBYLA",
                bounds=Bounds(np.zeros(len(start)), np.ones(len(start))),
                constraints=[slack] if measured else [],
                options={"rhobeg": 0.25, "tol": 1e-7, "maxiter": 10**5},
            )

        return solve
