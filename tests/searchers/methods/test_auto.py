"""Each of auto's steps for real trainings, in a test that fails without it."""

import json
import math

import numpy as np
import pytest
from scipy.optimize import approx_fprime

import thalweg as tw
from thalweg.searchers.methods.auto import cost
from thalweg.searchers.methods.auto.schedule import Schedule, first_schedule
from thalweg.searchers.methods.auto.settings import AutoSettings
from thalweg.searchers.models.gaussian_process import GaussianProcess
from thalweg.searchers.models.trends import choice_trend
from thalweg.searchers.models.warping import OFFSETS, Warp
from thalweg.searchers.space import Space


def cube(dim):
    return {"x": tw.Float(0, 1, size=dim)}


def bowl(params):
    return float(np.sum((np.array(params["x"]) - 0.37) ** 2))


def drive(searcher, objective, seconds=lambda params: None, count=math.inf):
    while len(searcher.trials) < count and (trial := searcher.ask()):
        searcher.tell(trial, objective(trial.params), seconds=seconds(trial.params))
    return searcher


def points_of(searcher, *steps):
    return searcher.history.x[[trial.row for trial in searcher.trials if trial.notes["step"] in steps]]


def test_the_design_and_the_first_wide_steps_keep_off_the_bounds():
    searcher = drive(tw.create("auto", cube(9), budget=12), lambda params: sum(params["x"]))
    design, wide = points_of(searcher, "design"), points_of(searcher, "wide")
    assert len(design) == 6 and np.abs(design[0] - 0.5).max() <= 0.125 and np.abs(design - 0.5).max() <= 0.375
    assert 0.375 < np.abs(wide[0] - 0.5).max() < 0.5


def test_an_optimum_in_a_corner_is_still_reached():
    assert drive(tw.create("auto", cube(5), budget=20), lambda params: sum(params["x"])).best.value == 0


def test_the_design_tries_the_values_of_a_choice_evenly():
    space = {"kind": tw.Choice(list("abcde")), "x": tw.Float(0, 1)}
    for seed in range(5):
        searcher = tw.create("auto", space, seed=seed)
        assert len({searcher.ask().params["kind"] for _ in range(5)}) >= 4


@pytest.mark.parametrize("offset", OFFSETS)
def test_a_diverged_value_does_not_hide_the_differences_among_the_others(offset):
    values = np.append(np.linspace(0.1, 1, 15), 1e6)
    warped = Warp(values, offset)(values)
    assert (np.diff(warped) > 0).all()
    assert warped[-1] - warped[0] < 6 * (warped[-2] - warped[0])
    if offset <= 1:
        assert warped[-1] - warped[0] < 2.1 * (warped[-2] - warped[0])


def test_a_warp_rises_for_any_values_and_has_the_slope_that_it_states():
    rng = np.random.default_rng(0)
    for _ in range(200):
        values = np.round(rng.lognormal(0, rng.uniform(0.1, 8), rng.integers(2, 30)), rng.integers(0, 3))
        warp, places = Warp(values, rng.choice(OFFSETS)), np.sort(rng.uniform(-1, 2 * values.max() + 1, 20))
        warped, slopes = warp.with_slope(places)
        assert np.isfinite(warp(values)).all() and (np.diff(warped) > 0).all()
        step = 1e-6 * np.abs(places) + 1e-7
        np.testing.assert_allclose((warp(places + step) - warp(places - step)) / (2 * step), slopes, rtol=0.02)


def test_a_trend_is_a_linear_term_in_the_kernel():
    rng = np.random.default_rng(0)
    x, new, trend, y = rng.random((9, 3)), rng.random((4, 3)), rng.standard_normal((3, 2)), rng.standard_normal(9)
    process = GaussianProcess(x, y, np.log([0.5, 0.5, 0.5, 1.3, 0.01]), np.arange(3), mean=0.0, trend=trend)

    def kernel(a, b):
        r = math.sqrt(5) * np.linalg.norm(a[:, None] - b, axis=2) / 0.5
        return 1.3 * (1 + r + r * r / 3) * np.exp(-r) + (a - x.mean(0)) @ trend @ trend.T @ (b - x.mean(0)).T

    def posterior(known, values, at):
        weights = np.linalg.solve(kernel(known, known) + 0.01 * np.eye(len(known)), kernel(known, at))
        return values @ weights, np.sqrt(np.diag(kernel(at, at) - kernel(at, known) @ weights))

    np.testing.assert_allclose(process.predict(new), posterior(x, y, new))
    more = posterior(np.vstack([x, new[:2]]), np.append(y, [1, 2]), new[2:])
    np.testing.assert_allclose(process.extended(new[:2], np.array([1, 2])).predict(new[2:]), more, rtol=1e-6)
    for k, gradient in enumerate(process.predict_with_gradients(new[:1])[2:]):
        numeric = approx_fprime(new[0], lambda point, k=k: process.predict(point[None])[k][0], 1e-7)
        np.testing.assert_allclose(gradient[0], numeric, rtol=1e-4, atol=1e-5)


