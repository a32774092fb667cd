from pathlib import Path

import numpy as np
import pytest

import thalweg as tw
from thalweg.experiments.bench.harness import race
from thalweg.experiments.bench.harness.suites import SUITES


def problem_of(suite, name):
    return SUITES[suite].problems[name](0, Path())


def test_cobyqa_is_given_the_constraints():
    pytest.importorskip("cobyqa")
    problem = problem_of("constrained", "hs227")
    result = race.run(race.make_searcher("cobyqa", problem, budget=30), problem)
    assert result["curve"][-1] == pytest.approx(problem.minimum, abs=1e-4)


@pytest.mark.parametrize(("name", "deterministic"), [("sphere2", True), ("noisy_sphere2", False)])
def test_gpsampler_is_told_whether_there_is_noise(name, deterministic):
    pytest.importorskip("optuna")
    assert race.make_searcher("optuna_gp", problem_of("thesis", name)).deterministic is deterministic


def test_the_death_penalty_keeps_cmaes_at_the_boundary():
    """Without it, the population leaves for x = 0."""
    pytest.importorskip("cmaes")
    searcher = tw.create("cmaes", {"x": tw.Float(0, 1), "y": tw.Float(0, 1)}, budget=150, measured=True)
    while trial := searcher.ask():
        x, y = trial.params.values()
        searcher.tell(trial, x + (y - 0.3) ** 2, [0.4 - x])
    assert np.median([trial.params["x"] for trial in searcher.trials[-30:]]) == pytest.approx(0.41, abs=0.03)
    assert searcher.best.value < 0.41


def test_smac_repeats_points_under_declared_noise():
    pytest.importorskip("smac")
    searcher, rng = tw.create("smac", {"x": tw.Float(0, 1)}, budget=6, noisy=True), np.random.default_rng(0)
    while trial := searcher.ask():
        searcher.tell(trial, trial.params["x"] + rng.normal(0, 0.1))
    searcher.close()
    assert len({trial.params["x"] for trial in searcher.trials}) < 6
