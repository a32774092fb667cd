"""Runs NOMAD, writing each point to standard output and reading its result from standard input."""

import json
import os
import signal
import sys
from typing import Any


def evaluate(point: Any) -> int:
    print("point", *(point.get_coord(i) for i in range(point.size())), flush=True)
    answer = sys.stdin.readline()
    if not answer:  # the searcher is gone
        os._exit(0)
    point.setBBO(answer.strip().encode())
    return 1


if __name__ == "__main__":
    import PyNomad

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    problem = json.loads(sys.argv[1])
    low = [0.0] * len(problem["start"])
    PyNomad.optimize(evaluate, problem["start"], low, problem["high"], [*problem["settings"], "DISPLAY_DEGREE 0"])