def test_what_is_good_in_one_layer_is_expected_to_be_good_in_another():
    """Neither 'd' nor 'e' was ever tried in the last layer."""
    space = {f"layer{k}": tw.Choice(list("abcde")) for k in range(4)}
    for seed in range(4):
        rng, searcher = np.random.default_rng(seed), tw.create("auto", space, seed=seed)
        for _ in range(25):
            kinds = [*rng.choice(list("abcde"), 3), rng.choice(list("ab"))]
            searcher.add(dict(zip(space, map(str, kinds), strict=True)), -kinds.count("e") + 0.01 * rng.random())
        process = searcher._objective(searcher._rows())
        points = [searcher.space.encode(dict(zip(space, "abc" + last, strict=True))) for last in "de"]
        with_d, with_e = process.predict_mean(searcher.space.features(np.array(points)))
        assert with_e < with_d - 0.3


def test_only_choices_of_the_same_values_share_a_trend():
    sizes, flag = [16, 32, 64], tw.Choice([False, True])
    assert choice_trend(Space({"a": tw.Choice(sizes), "b": tw.Choice([1, 2, 3]), "c": tw.Int(1, 3)})) is None
    assert (choice_trend(Space({"a": tw.Choice(sizes), "b": tw.Choice(sizes[::-1])})) > 0).tolist() == [[True], [True]]
    assert np.count_nonzero(choice_trend(Space({"a": flag, "b": flag})), axis=0).tolist() == [1, 1]


def test_on_a_grid_near_steps_go_on_and_are_not_boxed_in():
    space = {name: tw.Choice([2**k for k in range(10)]) for name in "abcd"}
    searcher = tw.create("auto", space, budget=50)
    drive(searcher, lambda params: sum((math.log2(value) - 3) ** 2 for value in params.values()))
    assert searcher.best.value == 0 and searcher.best.number < 30
    assert searcher.state["stale"] > searcher.space.dim and not searcher._schedule.stuck
    searcher.state["box"] = 0.03
    low, high = searcher._near_bounds(np.full(4, 0.35), np.ones(4))
    assert (low == 0).all() and (high == 1).all()


def test_a_second_opinion_finds_noise_that_short_lengths_had_explained():
    def noise(review_at):
        rng, searcher = np.random.default_rng(1), tw.create("auto", cube(3))
        for x in rng.random((50, 3)).tolist():
            searcher.add({"x": x}, x[0] + 0.15 * rng.standard_normal())
        theta = np.log([*[0.05] * 3, *[0.15] * 6, 1.0, 1e-6]).tolist()
        searcher.state.update(fits={"objective": {"theta": theta, "results": 0}}, offset=1e3, **review_at)
        return searcher.ask().notes["noise"]

    assert noise({"review_at": 100}) < 0.05
    assert noise({}) == pytest.approx(0.15 / math.sqrt(1 / 12 + 0.15**2), rel=0.3)


def test_auto_does_not_search_around_a_lucky_result():
    near_the_truth = []
    for seed in range(5):
        rng, searcher = np.random.default_rng(seed), tw.create("auto", cube(1), seed=seed)
        for x in np.linspace(0, 1, 60):
            searcher.add({"x": [x]}, 4 * (x - 0.25) ** 2 + 0.2 * rng.standard_normal())
        searcher.add({"x": [0.6]}, searcher.history.y.min() - 0.01)
        searcher.state.update(heard=61, best=60, box=0.05)
        near_the_truth.append(abs(searcher.ask().params["x"][0] - 0.25) < 0.2)
    assert all(near_the_truth)


def test_local_steps_that_lose_grow_rare_once_noise_is_suspected():
    def local_steps(suspects_noise):
        schedule = Schedule(
            first_schedule(AutoSettings()), tw.create("auto", cube(2)).history, AutoSettings(), False, False
        )
        return sum(schedule.local_is_next(suspects_noise) for _ in range(60))

    assert (local_steps(False), local_steps(True)) == (20, 7)


