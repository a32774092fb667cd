"""NOMAD 4, from PyNomadBBO.

The library keeps global state and cannot be unwound from a callback, so each run has a process of its own.
"""

from __future__ import annotations

import json
import subprocess
import sys
from pathlib import Path

from thalweg.searchers.parameters import Array
from thalweg.searchers.peers.loop import Lattice, LoopSearcher, Objective, Solver


class Nomad(LoopSearcher):
    def _solver(self, start: Array, seed: int, measured: int) -> Solver:
        lattice = Lattice(self.space)
        kinds = " ".join("I" if integer else "R" for integer in lattice.integer)
        outputs = "OBJ" + " PB" * measured
        problem = {
            "start": lattice.from_unit(start).tolist(),
            "high": lattice.high.tolist(),
            "settings": [f"BB_INPUT_TYPE ( {kinds} )", f"BB_OUTPUT_TYPE {outputs}", f"SEED {seed % 1000}"],
        }

        def solve(objective: Objective) -> None:
            command = [sys.executable, str(Path(__file__).with_name("nomad_process.py")), json.dumps(problem)]
            with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as child:
                assert child.stdin and child.stdout
                try:
                    for line in child.stdout:
                        if line.startswith("point "):
                            value, constraints = objective(lattice.to_unit(line.split()[1:]))
                            print(value, *constraints, file=child.stdin, flush=True)
                finally:
                    child.kill()

        return solve
