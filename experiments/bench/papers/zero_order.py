"""The claims and exercises of the course notes on zero-order methods. Their text has no figures."""

import functools

import numpy as np

from thalweg.experiments.bench.papers import scipy_methods
from thalweg.experiments.bench.papers.claim import Claim, Finding, listed
from thalweg.experiments.bench.papers.lab import Lab
from thalweg.experiments.bench.quality import puzzles
from thalweg.searchers.registry import create
from thalweg.searchers.space.parameters import Array, Float
from thalweg.trainables.problems.functions import mishra_bird, rastrigin

TITLE = "Zero-order notes"

BOARDS = (4, 10, 20, 30, 40)
BIRDS_MINIMUM = -106.764537
OTHER_COEFFICIENTS = {"reflection": 3.0, "contraction": 0.3, "expansion": 5.0}  # the notes' second set
OURS = ("annealing", "boom")
SCIPYS = ("basinhopping", "brute", "differential_evolution", "shgo", "dual_annealing")
RASTRIGIN_BUDGET = 2000


def _queens(lab: Lab) -> Finding:
    runs = np.array(
        [
            [puzzles.solve("annealing", puzzles.queens(size), seed, lab.folder, 48_000) for seed in range(5)]
            for size in BOARDS
        ]
    )
    solved = runs[..., 0] == 0
    needed = listed([f"N = {size} in" for size in BOARDS], np.median(runs[..., 1], axis=1), ",.0f")
    return Finding(f"{solved.sum()} of 25 solved. Median evaluations: {needed}", bool(solved.all()))


def _tour(lab: Lab) -> Finding:
    tour = puzzles.tour("berlin52", lab.data_dir)
    excess = np.median([puzzles.solve("genetic", tour, seed, lab.folder)[0] for seed in range(5)]) / tour.best - 1
    return Finding(f"{excess:.1%} above the shortest", bool(excess <= 0.05))


def _finds_the_bird(seed: int, **coefficients: float) -> bool:
    simplex = [{"x": x} for x in np.random.default_rng(seed).uniform(-10, 0, (3, 2)).tolist()]
    searcher = create("nelder_mead", {"x": Float(-10, 0, size=2)}, budget=60, simplex=simplex, **coefficients)  # type: ignore[arg-type]
    values = []
    while (trial := searcher.ask()) is not None:
        values.append(mishra_bird(np.array(trial.params["x"])))
        searcher.tell(trial, values[-1])
    return min(values) < BIRDS_MINIMUM + 1


def _simplex(lab: Lab) -> Finding:
    usual = np.array([_finds_the_bird(seed) for seed in range(20)])
    other = np.array([_finds_the_bird(seed, **OTHER_COEFFICIENTS) for seed in range(20)])
    changed = int(np.sum(usual != other))
    figure = f"{usual.sum()} of 20 reach the minimum. The notes' other coefficients change that for {changed}"
    return Finding(figure, bool(0 < usual.sum() < 20 and changed > 0))


def _lowest_on_rastrigin(name: str, dim: int, seed: int) -> float:
    shift = np.random.default_rng([dim, seed]).uniform(-2.5, 2.5, dim)

    def function(x: Array) -> float:
        return rastrigin(x - shift)

    if name in SCIPYS:
        return scipy_methods.lowest_value(name, function, np.tile([-5.0, 5.0], (dim, 1)), RASTRIGIN_BUDGET, seed)
    searcher, lowest = create(name, {"x": Float(-5, 5, size=dim)}, budget=RASTRIGIN_BUDGET, seed=seed), np.inf
    while (trial := searcher.ask()) is not None:
        value = function(np.array(trial.params["x"]))
        searcher.tell(trial, value)
        lowest = min(lowest, value)
    return lowest


def _rastrigin(dim: int, seeds: int, lab: Lab) -> Finding:
    def lowest(name: str, seed: int) -> float:
        return float(lab.kept(f"rastrigin{dim}-{seed}", name, functools.partial(_lowest_on_rastrigin, name, dim, seed)))

    names = [name for name in OURS + SCIPYS if scipy_methods.fits(name, dim, RASTRIGIN_BUDGET)]
    medians = np.median([[lowest(name, seed) for seed in range(seeds)] for name in names], axis=1)
    return Finding(listed(names, medians, ",.0f"), names[medians.argmin()] in OURS)


CLAIMS = (
    Claim(
        "queens",
        "Annealing with a factor of 0.95 places N queens",
        "For N from 4 to 40",
        "5 boards, up to 48,000 evaluations, 5 seeds",
        "Every run does",
        _queens,
    ),
    Claim(
        "tour",
        "The genetic algorithm finds a short tour",
        "No figure",
        "berlin52, 81,120 evaluations, the median of 5 seeds",
        "It is within 5% of the shortest",
        _tour,
    ),
    Claim(
        "simplex",
        "Where Nelder-Mead ends depends on its first simplex and its coefficients",
        "Pictures, on Mishra's bird",
        "20 random simplices, 60 evaluations",
        "Each of the two changes some outcome",
        _simplex,
    ),
    *(
        Claim(
            f"rastrigin{dim}",
            f"Exercise: Rastrigin in {dim:,} dimensions, against SciPy's global methods",
            "No figure",
            f"2,000 evaluations, {f'the median of {seeds} seeds' if seeds > 1 else '1 seed'}",
            "One of ours ends lowest",
            functools.partial(_rastrigin, dim, seeds),
        )
        for dim, seeds in ((10, 3), (100, 3), (1000, 1), (10_000, 1))
    ),
)
