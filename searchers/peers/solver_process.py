"""Runs one solver, writing each point to standard output and reading its result from standard input."""

import functools
import json
import os
import signal
import sys
from typing import Any


@functools.lru_cache(maxsize=1)  # COBYLA asks for the value and the constraints separately
def _evaluate(point: tuple[float, ...]) -> list[float]:
    print("point", *point, flush=True)
    answer = sys.stdin.readline()
    if not answer:  # the searcher is gone
        os._exit(0)
    return list(map(float, answer.split()))


def _nomad(start: list[float], high: list[float], settings: list[str]) -> None:
    import PyNomad

    def evaluate(point: Any) -> int:
        outputs = _evaluate(tuple(point.get_coord(i) for i in range(point.size())))
        point.setBBO(" ".join(map(str, outputs)).encode())
        return 1

    PyNomad.optimize(evaluate, start, [0.0] * len(start), high, [*settings, "DISPLAY_DEGREE 0"])


def _cobyla(start: list[float], measured: int) -> None:
    from scipy.optimize import minimize

    slack = {"type": "ineq", "fun": lambda x: [-limit for limit in _evaluate(tuple(x))[1:]]}
    minimize(
        lambda x: _evaluate(tuple(x))[0],
        start,
        method="COBYLA",
        bounds=[(0.0, 1.0)] * len(start),
        constraints=[slack] if measured else [],
        options={"rhobeg": 0.25, "tol": 1e-7, "maxiter": 10**5},
    )


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    solvers: dict[str, Any] = {"nomad": _nomad, "cobyla": _cobyla}
    solvers[sys.argv[1]](**json.loads(sys.stdin.readline()))
