"""What each Gaussian-process searcher maximises, and where: a test for each step that fails without it."""

import itertools
import sys
from typing import Any, NamedTuple

import numpy as np
import pytest
from scipy import stats

import thalweg as tw
from thalweg.searchers.methods import front
from thalweg.searchers.methods.auto.settings import AutoSettings
from thalweg.searchers.solvers.acquisition import total

LINE = np.linspace(0, 1, 401)[:, None]
PLACES = np.array([[0.02], [0.2], [0.33], [0.5], [0.62], [0.8], [0.97]])
TWO = ["min", "min"]


class Step(NamedTuple):
    trial: Any
    terms: list
    bounds: Any

    @property
    def process(self):
        return self.terms[0].process


def wave(x):
    return float(np.sin(9 * x[0]) + x[0])


def bowl(x):
    return float(np.sum((x - 0.37) ** 2))


def knowing(name, points, objective, start=None, **options):
    searcher = tw.create(name, {"x": tw.Float(0, 1, size=points.shape[1], start=start)}, budget=999, **options)
    for x in points:
        searcher.tell(searcher.ask_for({"x": x.tolist()}, {}), objective(x))
    return searcher


def step(searcher, **state):
    """The next trial from this state, with the terms and the bounds that the maximiser was given."""
    module, given = sys.modules[type(searcher).__module__], [None, None]
    maximise = module.maximise

    def spy(terms, region, leaders, lengths, rng, bounds=None, *more):
        given[:] = terms, bounds
        return maximise(terms, region, leaders, lengths, rng, bounds, *more)

    searcher.state.update(state)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(module, "maximise", spy)
        return Step(searcher.ask(), *given)


def expected_improvement(mean, deviation, best):
    u = (best - mean) / deviation
    return deviation * (u * stats.norm.cdf(u) + stats.norm.pdf(u))


@pytest.mark.parametrize(
    ("acquisition", "merit"),
    [
        ("ei", lambda m, s, best: np.log(expected_improvement(m, s, best) + 1e-300)),
        ("pi", lambda m, s, best: stats.norm.logcdf(best - 0.01, m, s)),
        ("lcb", lambda m, s, best: 2 * s - m),
    ],
)
def test_gp_asks_for_the_maximum_of_its_acquisition(acquisition, merit):
    taken = step(knowing("gp", PLACES, wave, acquisition=acquisition))
    merits = merit(*taken.process.predict(LINE), taken.process.y.min())
    np.testing.assert_allclose(total(taken.terms, LINE)[merits > -20], merits[merits > -20], atol=1e-6)
    assert taken.trial.params["x"] == pytest.approx(LINE[merits.argmax()], abs=0.005)


def test_thompson_sampling_tries_each_valley_that_may_be_the_deepest():
    searcher = knowing("gp", np.linspace(0, 1, 9)[:, None], lambda x: np.cos(4 * np.pi * x[0]), acquisition="thompson")
    asked = np.array([searcher.ask().params["x"][0] for _ in range(8)])
    gaps = np.abs(asked[:, None] - [0.25, 0.75])
    assert (gaps.min(axis=0) < 0.1).all() and gaps.min(axis=1).mean() > 0.004


@pytest.mark.parametrize("name", ["gp", "gp_lp", "auto"])
def test_the_lengths_are_fitted_to_the_results(name):
    searcher = knowing(name, np.random.default_rng(0).random((20, 2)), wave)
    lengths = step(searcher).process.lengths
    assert lengths[1] > 5 * lengths[0]


@pytest.mark.parametrize("name", ["gp", "auto"])
def test_a_running_trial_is_believed_to_give_its_predicted_value(name):
    searcher = knowing(name, PLACES, wave)
    first, second = step(searcher), step(searcher)
    running = np.array([first.trial.params["x"]])
    assert len(second.process.y) == len(PLACES) + 1
    assert second.process.predict(running)[1] < first.process.predict(running)[1]


def test_gp_lp_penalises_the_ball_that_the_steepest_slope_rules_out():
    searcher = knowing("gp_lp", PLACES, wave)
    running = np.array([searcher.ask_for({"x": [0.42]}, {}).params["x"]])
    taken = step(searcher)
    lipschitz = np.abs(np.gradient(taken.process.predict_mean(LINE), LINE[:, 0])).max()
    mean, deviation = taken.process.predict(running)
    outside = stats.norm.cdf(lipschitz * np.abs(LINE - running)[:, 0], mean - taken.process.y.min(), deviation)
    np.testing.assert_allclose(np.exp(total(taken.terms[1:], LINE)), outside, atol=0.01)


