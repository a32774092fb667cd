"""NOMAD 4, from PyNomadBBO, and Powell's COBYLA, from SciPy.

NOMAD keeps global state, so each run has a process of its own. COBYLA is run in the same way.
"""

import json
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from thalweg.searchers.peers.loop import Lattice, LoopSearcher, Objective, Solver
from thalweg.searchers.space.parameters import Array


def _in_a_process(name: str, to_unit: Callable[[Array], Array], **problem: Any) -> Solver:
    def solve(objective: Objective) -> None:
        command = [sys.executable, str(Path(__file__).with_name("solver_process.py")), name]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as child:
            assert child.stdin and child.stdout
            try:
                print(json.dumps(problem), file=child.stdin, flush=True)
                for line in child.stdout:
                    if line.startswith("point "):
                        value, constraints = objective(to_unit(np.array(line.split()[1:], dtype=float)))
                        print(value, *constraints, file=child.stdin, flush=True)
            finally:
                child.kill()

    return solve


class Nomad(LoopSearcher):
    def _solver(self, start: Array, seed: int, measured: int) -> Solver:
        lattice = Lattice(self.space)
        kinds = " ".join("I" if integer else "R" for integer in lattice.integer)
        settings = [f"BB_INPUT_TYPE ( {kinds} )", f"BB_OUTPUT_TYPE OBJ{' PB' * measured}", f"SEED {seed % 1000}"]
        first, high = lattice.from_unit(start).tolist(), lattice.high.tolist()
        return _in_a_process("nomad", lattice.to_unit, start=first, high=high, settings=settings)


class Cobyla(LoopSearcher):
    """Discrete axes are rounded."""

    def _solver(self, start: Array, seed: int, measured: int) -> Solver:
        return _in_a_process("cobyla", np.asarray, start=start.tolist(), measured=measured)
