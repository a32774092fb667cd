"""Related runs: what is read from them, what they gain, and what they cost when they mislead."""

import dataclasses
import json
import shutil

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm, rankdata

import thalweg as tw
from thalweg.searchers.methods.auto.searcher import Auto
from thalweg.searchers.models.gaussian_process import GaussianProcess, Prior, StackedMeans
from thalweg.searchers.models.related import RelatedModels, RelatedProcess, agreement, normal_scores, related_run
from thalweg.searchers.space import Space

SPACE = {name: tw.Float(0, 1) for name in "abcdef"}
BEST = np.array([0.85, 0.15, 0.8, 0.2, 0.9, 0.1])


def task(shift, scale=1.0):
    return lambda p: scale * float(np.square(np.array([p[name] for name in SPACE]) - BEST - shift).sum())


def earlier(shift, seed, mirrored=False):
    objective = task(shift, scale=100.0)
    return tw.minimize(
        lambda p: objective({k: 1 - v for k, v in p.items()} if mirrored else p), SPACE, budget=30, seed=seed
    )


@pytest.fixture(scope="module")
def runs():
    return [earlier(shift, seed) for seed, shift in enumerate((-0.06, 0.05, 0.08))]


def median_regret(budget, searcher="auto", **keys):
    return np.median([tw.minimize(task(0), SPACE, searcher, budget, seed, **keys).best_value for seed in range(3)])


def test_scores_and_agreement_are_those_of_scipy():
    values, other = np.array([3.0, 1.0, 3.0, np.inf, -2.0]), np.array([1.0, 2.0, 3.0, 4.0, 0.0])
    np.testing.assert_allclose(normal_scores(values), norm.ppf((rankdata(values) - 0.5) / 5))
    assert agreement(other[:, None], values)[0] == pytest.approx(
        np.corrcoef(normal_scores(other), normal_scores(values))[0, 1]
    )


def test_the_process_is_the_closed_form_posterior_of_a_weighted_sum():
    space, rng = Space({"x": tw.Float(0, 1)}), np.random.default_rng(0)
    points = [{"x": x} for x in np.linspace(0, 1, 12)]
    related = RelatedModels(space, [related_run("", points, [(p["x"] - at) ** 2 for p in points]) for at in (0.2, 0.7)])
    x, y, new, weights = rng.random((6, 1)), rng.random(6), rng.random((3, 1)), np.array([0.5, 0.2])
    own = GaussianProcess(x, y, Prior.default(1, noisy=True).centre, space.feature_axes)
    everywhere = np.vstack([x, new])
    columns, r = related(everywhere) - related(x).mean(axis=0), 5**0.5 * abs(everywhere - everywhere.T) / own.lengths
    kernel = own.signal * (1 + r + r**2 / 3) * np.exp(-r) + 0.3**2 * columns @ columns.T
    gain = kernel[6:, :6] @ np.linalg.inv(kernel[:6, :6] + own.noise * np.eye(6))
    mean, deviation = RelatedProcess(own, related, weights, 0.3, mean=0.0).predict(new)
    np.testing.assert_allclose(mean, columns[6:] @ weights + gain @ (y - columns[:6] @ weights))
    np.testing.assert_allclose(deviation**2, np.diag(kernel[6:, 6:] - gain @ kernel[:6, 6:]))


@given(st.integers(0, 999), st.sampled_from([1, 4, 14]), st.lists(st.integers(2, 40), min_size=1, max_size=4))
def test_stacked_means_are_those_of_each_process(seed, dim, sizes):
    rng, prior = np.random.default_rng(seed), Prior.for_objective(dim, noisy=True)
    masks, new = rng.random((len(sizes), dim)) < 0.8, rng.random((7, dim))
    thetas = prior.centre + 0.5 * rng.standard_normal((len(sizes), len(prior.centre)))
    processes = [
        GaussianProcess(rng.random((size, dim)) * mask, rng.standard_normal(size), theta, np.arange(dim))
        for size, mask, theta in zip(sizes, masks, thetas, strict=True)
    ]
    each = np.column_stack([process.predict_mean(new * mask) for process, mask in zip(processes, masks, strict=True)])
    np.testing.assert_allclose(StackedMeans(processes, masks)(new), each, atol=5e-3)


def test_of_many_runs_those_that_agree_best_are_followed(runs):
    rng = np.random.default_rng(0)
    points = [dict(zip(SPACE, x, strict=True)) for x in rng.random((30, len(SPACE)))]
    idle = [related_run(f"idle {k}", points, rng.random(30)) for k in range(6)]
    searcher = tw.create("auto", SPACE, budget=20)
    searcher.relate([*idle, *tw.related_runs(runs, SPACE)])
    while trial := searcher.ask():
        searcher.tell(trial, task(0)(trial.params))
    weights = np.array(searcher.state["trust"]["weights"])
    assert np.count_nonzero(weights) <= 5 and weights[-3:].min() > weights[:-3].max()