def test_spearmint_averages_expected_improvement_over_draws_from_the_posterior():
    points = np.random.default_rng(0).random((14, 2))
    (term,) = step(knowing("spearmint", points, wave, samples=5, burn_in=20)).terms
    processes = [process for process, _, _ in term._worlds]
    lengths = np.array([process.lengths for process in processes])
    assert len(np.unique(lengths[:, 0])) == 5 and (lengths[:, 0] < 0.6).all() and np.median(lengths[:, 1]) > 1
    places = np.column_stack([np.linspace(0.45, 0.55, 5), np.full(5, 0.5)])
    each = [expected_improvement(*process.predict(places), process.y.min()) for process in processes]
    np.testing.assert_allclose(np.exp(term(places)), np.mean(each, axis=0), rtol=1e-5, atol=1e-12)


def test_spearmints_chain_burns_in_once_and_then_goes_on(monkeypatch):
    searcher, starts = knowing("spearmint", PLACES, wave, samples=2, burn_in=3), []
    monkeypatch.setattr(
        "thalweg.searchers.methods.spearmint.slice_step", lambda _, x, *rest: starts.append(x) or x - 0.01
    )
    step(searcher)
    assert len(starts) == (3 + 2) * 2  # a sweep moves the three shared hyperparameters, and then the length
    step(searcher)
    assert len(starts) == (3 + 2 + 2) * 2 and starts[10][0] == pytest.approx(-0.1)


def test_spearmint_fantasises_the_results_of_running_trials():
    searcher = knowing("spearmint", PLACES, wave, samples=1, burn_in=5, fantasies=400)
    searcher.ask_for({"x": [0.56]}, {})
    (term,) = step(searcher).terms
    ((_, outputs, best),) = term._worlds
    assert outputs.shape == (len(PLACES) + 1, 400) and outputs[-1].std() > 1e-3
    np.testing.assert_allclose(best, outputs.min(axis=0))


NEAR, WIDE, LOCAL = {"wide_in": 1, "local_in": 9}, {"wide_in": 0, "local_in": 9}, {"local_in": 0}


def auto(dim, count, objective=bowl, **options):
    """It has taken in the results at so many random points, without a change to its schedule."""
    searcher = knowing("auto", np.random.default_rng(0).random((count, dim)), objective, **options)
    searcher.state.update(heard=count, best=searcher.leader.row)
    return searcher


def answered(searcher, kind, value):
    """The state after a step of this kind has given this value."""
    searcher.tell(step(searcher, **kind).trial, value)
    searcher._schedule.learn(searcher._unheard()[0])
    return searcher.state


def test_autos_three_kinds_of_step_take_turns():
    searcher = auto(2, 12)
    assert [searcher.ask().notes["step"] for _ in range(6)] == ["near", "wide", "local"] * 2


def test_a_near_step_stays_in_a_box_and_expects_the_worst_of_unseen_places():
    searcher = auto(2, 12)
    taken = step(searcher, **NEAR)
    assert np.abs(np.array(taken.bounds) - searcher.leader.params["x"]).max() < 1.1 * AutoSettings.box
    assert taken.process.mean == taken.process.y.max()


def test_auto_maximises_expected_improvement_times_the_chance_of_meeting_the_constraints():
    searcher = tw.create("auto", {"x": tw.Float(0, 1)})
    for x in PLACES:
        searcher.add({"x": x[0]}, wave(x), [x[0] - 0.9])
    chance, improvement = step(searcher, **WIDE).terms
    expected = expected_improvement(*improvement.process.predict(LINE), improvement.process.y.min())
    np.testing.assert_allclose(np.exp(improvement(LINE)), expected, atol=1e-9)
    assert np.exp(chance(np.array([[0.5], [1.0]]))) == pytest.approx([1, 0], abs=0.05)


def test_a_wide_step_roams_and_expects_the_median():
    taken = step(auto(2, 12), **WIDE)
    assert taken.bounds is None and taken.process.mean == np.median(taken.process.y)


