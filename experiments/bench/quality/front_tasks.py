"""The problems of the `fronts` race, each with its true front."""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from thalweg.errors import InputError
from thalweg.searchers.solvers.fronts import hypervolume, nondominated
from thalweg.searchers.space import Params
from thalweg.searchers.space.parameters import Array, Choice, Float
from thalweg.trainables.problems.benchmark import trade_offs
from thalweg.trainables.problems.benchmark.tables import read_table


@dataclass(frozen=True)
class FrontTask:
    """Every objective is minimised."""

    space: dict[str, Any]
    evaluate: Callable[[Params, np.random.Generator], Array]  # what a searcher sees
    truth: Callable[[Params], Array]  # what a point is worth, on the scale of the score
    reference: Array
    whole_volume: float  # of the true front
    budget: int
    noisy: bool = False  # a table's values, which are positive and are scored by their logarithms
    constraint: Callable[[Array], float] | None = None  # of the values; met at 0 or below

    def missed(self, points: list[Params]) -> float:
        """The share of the true front's hypervolume that these points do not reach."""
        truths = np.array([self.truth(params) for params in points]).reshape(len(points), len(self.reference))
        return 1 - hypervolume(truths, self.reference) / self.whole_volume


@functools.cache
def _table(name: str, second: str, data_dir: Path) -> FrontTask:
    table = read_table(data_dir, name)
    if (costs := getattr(table, second)) is None:
        raise InputError(f"The table {name} has no array '{second}'. Give --data-dir with the whole tables.")
    truths = np.log(np.stack([table.loss.mean(axis=-1), costs.mean(axis=-1)], axis=-1))
    everything = truths.reshape(-1, 2)
    reference = np.median(everything, axis=0)

    def evaluate(params: Params, rng: np.random.Generator) -> Array:
        place, seed = table.place(params), rng.integers(table.loss.shape[-1])
        return np.array([table.loss[place][seed], costs[place][seed]])

    space = {parameter: Choice(values) for parameter, values in table.values.items()}
    whole_volume = hypervolume(everything, reference)
    return FrontTask(space, evaluate, lambda p: truths[table.place(p)], reference, whole_volume, 100, noisy=True)


def _shifted(function: Any, objectives: int, seed: int, constraint: Any = None, dim: int = 6) -> FrontTask:
    rng = np.random.default_rng([seed, objectives])
    order, best = rng.permutation(dim), rng.uniform(0.15, 0.85, dim - objectives + 1)

    def at(x: Array) -> Array:
        position, rest = np.split(x[order], [objectives - 1])
        return np.asarray(function(position, rest - best))

    def truth(params: Params) -> Array:
        return at(np.array([params[f"x{axis}"] for axis in range(dim)]))

    side = np.linspace(0, 1, 2000 if objectives == 2 else 60)
    front = np.array([function(np.array(p), 0 * best) for p in itertools.product(side, repeat=objectives - 1)])
    front = front[[constraint is None or constraint(values) <= 0 for values in front]]
    front = front[nondominated(front)]
    typical = np.median([at(x) for x in rng.random((500, dim))], axis=0)
    reference = np.maximum(typical, front.max(axis=0) + 0.1 * np.ptp(front, axis=0))
    space = {f"x{axis}": Float(0, 1) for axis in range(dim)}
    whole_volume = hypervolume(front, reference)
    return FrontTask(space, lambda p, rng: truth(p), truth, reference, whole_volume, 50, constraint=constraint)


type Builder = Callable[[int, Path], FrontTask]  # from the seed and the data folder


def _on_table(name: str, second: str) -> Builder:
    return lambda seed, data_dir: _table(name, second, data_dir)


def _on_function(function: Any, objectives: int, constraint: Any = None) -> Builder:
    return lambda seed, data_dir: _shifted(function, objectives, seed, constraint)


# Every second one is kept out of development.
TABLES: dict[str, Builder] = {
    f"{name}-{second}": _on_table(name, second)
    for name, second in (
        ("fcnet-naval_propulsion", "size"),
        ("fcnet-protein_structure", "size"),
        ("mlp-vehicle", "seconds"),
        ("cell-cifar10", "size"),
        ("mlp-blood_transfusion", "seconds"),
        ("mlp-kc1", "seconds"),
    )
}
FUNCTIONS: dict[str, Builder] = {
    "zdt1": _on_function(trade_offs.zdt1, 2),
    "zdt3": _on_function(trade_offs.zdt3, 2),
    "dtlz2-2": _on_function(trade_offs.dtlz2, 2),
    "dtlz2-3": _on_function(trade_offs.dtlz2, 3),
    "zdt2": _on_function(trade_offs.zdt2, 2),
    "c2-dtlz2": _on_function(trade_offs.dtlz2, 2, trade_offs.near_axes_or_diagonal),
}
