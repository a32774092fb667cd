"""SciPy's global methods, each cut off at a number of evaluations. They own their loops, so they are no searchers."""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize

from thalweg.searchers.space.parameters import Array


class _Spent(Exception):
    """Ends a method from inside its objective."""


def _run(method: str, objective: Callable[[Array], float], bounds: Array, budget: int, seed: int) -> None:
    rng, box = np.random.default_rng(seed), [tuple(ends) for ends in bounds.tolist()]
    low, high = bounds.T
    options: dict[str, Any]
    if method == "direct":  # without its tests of a box's size, which end it at once among many variables
        optimize.direct(objective, box, maxfun=budget, maxiter=budget, vol_tol=0, len_tol=0)
    elif method == "basinhopping":
        options = {"minimizer_kwargs": {"method": "L-BFGS-B", "bounds": box}, "niter": budget}
        optimize.basinhopping(objective, rng.uniform(low, high), seed=seed, **options)
    elif method == "brute":  # the finest grid that fits, at the centres of its cells
        points = int(budget ** (1 / len(box)))
        margin = (high - low) / (2 * points)
        optimize.brute(objective, list(zip(low + margin, high - margin, strict=True)), Ns=points)
    elif method == "differential_evolution":  # its usual population of 15 d would spend the budget on a generation
        options = {"init": rng.uniform(low, high, (30, len(box))), "tol": 0, "maxiter": budget}
        optimize.differential_evolution(objective, box, seed=seed, **options)
    elif method == "shgo":
        optimize.shgo(objective, box)
    else:
        optimize.dual_annealing(objective, box, seed=seed, maxfun=budget)


def fits(method: str, dim: int, budget: int) -> bool:
    """`brute` and `shgo` begin with 2^d points at the least."""
    return method not in ("brute", "shgo") or 2**dim <= budget


def lowest_value(method: str, function: Callable[[Array], float], bounds: Array, budget: int, seed: int) -> float:
    """Among the first `budget` evaluations. `bounds` has a row for each variable. A failure counts as infinite."""
    values: list[float] = []

    def objective(x: Array) -> float:
        if len(values) >= budget:
            raise _Spent
        value = function(x)
        values.append(value if math.isfinite(value) else math.inf)
        return values[-1]

    with contextlib.suppress(_Spent):
        _run(method, objective, bounds, budget, seed)
    return min(values)


def on_problem(method: str, space: dict[str, Any], function: Callable[[Any], float], budget: int, seed: int) -> float:
    """`lowest_value` for a function of named continuous parameters."""
    bounds = np.array([(parameter.low, parameter.high) for parameter in space.values()], dtype=float)
    return lowest_value(method, lambda x: function(dict(zip(space, x, strict=True))), bounds, budget, seed)
