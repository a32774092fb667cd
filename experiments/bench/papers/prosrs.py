"""The claims of the ProSRS paper (Shou and West, 2019), section 4. `spearmint` is its GP-EI-MCMC."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from thalweg.experiments.bench.harness.suites import SUITES, Problem
from thalweg.experiments.bench.papers.claim import Claim, Finding, listed
from thalweg.experiments.bench.papers.lab import Lab
from thalweg.experiments.bench.papers.trainings import Task, described, lowest, winners_errors
from thalweg.searchers.models.gaussian_process import GaussianProcess, Prior, fit, standardise
from thalweg.searchers.models.rbf import MultiquadricRegression
from thalweg.searchers.space import Space
from thalweg.searchers.space.designs import latin_hypercube

TITLE = "ProSRS paper"

BATCH = SUITES["noisy"].batch
NAMES = ("prosrs", "spearmint", "gp_lp with EI", "gp_lp with LCB")
ENTRANTS = ("prosrs", "spearmint", "gp_lp", "gp_lp:acquisition=lcb")
SHORT_CHAIN = "spearmint:samples=3:burn_in=30"

# A tenth of Adult's rows, so the bounds that count rows are a tenth too, and so is the number of trees.
FOREST = Task(
    "random_forest",
    "adult",
    {"train_size": 4800, "folds": 2},
    budget=40,
    seeds=3,
    batch=8,
    noisy=True,
    highs={"n_estimators": 30, "min_samples_split": 100, "min_samples_leaf": 100},
)
DNN = Task("7dnn", "mnist", {"train_size": 1000, "validation_size": 500, "shuffle": True}, 40, 3, batch=8, noisy=True)


def _regret(lab: Lab) -> Finding:
    entrants = [SHORT_CHAIN if entrant == "spearmint" else entrant for entrant in ENTRANTS]
    standings = lab.race("noisy", [*entrants, "random"], seeds=2, budget=10 * BATCH)
    wins = int(np.sum(standings.regret[:-1, :, :, -1].mean(axis=2).argmin(axis=0) == 0))
    regrets = listed(NAMES, standings.relative_regret(10 * BATCH)[:-1], ".2f")
    return Finding(f"Best on {wins} of 12. Regret over random search's: {regrets}", wins >= 9)


def _seconds_an_iteration(lab: Lab, entrant: str, iterations: int) -> list[float]:
    """Of each iteration after the design."""
    standings = lab.race("noisy", [entrant], seeds=1, budget=iterations * BATCH, problems=["hartmann6"])
    return list(np.reshape(standings.runs[0][0][0]["seconds"], (-1, BATCH)).sum(axis=1)[1:])


def _cheaper_than(rival: str, factor: float, lab: Lab) -> Finding:
    ours, theirs = (np.mean(_seconds_an_iteration(lab, entrant, 10)) for entrant in ("prosrs", rival))
    figure = f"{theirs / ours:.0f} times: {1000 * ours:.0f} ms against {1000 * theirs:,.0f} ms"
    return Finding(figure, bool(theirs >= factor * ours))


def _flat_cost(lab: Lab) -> Finding:
    _, second, _, last = (1000 * np.mean(part) for part in np.array_split(_seconds_an_iteration(lab, "prosrs", 100), 4))
    return Finding(f"{second:.0f} ms in the second quarter, {last:.0f} ms in the last", bool(last <= 1.5 * second))


def _model_errors(problem: Problem, seed: int) -> list[float]:
    """The relative L2 errors of the RBF regression and of the Gaussian process, on 50 noisy values (section 4.2)."""
    space, rng = Space(problem.space), np.random.default_rng(seed)
    x, probes = latin_hypercube(50, space.dim, rng), rng.random((500, space.dim))
    exact, truth = (np.array([problem.function(space.decode(point)) for point in points]) for points in (x, probes))
    y = exact + problem.noise * rng.standard_normal(len(x))
    by_rbf = y.min() + np.ptp(y) * MultiquadricRegression(x, y, gamma=0.0)(probes)
    standardised, centre, spread = standardise(y)
    axes = np.arange(space.dim)
    theta, _ = fit(x, standardised, axes, Prior.default(space.dim, noisy=True))
    by_process = centre + spread * GaussianProcess(x, standardised, theta, axes).predict_mean(probes)
    return [float(np.linalg.norm(model - truth) / np.linalg.norm(truth)) for model in (by_rbf, by_process)]


def _models(lab: Lab) -> Finding:
    builders = SUITES["noisy"].problems.values()
    errors = np.mean([[_model_errors(build(seed, lab.data_dir), seed) for build in builders] for seed in range(3)], 0)
    wins = int(np.sum(errors[:, 0] < errors[:, 1]))
    return Finding(f"The RBF's error is the lower on {wins} of 12", wins > 6)


def _tuning(lab: Lab, kind: Callable[..., Any], task: Task) -> Finding:
    errors = {name: winners_errors(lab, kind, task, name) for name in ("prosrs", "spearmint", "gp_lp", "random")}
    return Finding(described(errors), lowest(errors) == "prosrs")


def _forest(lab: Lab) -> Finding:
    from thalweg.trainables.problems.classifiers import RandomForest

    return _tuning(lab, RandomForest, FOREST)


def _dnn(lab: Lab) -> Finding:
    from thalweg.trainables.networks.trainable import Dnn

    return _tuning(lab, Dnn, DNN)


CLAIMS = (
    Claim(
        "regret",
        "ProSRS beats GP-EI-MCMC and GP-LP on noisy functions",
        "Best on almost all of 12 (figure 3)",
        "All 12, 10 batches of 12, 2 seeds; spearmint draws 3 samples",
        "Its mean regret is the lowest on at least 9",
        _regret,
    ),
    Claim(
        "cost_against_lp",
        "An iteration is far cheaper than GP-LP's",
        "10 to 100 times (figure 6)",
        "Hartmann6, 10 batches of 12, 1 seed",
        "At least 10 times",
        functools.partial(_cheaper_than, "gp_lp", 10),
    ),
    Claim(
        "cost_against_mcmc",
        "An iteration is far cheaper than GP-EI-MCMC's",
        "1,000 to 10,000 times (figure 6)",
        "Hartmann6, 10 batches of 12, 1 seed",
        "At least 1,000 times",
        functools.partial(_cheaper_than, "spearmint", 1000),
    ),
    Claim(
        "flat_cost",
        "The cost of an iteration stays flat",
        "Figure 7",
        "Hartmann6, 100 batches of 12, 1 seed",
        "The last quarter costs at most 1.5 times the second",
        _flat_cost,
    ),
    Claim(
        "models",
        "Its RBF regression models the functions better than a Gaussian process",
        "Generally better, and clearly so on 4 of 12 (figure 5)",
        "All 12, 50 points, 3 seeds; our Matérn 5/2 process",
        "Its error is the lower on more than half",
        _models,
    ),
    Claim(
        "forest",
        "It tunes a random forest best",
        "Ahead of GP-EI-MCMC, GP-LP and random search (figure 4)",
        "4,800 of Adult's rows, up to 30 trees, 2 folds, 5 batches of 8, 3 seeds",
        "Its mean is the lowest",
        _forest,
    ),
    Claim(
        "dnn",
        "It tunes a network of two hidden layers best",
        "Ahead of GP-EI-MCMC, GP-LP and random search (figure 4)",
        "1,000 of MNIST's images, 5 batches of 8, 3 seeds",
        "Its mean is the lowest",
        _dnn,
    ),
)