def test_the_runs_fade_so_that_their_errors_do_not_hold_up_the_last_digits(runs):
    class Unfading(Auto):
        transfer = dataclasses.replace(Auto.transfer, fading=1e9)

    assert median_regret(30, related=runs) < median_regret(30, Unfading, related=runs) / 2


def test_they_gain_more_than_their_winners_alone_do(runs):
    assert median_regret(8, related=runs) < median_regret(8) / 3
    assert median_regret(40, related=runs) < median_regret(40, "random", related=runs) / 2


def test_runs_that_mislead_are_set_aside_and_the_summary_says_so(here, runs):
    misleading = earlier(0, 0, mirrored=True)
    assert median_regret(30, related=[misleading]) < median_regret(30, "random") / 10
    tw.minimize(task(0), SPACE, budget=15, related=[misleading, *runs[:2]], output_dir="out")
    bad, good, _ = json.loads((here / "out" / "summary.json").read_text())["related"]
    assert bad["agreement"] < 0 < good["agreement"] and bad["weight"] < good["weight"] / 5


def test_another_metric_direction_and_space_are_matched_by_name(here, capsys):
    theirs = {"a": tw.Float(-1, 2), "b": tw.Float(0, 1), "own": tw.Choice(["x", "y"])}
    accuracy = lambda p: {"accuracy": -((p["a"] - 0.85) ** 2) - (p["b"] - 0.15) ** 2}  # noqa: E731
    tw.minimize(accuracy, theirs, budget=25, mode="max", metric="accuracy", output_dir="runs/june")
    first = tw.minimize(task(0), SPACE, budget=1, related="runs").trials[0].params
    assert (first["a"], first["b"]) == pytest.approx((0.85, 0.15), abs=0.05)
    assert "matched on a, b, and not on c, d, e, f" in capsys.readouterr().err
    with pytest.raises(tw.InputError, match="none of these parameters"):
        tw.minimize(lambda p: 0, {"lr": tw.Float(0, 1)}, related="runs")


def test_a_resume_needs_none_of_them_and_goes_on_point_for_point(here, runs):
    runs[0].to_dataframe().to_csv("june.csv", index=False)
    shutil.copy("june.csv", "kept.csv")
    tw.minimize(task(0), SPACE, budget=6, related="june.csv", output_dir="out")
    (here / "june.csv").unlink()
    resumed = tw.minimize(task(0), SPACE, budget=12, related="june.csv", output_dir="out")
    assert resumed.trials == tw.minimize(task(0), SPACE, budget=12, related=["kept.csv"]).trials


def test_with_pending_trials_and_constraints(runs):
    searcher = tw.create("auto", SPACE, budget=20, workers=4, constraints=["a < 0.6"])
    searcher.relate(tw.related_runs(runs, SPACE))
    while batch := [trial for _ in range(4) if (trial := searcher.ask())]:
        for trial in batch:
            searcher.tell(trial, task(0)(trial.params), [trial.params["e"] - 0.95])
    assert all(trial.params["a"] < 0.6 for trial in searcher.trials) and searcher.best.value < 0.25**2 + 0.03


def test_with_the_scheduler(runs):
    def train(params):
        for epoch in range(1, 10):
            tw.report(task(0)(params) + 1 / epoch)

    keys = {"scheduler": "auto", "max_epochs": 9, "epoch_budget": 45}
    assert tw.minimize(train, SPACE, related=runs, **keys).best_value < tw.minimize(train, SPACE, **keys).best_value


def test_in_tune_and_in_optuna(runs):
    winners = [run.best_params for run in runs]
    first = tw.TuneSearcher("auto", SPACE, "loss", "min", related=runs).suggest("0")
    assert any(first == pytest.approx(winner) for winner in winners)
    optuna = pytest.importorskip("optuna")
    study = optuna.create_study(sampler=tw.OptunaSampler(seed=0, related=runs))
    study.optimize(lambda trial: task(0)({name: trial.suggest_float(name, 0, 1) for name in SPACE}), n_trials=3)
    assert any(study.trials[1].params == pytest.approx(winner) for winner in winners)


def test_a_row_of_units_is_no_result(tmp_path):
    (file := tmp_path / "earlier.csv").write_text("x,value\n-,-\n0.1,2\n0.3,1\n")
    assert tw.related_runs(file, {"x": tw.Float(0, 1)})[0]["points"] == [{"x": 0.3}, {"x": 0.1}]


def test_the_data_frame_of_a_result_keeps_its_metric_and_direction():
    space = {"x": tw.Float(0, 1)}
    old = tw.minimize(lambda p: {"accuracy": p["x"]}, space, "random", 8, metric="accuracy", mode="max")
    assert tw.related_runs(old.to_dataframe(), space)[0]["points"] == tw.related_runs(old, space)[0]["points"]
