"""The benchmark problems. Every seed moves the minimum, so that nothing is gained by trying the centre."""

import functools
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from thalweg.searchers.space import Params
from thalweg.searchers.space.parameters import Array, Choice, Float, Int
from thalweg.trainables.problems import functions as f
from thalweg.trainables.problems.benchmark import yahpo
from thalweg.trainables.problems.benchmark.tables import read_table
from thalweg.trainables.problems.constrained_functions import PROBLEMS as CONSTRAINED

HELD_OUT_EVERY = 2  # every second problem of a suite is kept out of development


@dataclass(frozen=True)
class Problem:
    space: dict[str, Any]
    function: Callable[[Params], Any]  # the true value, or that and the measured constraints
    minimum: float | None  # None where only the best value that any run found is known
    noise: float = 0.0  # deviation of the noise added to each evaluation
    tells_error: bool = False
    known: Sequence[str] = ()
    minimiser: Array | None = None  # in the unit cube
    # One real training's value and seconds. Searchers then see this in place of `function`, and are told of no noise.
    train: Callable[[Params, np.random.Generator], tuple[float, float]] | None = None


type Builder = Callable[[int, Path], Problem]  # from the seed and the data folder


@dataclass(frozen=True)
class Suite:
    summary: str
    problems: dict[str, Builder]
    searchers: tuple[str, ...]
    budget: int = 100
    batch: int = 1
    seeds: int = 10
    tolerances: tuple[float, ...] = field(default=(0.1, 0.01))
    average: Callable[..., Array] = field(default=np.median)  # of the seeds' regrets

    def names(self, half: str) -> list[str]:
        names = list(self.problems)
        return {"all": names, "develop": names[::HELD_OUT_EVERY], "report": names[1::HELD_OUT_EVERY]}[half]


def _rng(name: str, seed: int) -> np.random.Generator:
    return np.random.default_rng([zlib.crc32(name.encode()), seed])


def _box(low: Array, high: Array, integers: int = 0) -> dict[str, Any]:
    bounds = enumerate(zip(low.tolist(), high.tolist(), strict=True))
    return {f"x{i}": (Int if i < integers else Float)(a, b) for i, (a, b) in bounds}


def _vector(params: Params) -> Array:
    return np.array(list(params.values()), dtype=float)


def shifted(
    function: Callable[[Array], float],
    dim: int,
    box: tuple[Any, Any],
    *,
    at: Any = 0.0,
    integers: int = 0,
    **details: Any,
) -> Builder:
    """`function`, whose global minimum is `at`, moved by up to a quarter of the box but never out of it."""

    def build(seed: int, data_dir: Path) -> Problem:
        low, high, best = (np.broadcast_to(np.asarray(v, dtype=float), dim) for v in (*box, at))
        width = high - low
        least, most = np.maximum(-width / 4, low + width / 20 - best), np.minimum(width / 4, high - width / 20 - best)
        shift = _rng(f"{function.__name__}{dim}", seed).uniform(least, most)
        shift[:integers] = np.round(shift[:integers])
        return Problem(
            _box(low, high, integers),
            lambda params: function(_vector(params) - shift),
            function(best.copy()),
            minimiser=(best + shift - low) / width,
            **details,
        )

    return build