def slower_to_the_right(params):
    return 100 ** params["x"][0]


def flat_along_the_first_axis(params):
    return bowl({"x": params["x"][1:]})


def test_under_a_time_budget_the_design_leans_to_cheap_trials():
    def place(time_budget):
        """The mean along the axis that costs time and gains nothing."""
        searchers = [tw.create("auto", cube(6), seed=seed, time_budget=time_budget, design=12) for seed in range(4)]
        for searcher in searchers:
            drive(searcher, flat_along_the_first_axis, slower_to_the_right, count=12)
        return np.mean([searcher.history.x[3:, 0] for searcher in searchers])

    assert place(2000) < 0.65 * place(None)


def test_under_a_time_budget_the_cheaper_of_two_valleys_comes_first():
    def next_point(time_budget):
        searcher = tw.create("auto", cube(1), time_budget=time_budget)
        for x in np.linspace(0, 1, 11).tolist():
            trial = searcher.ask_for({"x": [x]}, {})
            searcher.tell(trial, math.cos(4 * math.pi * x) - 0.05 * x, seconds=slower_to_the_right(trial.params))
        searcher.state["wide_in"] = 0
        return searcher.ask().params["x"][0]

    assert next_point(5000) == pytest.approx(0.25, abs=0.05)
    assert next_point(None) == pytest.approx(0.75, abs=0.05)


def test_a_slow_optimum_is_found_before_the_time_is_up():
    searcher, spent = tw.create("auto", cube(2), budget=60, time_budget=1500), 0
    while spent < 1500 and (trial := searcher.ask()):
        x = np.array(trial.params["x"])
        searcher.tell(trial, float(np.sum((x - 0.9) ** 2)), seconds=slower_to_the_right(trial.params))
        spent += trial.seconds
    assert searcher.best.value < 1e-3


def test_cost_counts_less_as_either_budget_is_spent_and_not_at_all_with_ample_time():
    def weight(time_budget, budget, workers=1):
        searcher = tw.create("random", cube(1), budget=budget, time_budget=time_budget, workers=workers)
        drive(searcher, bowl, lambda params: 10 - AutoSettings.least_seconds, count=10)
        return cost.cost_weight(searcher, AutoSettings()) / AutoSettings.first_cost_weight

    assert weight(400, 1000) == pytest.approx(0.75) == weight(100, 1000, workers=4)
    assert weight(400, 20) == pytest.approx(0.5)
    assert weight(50, 1000) == weight(None, 1000) == 0 and weight(1e7, 100) < 1e-3


def test_a_noisy_timed_search_resumes_point_for_point():
    space = {"a": tw.Choice(list("xyz")), "b": tw.Choice(list("xyz")), **cube(2)}

    def noisy(params):
        return bowl(params) + (params["a"] == "x") + 0.3 * math.sin(1e6 * sum(params["x"]))

    straight, first, second = (tw.create("auto", space, budget=36, time_budget=900) for _ in range(3))
    drive(straight, noisy, slower_to_the_right)
    for trial in drive(first, noisy, slower_to_the_right, count=27).trials:
        second.tell(second.restore(trial.params, trial.notes), trial.value, seconds=trial.seconds)
    second.state.update(json.loads(json.dumps(first.state)))
    assert drive(second, noisy, slower_to_the_right).trials == straight.trials


def test_stopped_trials_say_nothing_of_constraints_that_they_did_not_measure():
    searcher = tw.create("auto", cube(1))
    for x in np.linspace(0, 1, 8):
        searcher.add({"x": [x]}, x, [x - 0.8])
    for x in (0.1, 0.2, 0.25):
        searcher.tell(searcher.ask_for({"x": [x]}, {}), 1.0, stopped=True)
    (term,) = searcher._feasibility(searcher._rows())
    assert term(np.array([[0.2]]))[0] > math.log(0.99)


def test_a_point_that_met_a_noisy_constraint_by_luck_is_not_the_one_to_beat():
    rng, searcher = np.random.default_rng(0), tw.create("auto", cube(1), noisy=True)
    for x in np.linspace(0, 1, 40):
        searcher.add({"x": [x]}, -x, [x - 0.6 + 0.1 * rng.standard_normal()])
    searcher.add({"x": [0.8]}, -0.8, [-0.01])
    searcher.state.update(heard=41, best=40, box=0.05)
    assert 0.5 < searcher.ask().params["x"][0] < 0.65
