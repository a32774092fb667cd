"""`auto` and `genetic` with several objectives."""

import math

import numpy as np
import pytest

import thalweg as tw
from thalweg.experiments.bench.quality import fronts
from thalweg.experiments.bench.quality.front_tasks import FUNCTIONS
from thalweg.searchers.registry import SEARCHERS, abilities

TWO = ["min", "min"]
PLANE = {"x": tw.Float(0, 1), "y": tw.Float(0, 1), "z": tw.Float(0, 1)}


def trade(p):
    """Its front is x from 0 to 1, at y = 0.3 and z = 0.6."""
    distance = (p["y"] - 0.3) ** 2 + (p["z"] - 0.6) ** 2
    return p["x"] + distance, (1 - p["x"]) ** 2 + distance


def run(name, objective, space=PLANE, budget=30, mode=TWO, batch=1, **options):
    searcher = tw.create(name, space, budget=budget, mode=mode, workers=batch, **options)
    while trials := [trial for _ in range(batch) if (trial := searcher.ask())]:
        for trial in reversed(trials):
            answer = objective(trial.params)
            searcher.tell(trial, *(answer.values() if isinstance(answer, dict) else [answer]))
    return searcher


def close_to_the_front(trials):
    return [t.params["x"] for t in trials if math.dist((t.params["y"], t.params["z"]), (0.3, 0.6)) < 0.12]


@pytest.mark.parametrize("problem", ["dtlz2-2", "dtlz2-3", "c2-dtlz2"])
def test_auto_misses_far_less_than_random_search(problem):
    task = FUNCTIONS[problem](0, None)
    assert fronts.run("auto", task, 0)["missed"][1] < 0.7 * fronts.run("random", task, 0)["missed"][1]


def test_nsga2_converges_and_keeps_the_front_spread():
    found = close_to_the_front(run("genetic", trade, budget=400).trials[-100:])
    assert len(found) > 50 and np.histogram(found, bins=4, range=(0, 1))[0].min() >= 4


@pytest.mark.parametrize("batch", [1, 6])
def test_auto_spreads_along_the_front_whatever_the_units_and_directions(batch):
    def lopsided(p):
        first, second = trade(p)
        return 1e9 * first, -1e-6 * second

    found = close_to_the_front(run("auto", lopsided, budget=36, mode=["min", "max"], batch=batch).trials[12:])
    assert len(found) >= 14 and np.histogram(found, bins=3, range=(0, 1))[0].min() >= 2


@pytest.mark.parametrize(("name", "budget"), [("auto", 30), ("genetic", 300)])
def test_the_search_keeps_to_the_part_that_interests_the_user(name, budget):
    def share_wanted(**options):
        return np.mean([trial.values[0] < 0.3 for trial in run(name, trade, budget=budget, **options).trials[-20:]])

    assert share_wanted(worst=[0.3, None]) >= 0.6 > share_wanted()


def test_conditions_categories_constraints_and_failures_together():
    space = PLANE | {"kind": tw.Choice(["a", "b", "c"]), "extra": tw.Float(0, 1, when={"kind": "b"})}

    def objective(p):
        penalty = p.get("extra", 1.0)
        return {"values": None if p["z"] > 0.9 else [v + penalty for v in trade(p)], "limits": [0.2 - p["x"]]}

    searcher = run("auto", objective, space, 45, constraints="x <= 0.8", measured=True)
    assert all(trial.params["x"] <= 0.8 for trial in searcher.trials) and len(searcher.front) >= 6
    assert all(t.params["kind"] == "b" and t.params["x"] >= 0.2 for t in searcher.front)
    assert sum(trial.status == "failed" for trial in searcher.trials[20:]) <= 3


def test_noise_does_not_throw_it_off():
    rng = np.random.default_rng(0)
    searcher = run("auto", lambda p: trade(p) + 0.02 * rng.standard_normal(2), budget=50, noisy=True)
    assert len(close_to_the_front(searcher.trials[25:])) >= 10  # random search: 1


@pytest.mark.parametrize("values", [(1.0, 1.0, 1.0, 1.0), (0.0, 1e300, -1e300, 1e-300)])
def test_four_flat_or_huge_objectives_break_nothing(values):
    searcher = run("auto", lambda p: [v * (1 + (p["x"] > 0.5)) for v in values], budget=16, mode=["min", "max"] * 2)
    assert len({tuple(trial.params.values()) for trial in searcher.trials}) == 16


@pytest.mark.parametrize("name", SEARCHERS)
def test_each_searcher_handles_several_objectives_or_names_those_that_do(name):
    if "several objectives" in abilities(name):
        assert all(len(trial.values) == 2 for trial in run(name, trade, budget=8).trials)
    else:
        with pytest.raises(tw.InputError, match=r"Use one of: auto, genetic, random, grid|needs an extra"):
            tw.create(name, PLANE, mode=TWO)


def test_permutations_go_to_nsga2():
    searcher = run("auto", lambda p: (p["order"][0], p["order"][1]), {"order": tw.Permutation(5)}, 100)
    assert {trial.values for trial in searcher.front} == {(0, 1), (1, 0)}