def _thesis() -> dict[str, Builder]:
    box = (-7, 7)
    dims = (2, 4, 6, 8, 10)
    # The thesis does not size its noise. This is the mean of 100 samples from U(-1, 1).
    noise: dict[str, Any] = {"noise": (1 / 300) ** 0.5, "tells_error": True}
    return {
        **{f"sphere{d}": shifted(f.sphere, d, box, integers=d // 2) for d in dims},
        "ackley8": shifted(f.ackley, 8, box, integers=3),
        "de_jong5": shifted(f.weighted_sphere, 5, box, integers=3),
        "bohachevsky1": shifted(f.bohachevsky1, 2, box, integers=1),
        "bohachevsky2": shifted(f.bohachevsky2, 2, box, integers=1),
        "griewank10": shifted(f.griewank, 10, box, integers=5),
        **{f"noisy_sphere{d}": shifted(f.sphere, d, box, integers=d // 2, **noise) for d in dims},
    }


_CAMEL: dict[str, Any] = {"box": ((-3, -2), (3, 2)), "at": (0.08984201, -0.7126564)}
_HARTMANN_BEST = (0.20168951, 0.15001069, 0.47687397, 0.27533243, 0.31165162, 0.65730053)


def _noisy() -> dict[str, Builder]:
    return {
        "ackley10": shifted(f.ackley, 10, (-32.768, 32.768), noise=1),
        "alpine10": shifted(f.alpine, 10, (-10, 10), noise=1),
        "griewank10": shifted(f.griewank, 10, (-600, 600), noise=2),
        "levy10": shifted(f.levy, 10, (-10, 10), at=1, noise=1),
        "sum_power10": shifted(f.sum_power, 10, (-1, 1), noise=0.05),
        "camel2": shifted(f.camel6, 2, **_CAMEL, noise=0.1),
        "schaffer2": shifted(f.schaffer, 2, (-100, 100), noise=0.02),
        "drop_wave2": shifted(f.drop_wave, 2, (-5.12, 5.12), noise=0.02),
        "goldstein_price2": shifted(f.goldstein_price, 2, (-2, 2), at=(0, -1), noise=2),
        "rastrigin2": shifted(f.rastrigin, 2, (-5.12, 5.12), noise=0.5),
        "hartmann6": shifted(f.hartmann6, 6, (0, 1), at=_HARTMANN_BEST, noise=0.05),
        "power_sum4": shifted(f.power_sum, 4, (0, 4), at=(1, 2, 2, 3), noise=1),
    }


LCBENCH_TASKS = [
    *("3945", "7593", "34539", "126025", "146212", "167104"),
    *("167149", "167152", "167161", "167181", "167184", "167190"),
]
RPART_TASKS = ["12", "14"]
YAHPO_SPACES: dict[str, dict[str, Any]] = {
    "lcbench": {
        "batch_size": Int(16, 512, log=True),
        "learning_rate": Float(1e-4, 0.1, log=True),
        "momentum": Float(0.1, 0.99),
        "weight_decay": Float(1e-5, 0.1),
        "num_layers": Int(1, 5),
        "max_units": Int(64, 1024, log=True),
        "max_dropout": Float(0, 1),
    },
    "rbv2_rpart": {
        "cp": Float(0.000912, 1, log=True),
        "maxdepth": Int(1, 30),
        "minbucket": Int(1, 100),
        "minsplit": Int(1, 100),
        "impute": Choice(["mean", "median", "hist"]),
    },
}


@functools.cache
def yahpo_minimum(data_dir: Path, family: str, task: str) -> float:
    """The best of several long runs of differential evolution."""
    from scipy.optimize import differential_evolution

    model, space = yahpo.Task(data_dir, family, task), YAHPO_SPACES[family]

    def errors(u: Array) -> Array:
        return model.errors({name: p.values_at(row) for (name, p), row in zip(space.items(), u, strict=True)})

    settings = {"vectorized": True, "updating": "deferred", "polish": False, "maxiter": 120, "tol": 1e-6}
    runs = (differential_evolution(errors, [(0, 1)] * len(space), seed=seed, **settings) for seed in range(4))
    return float(min(run.fun for run in runs))


def _tuning(family: str, task: str, seed: int, data_dir: Path) -> Problem:
    model = yahpo.Task(data_dir, family, task)
    return Problem(YAHPO_SPACES[family], lambda params: float(model.errors(params)[0]), None)


# In this order, each half has tasks of `fcnet` and of `mlp`.
TABLE_TASKS = [
    *("cell-cifar10", "fcnet-protein_structure", "fcnet-naval_propulsion"),
    *("mlp-car", "mlp-blood_transfusion", "mlp-vehicle", "mlp-kc1"),
]


def _table(task: str, seed: int, data_dir: Path) -> Problem:
    table = read_table(data_dir, task)
    space = {name: Choice(values) for name, values in table.values.items()}
    return Problem(space, table.mean_loss, table.lowest_mean_loss, train=table.train)


def _mixint(function: int, dim: int, seed: int, data_dir: Path) -> Problem:
    import cocoex

    # An instance is COCO's own shift and rotation. Its minimum has the value of the continuous function's.
    suite = cocoex.Suite("bbob-mixint", f"instances:{seed + 1}", f"dimensions:{dim} function_indices:{function}")
    problem = suite.get_problem(0)
    space = _box(problem.lower_bounds, problem.upper_bounds, problem.number_of_integer_variables)
    scale = _MIXINT_SCALES[function]
    minimum = scale * cocoex.BareProblem("bbob", function, dim, seed + 1).best_value()
    return Problem(space, lambda params, _keep=suite: float(problem(_vector(params))), minimum)  # type: ignore[misc]


# The factor by which bbob-mixint scales each function that the suite uses.
_MIXINT_SCALES = {1: 1, 2: 1e-3, 3: 0.1, 6: 1e-2, 7: 1, 8: 1e-2, 10: 1e-3, 13: 0.1, 17: 10, 21: 1}


def _constrained(name: str, seed: int, data_dir: Path) -> Problem:
    problem = CONSTRAINED[name]
    low, high = np.array(problem.low, dtype=float), np.array(problem.high, dtype=float)
    best = np.array(problem.minimiser)
    # Trimming the box moves the minimum within it and cannot admit a better point.
    trim = _rng(name, seed).uniform(0, 0.3, (2, len(low)))
    low, high = low + trim[0] * (best - low), high - trim[1] * (high - best)
    return Problem(_box(low, high), lambda params: problem.function(_vector(params)), problem.minimum)


def _constrained_ackley(seed: int, data_dir: Path) -> Problem:
    """eml-thesis eq. 4.2. The box moves against the function and its constraints."""
    shift = _rng("constrained_ackley", seed).uniform(0, 5, 10)
    total, squares = " + ".join(f"x{i}" for i in range(10)), " + ".join(f"x{i}**2" for i in range(10))
    return Problem(
        _box(-5 - shift, 10 - shift),
        lambda params: CONSTRAINED["ackley10"].function(_vector(params)),
        0.0,
        known=[f"{total} <= 0", f"{squares} <= 25"],
    )


def _conditional(branches: int, seed: int, data_dir: Path) -> Problem:
    """A choice of model, each with parameters and a floor of its own, beside shared numbers and choices."""
    rng = _rng(f"conditional{branches}", seed)
    models = [f"model{k}" for k in range(branches)]
    space: dict[str, Any] = {"model": Choice(models), "rate": Float(1e-5, 1, log=True), "unit": Choice(list("abcd"))}
    for model in models:
        when = {"model": model}
        space |= {f"{model}_a": Float(0, 1, when=when), f"{model}_b": Float(0, 1, when=when)}
        space |= {f"{model}_depth": Int(1, 8, when=when), f"{model}_kind": Choice(list("xyz"), when=when)}
    floors, units = rng.permutation(branches) * 0.25, rng.permutation(4) * 0.15
    centres, depths = rng.uniform(0.1, 0.9, (branches, 2)), rng.integers(1, 9, branches)
    rates, kinds = rng.uniform(-4, -1, branches), [rng.permutation(3) * 0.1 for _ in models]

    def value(params: Params) -> float:
        model = params["model"]
        k = models.index(model)
        offset = np.array([params[f"{model}_a"], params[f"{model}_b"]]) - centres[k]
        numbers = 2 * offset @ offset + offset.prod() + 0.03 * (params[f"{model}_depth"] - depths[k]) ** 2
        choices = floors[k] + units["abcd".index(params["unit"])] + kinds[k]["xyz".index(params[f"{model}_kind"])]
        return float(numbers + choices + np.log1p(0.5 * (np.log10(params["rate"]) - rates[k]) ** 2))

    return Problem(space, value, 0.0)


def _failing(function: Callable[[Array], float], dim: int, shape: str, seed: int, data_dir: Path) -> Problem:
    """A third of the box fails: a slab, or all beyond a slanted plane. The minimum lies just outside it."""
    rng = _rng(f"failing{function.__name__}{dim}{shape}", seed)
    normal = np.eye(dim)[rng.integers(dim)] * rng.choice([-1, 1]) if shape == "slab" else rng.standard_normal(dim)
    normal /= np.linalg.norm(normal)
    points = rng.uniform(-5, 5, (4000, dim))
    edge = np.quantile(points @ normal, 2 / 3)
    inner = points[np.abs(points).max(axis=1) < 4.5]
    best = inner[np.abs(inner @ normal - (edge - 0.5)).argmin()]

    def value(params: Params) -> float:
        x = _vector(params)
        return np.nan if x @ normal > edge else function(x - best)

    return Problem(_box(np.full(dim, -5.0), np.full(dim, 5.0)), value, 0.0)


def _wide() -> dict[str, Builder]:
    cases = ((f.weighted_sphere, 0), (f.ackley, 0), (f.rosenbrock, 1), (f.levy, 1))
    return {
        f"{function.__name__}{dim}": shifted(function, dim, (-7, 7), at=at, integers=dim // 4)
        for dim in (19, 40)
        for function, at in (cases if dim == 19 else cases[::-1])
    }


def _scale() -> dict[str, Builder]:
    cases = ((f.ellipsoid, 0), (f.absolute_sum, 0), (f.levy, 1), (f.alpine, 0))  # convex or not, smooth or not
    return {
        "camel2": shifted(f.camel6, 2, **_CAMEL),
        **{f"{g.__name__}{d}": shifted(g, d, (-10, 10), at=at) for d in (2, 10, 30, 50, 100, 300) for g, at in cases},
        "hidden10": functools.partial(_failing, f.weighted_sphere, 10, "plane"),
    }


_RIVALS = ("optuna_gp", "tpe", "smac", "pysot", "nomad", "cmaes", "cobyqa", "random")
_OURS = ("auto", "snowpac", "hord")

SUITES = {
    "thesis": Suite("table 6.1 of the SNOWPAC thesis, and its noisy spheres", _thesis(), _OURS + _RIVALS),
    "noisy_spheres": Suite(
        "SNOWPAC with and without blending, under noise of deviation 0.5",
        {
            f"sphere{d}": shifted(f.sphere, d, (-7, 7), integers=d // 2, noise=0.5, tells_error=True)
            for d in (2, 4, 6, 8, 10)
        },
        ("snowpac", "snowpac:blend=false"),
    ),
    "tuning": Suite(
        "YAHPO Gym's models of real tuning runs",
        {
            **{f"lcbench_{task}": functools.partial(_tuning, "lcbench", task) for task in LCBENCH_TASKS},
            **{f"rbv2_rpart_{task}": functools.partial(_tuning, "rbv2_rpart", task) for task in RPART_TASKS},
        },
        _OURS + _RIVALS,
        tolerances=(1.0, 0.1),
    ),
    "tables": Suite(
        "tables of real trainings, with the noise of their training seeds",
        {task: functools.partial(_table, task) for task in TABLE_TASKS},
        ("auto", "optuna_gp", "tpe", "smac", "random"),
        tolerances=(),
        average=np.mean,  # on a grid, the median is often exactly 0
    ),
    "mixint": Suite(
        "COCO's bbob-mixint: ten functions, from all five groups",
        {
            f"f{function}_d{dim}": functools.partial(_mixint, function, dim)
            for function, dim in zip(_MIXINT_SCALES, (10, 10, 5, 5, 10, 10, 5, 5, 5, 5), strict=True)
        },
        _OURS + _RIVALS,
        tolerances=(1.0, 0.1),
    ),
    "noisy": Suite(
        "the twelve noisy functions of the ProSRS paper, 12 points a batch",
        _noisy(),
        ("auto", "prosrs", "prosrs_package", "random"),
        budget=240,
        batch=12,
        tolerances=(1.0, 0.1),
    ),
    "constrained": Suite(
        "published problems with measured constraints",
        {name: functools.partial(_constrained, name) for name in CONSTRAINED if name != "ackley10"},
        ("auto", "snowpac", "scbo", "pesc", "slack", "optuna_gp", "cobyqa", "cobyla", "cmaes", "random"),
        budget=60,
        tolerances=(0.1, 0.001),
    ),
    "known": Suite(
        "constrained Ackley; a searcher marked measured=true is not told the constraints in advance",
        {"ackley10": _constrained_ackley},
        ("auto", "eml", *(f"{name}:measured=true" for name in ("scbo", "pesc", "slack", "cobyla", "cmaes")), "random"),
        budget=210,
        seeds=5,
        tolerances=(3.0, 1.0),
    ),
    "conditional": Suite(
        "choices of model, each with its own parameters",
        {f"branches{n}": functools.partial(_conditional, n) for n in (2, 3, 4, 5)},
        ("auto", "tpe", "random"),
    ),
    "wide": Suite("19 and 40 dimensions, a quarter of them integers", _wide(), _OURS + _RIVALS, tolerances=(100, 10)),
    "failing": Suite(
        "a third of the space fails",
        {
            f"{function.__name__}{dim}_{shape}": functools.partial(_failing, function, dim, shape)
            for function, dim in ((f.sphere, 3), (f.weighted_sphere, 6), (f.ackley, 10))
            for shape in ("slab", "plane")
        },
        ("auto", "hord", "tpe", "random"),
    ),
    "scale": Suite(
        "2 to 300 variables, convex or not, smooth or not",
        _scale(),
        ("boom", "nelder_mead", "differential_evolution"),
        budget=2500,
        seeds=3,
        tolerances=(1.0, 0.01),
    ),
}