def test_a_local_step_goes_to_a_quadratics_minimum_and_under_noise_follows_a_regression():
    grid = np.array(list(itertools.product([0.2, 0.3, 0.4, 0.5], repeat=2)))
    local = step(knowing("auto", grid, bowl), **LOCAL).trial
    assert local.notes["step"] == "local" and local.params["x"] == pytest.approx([0.37, 0.37], abs=1e-3)
    smoothed = step(auto(2, 25, noisy=True), **LOCAL).trial
    assert smoothed.notes["step"] == "smoothed" and bowl(np.array(smoothed.params["x"])) < 0.03


def test_the_radius_grows_after_a_win_and_shrinks_after_a_loss():
    won = answered(auto(2, 12), LOCAL | {"radius": 0.01}, -1.0)
    assert won["radius"] == pytest.approx(0.02) and won["local_in"] == 0
    assert answered(auto(2, 12), LOCAL, 9.0)["radius"] < AutoSettings.first_radius


def test_wide_steps_grow_rare_while_they_are_poor():
    assert answered(auto(2, 12), WIDE, 9.0)["wide_gap"] == 2 and answered(auto(2, 12), WIDE, -1.0)["wide_gap"] == 1


def test_a_stalled_search_doubts_its_lengths_and_sweeps_a_few_axes():
    searcher = auto(5, 20)
    for _ in range(7):
        answered(searcher, NEAR, 9.0)
    steps = [step(searcher, **WIDE, settled=True) for _ in range(10)]
    wide = [taken for taken in steps if taken.trial.notes["step"] == "wide"]
    fitted = np.exp(searcher.state["fits"]["objective"]["theta"][:5])
    assert {bool((taken.process.lengths <= 0.51 * fitted).all()) for taken in wide} == {True, False}
    assert {taken.bounds and np.count_nonzero(taken.bounds[1] - taken.bounds[0]) for taken in wide} == {None, 3}


def test_a_start_point_pulls_less_as_results_come():
    def pull(count):
        searcher = auto(2, count, start=[0.9, 0.9])
        searcher._queue.clear()
        return total(step(searcher, **WIDE).terms[1:], np.array([[0.9, 0.4]]))[0]

    assert pull(10) == pytest.approx(2 * pull(20)) and pull(10) < -0.5


def test_auto_warps_skewed_values_and_magnifies_an_end_of_an_axis():
    searcher = auto(2, 30, lambda x: np.exp(8 * x[0] + 4 * x[1]))
    assert stats.skew(step(searcher, **WIDE).process.y) < 0.6 and searcher.state["offset"] <= 0.1
    lower, upper = step(auto(1, 25, lambda x: np.sin(3 * np.log(x[0] + 0.02))), **WIDE).process._stretch[:, 0]
    assert lower > 5 * upper


def trade(x):
    return [x[0], (1 - x[0]) ** 2]


@pytest.fixture
def improvements(monkeypatch):
    """The processes, front, reference and floors of each hypervolume improvement."""
    made, kind = [], front.HypervolumeImprovement
    monkeypatch.setattr(front, "HypervolumeImprovement", lambda *parts: made.append(parts) or kind(*parts))
    return made


def test_with_two_objectives_it_fills_the_widest_gaps_of_the_front_in_turn():
    places = np.array([0, 0.05, 0.1, 0.4, 0.45, 0.5, 0.55, 0.85, 0.9, 0.95, 1])[:, None]
    searcher = knowing("auto", places, lambda x: [x[0], 1 - x[0]], mode=TWO, worst=[1.1, 1.1])
    assert sorted(searcher.ask().params["x"][0] for _ in range(2)) == pytest.approx([0.25, 0.7], abs=0.04)


def test_most_steps_expect_the_worst_and_trust_a_floor_and_each_draws_its_own_reference(improvements):
    searcher = knowing("auto", PLACES, lambda x: [max(x[0], 0.33), 1 - x[0]], mode=TWO)
    for _ in range(10):
        searcher.ask()
    wary = [first.mean == first.y[: len(PLACES)].max() for (first, _), *_ in improvements]
    floored = [np.isfinite(floors).tolist() == [True, False] for *_, floors in improvements]
    assert 5 <= sum(wary) < 10 and 5 <= sum(floored) < 10
    assert np.std([reference for _, _, reference, _ in improvements], axis=0).min() > 0.15


def test_each_objective_gets_the_scale_on_which_it_is_simplest():
    points = np.random.default_rng(0).random((15, 2))
    searcher = knowing("auto", points, lambda x: [np.exp(6 * x[0] + 3 * x[1]), x[0] + x[1]], mode=TWO)
    searcher.ask()
    assert searcher.state["logarithmic"] == [True, False]
