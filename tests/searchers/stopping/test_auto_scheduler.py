import copy
import dataclasses
import json
import math
from collections import deque

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import thalweg as tw
from thalweg.searchers.stopping.auto import scheduler as auto
from thalweg.searchers.stopping.auto.curves import rungs_of
from thalweg.searchers.stopping.names import create_scheduler

SPACE = {"x": tw.Float(0, 1), "y": tw.Float(0, 1)}
EPOCHS = 20


def final(params):
    return 0.1 + 2 * (params["x"] - 0.8) ** 2 + (params["y"] - 0.2) ** 2


def honest(params, epochs=EPOCHS):
    """Each curve falls from 2 to its end at the same pace, so the first epoch tells all."""
    return [final(params) + (2 - final(params)) * math.exp(-8 * e / epochs) for e in range(1, epochs + 1)]


def mute(params):
    """Until the last epoch, nothing but a level that has no bearing on the end."""
    rng = np.random.default_rng(int(1e9 * params["x"]))
    return [*(2 + rng.random() + 0.05 * rng.random(EPOCHS - 1)), final(params)]


def late_bloomers(params):
    """The good points learn nothing in the first third, while the poor ones are at their end by then."""
    wait = 0 if params["x"] < 0.55 else EPOCHS // 3
    return [final(params) + (2 - final(params)) * math.exp(-max(e - wait, 0)) for e in range(1, EPOCHS + 1)]


def goes_on(scheduler, trial, curve):
    return scheduler.verdict_on(trial, curve) is tw.Verdict.CONTINUE


class Search:
    """Drives a scheduler as a study does. Workers take turns, an epoch each."""

    def __init__(self, train, searcher="random", space=SPACE, epochs=EPOCHS, result=None, **options):
        self.train, self.epochs, self.result = train, epochs, result or (lambda params, curve: (curve[-1],))
        self.fresh = lambda: create_scheduler("auto", tw.create(searcher, space, **{"budget": 60, **options}), epochs)
        self.scheduler, self.running, self.ended = self.fresh(), deque(), []

    @property
    def trials(self):
        return self.scheduler.searcher.trials

    @property
    def lengths(self):
        return {number: len(curve) for number, curve, *_ in self.ended}

    @property
    def share_spent(self):
        return sum(self.lengths.values()) / len(self.ended) / self.epochs

    @property
    def best(self):
        return self.scheduler.searcher.leader

    def run(self, results=math.inf):
        searcher, asking = self.scheduler.searcher, True
        while len(self.ended) < results:
            while asking and len(self.running) < searcher.workers:
                if asking := (suggestion := self.scheduler.next_suggestion()) is not None:
                    self.running.append((suggestion.trial.number, self.train(suggestion.params), 1))
            if not self.running:
                break
            number, whole, epoch = self.running.popleft()
            trial, curve = self.trials[number], whole[:epoch]
            if epoch >= len(whole):
                self._end(number, curve, self.result(trial.params, curve), False)
            elif goes_on(self.scheduler, trial, [searcher.sign * value for value in curve]):
                self.running.append((number, whole, epoch + 1))
            else:
                self._end(number, curve, (curve[-1],), True)
        return self

    def _end(self, number, curve, result, stopped):
        searcher = self.scheduler.searcher
        searcher.tell(self.trials[number], *result, stopped=stopped)
        can_go_on = self.trials[number].status == "stopped" and self.scheduler.continues
        self.scheduler.record(self.trials[number], [searcher.sign * value for value in curve], can_go_on)
        self.ended.append((number, curve, result, stopped))

    def resumed(self):
        other = copy.copy(self)
        other.scheduler, other.running, other.ended = self.fresh(), deque(self.running), []
        for trial in self.trials:
            restored = other.scheduler.searcher.restore(trial.params, json.loads(json.dumps(trial.notes)))
            other.scheduler.remember(dataclasses.replace(self.scheduler.suggestions[trial.number], trial=restored))
        other.scheduler.searcher.state.update(json.loads(json.dumps(self.scheduler.searcher.state)))
        for ended in self.ended:
            other._end(*ended)
        return other


def best_of_all(search):
    return min(final(trial.params) for trial in search.trials)


@pytest.fixture(scope="module")
def plain():
    return Search(honest).run()


def test_it_saves_most_epochs_and_keeps_the_winner_when_curves_tell(plain):
    assert plain.share_spent < 0.5
    assert final(plain.best.params) == best_of_all(plain)


def test_it_stops_little_when_curves_say_nothing():
    searches = [Search(mute, seed=seed, budget=80).run() for seed in range(3)]
    later = [length for search in searches for number, length in search.lengths.items() if number >= 30]
    assert np.mean(later) > 0.8 * EPOCHS


def test_the_opening_screens_points_and_finishes_the_best(plain):
    first, screened, finalists = plain.trials[0], plain.trials[1:10], plain.trials[10:12]
    assert first.status == "complete" and {plain.lengths[trial.number] for trial in screened} == {2}
    assert finalists[0].params == min(screened, key=lambda trial: trial.value).params != finalists[1].params
    assert {trial.status for trial in finalists} == {"complete"}


def test_the_second_finalist_is_no_neighbour_of_the_first():
    search = Search(honest).run(1)
    points = [(0.8, 0.2), (0.81, 0.2), (0.8, 0.6), *((0.1 * k, 0.9) for k in range(6))]
    for x, y in points:
        trial = search.scheduler.searcher.ask_for({"x": x, "y": y}, {})
        search.scheduler.remember(tw.Suggestion(trial, ask_at=2))
        curve = honest(trial.params)[:2]
        search._end(trial.number, curve, (curve[-1],), stopped=True)
    assert [tuple(search.scheduler.next_suggestion().params.values()) for _ in range(2)] == [points[0], points[2]]


def test_the_searcher_is_told_where_stopped_trials_would_have_ended(plain):
    forecasts = plain.scheduler.searcher.history.forecasts
    stopped = [trial for trial in plain.trials if trial.status == "stopped"]
    misses = [abs(forecasts[trial.row].value - final(trial.params)) for trial in stopped]
    assert np.mean(misses) < 0.3 * np.mean([trial.value - final(trial.params) for trial in stopped])
    assert np.mean([forecasts[t.row].low < final(t.params) < forecasts[t.row].high for t in stopped]) > 0.6


def test_slow_starters_get_their_chance_and_win():
    searches = [Search(late_bloomers, seed=seed, budget=80).run() for seed in range(4)]
    assert all(final(search.best.params) < best_of_all(search) + 0.02 for search in searches)


def test_every_few_trials_get_a_longer_grace():
    scheduler = Search(honest, budget=1000).run(30).scheduler
    lost = [50.0] * EPOCHS
    lengths = {}
    for trial in iter(scheduler.searcher.ask, None):
        lengths[trial.number] = next(e for e in range(1, EPOCHS) if not goes_on(scheduler, trial, lost[:e]))
        if trial.number == 47:
            break
    assert lengths[40] <= lengths[39] < EPOCHS / 2 <= lengths[47]


def test_a_stopped_point_that_later_curves_speak_for_is_run_again_once():
    search, best = Search(honest), {"x": 0.8, "y": 0.2}
    search.run(10)
    stopped = search.scheduler.searcher.ask_for(best, {})
    curve = honest(best)[:12]
    search._end(stopped.number, curve, (curve[-1],), stopped=True)
    reruns = [trial for trial in search.run(30).trials if trial.notes.get("again") == stopped.number]
    assert reruns == [search.best] and search.best.params == best


def test_patience_grows_for_refining_trials_near_the_budget_and_while_nothing_finishes():
    scheduler = Search(honest, "auto", budget=1000).scheduler
    exploring, refining = scheduler.next_suggestion().trial, scheduler.next_suggestion().trial
    refining.notes["step"] = "near"
    usual = scheduler._least_chance(exploring, 10)
    assert usual == auto.LEAST_CHANCE > scheduler._least_chance(refining, 10)
    scheduler.searcher.tell(refining, 1.0, stopped=True)
    scheduler.learn(refining, [1.0] * 10)
    assert (in_drought := scheduler._least_chance(exploring, 10)) < usual
    scheduler.searcher.budget = 10
    assert scheduler._least_chance(exploring, 10) < in_drought


@pytest.mark.parametrize(("searcher", "workers"), [("auto", 1), ("auto", 4), ("sobol", 3), ("nelder_mead", 1)])
def test_a_resume_gives_the_same_trials_and_verdicts(searcher, workers):
    search = Search(late_bloomers, searcher, workers=workers, budget=32)
    copies = [search.run(results).resumed() for results in (5, 11, 22)]
    search.run()
    for other in copies:
        assert other.run().ended == search.ended
        assert [trial.params for trial in other.trials] == [trial.params for trial in search.trials]


@pytest.mark.parametrize(
    ("change", "mode"),
    [(lambda v: 1 - v / 1000, "max"), (lambda v: v - 50, "min"), (lambda v: 1e12 * v, "min"), (lambda v: -v, "max")],
)
def test_units_and_direction_change_no_verdict(plain, change, mode):
    assert Search(lambda params: [change(v) for v in honest(params)], mode=mode).run().lengths == plain.lengths


def test_an_objective_may_return_another_measure_than_it_reports():
    search = Search(honest, result=lambda params, curve: (1000 + 50 * curve[-1],)).run()
    assert search.share_spent < 0.55 and final(search.best.params) == best_of_all(search)
    assert all(forecast.value > 990 for forecast in search.scheduler.searcher.history.forecasts.values())


def test_a_training_that_has_overfitted_goes_on_if_its_best_epoch_counts():
    def overfits(params):
        return [value + 0.03 * max(epoch - 10, 0) for epoch, value in enumerate(honest(params))]

    search = Search(overfits, result=lambda params, curve: (min(curve),)).run(30)
    trial = search.scheduler.searcher.ask()
    rising = [*honest({"x": 0.8, "y": 0.2})[:8], 0.1, *[1.5] * 6]
    assert goes_on(search.scheduler, trial, rising) and not goes_on(search.scheduler, trial, [1.5] * 15)


def test_it_still_saves_where_most_trainings_blow_up():
    search = Search(lambda params: [1e20 * params["y"]] * EPOCHS if params["y"] > 0.45 else honest(params)).run()
    others = [trial for trial in search.trials[20:] if trial.params["y"] <= 0.45]
    assert np.mean([search.lengths[trial.number] for trial in others]) < 0.7 * EPOCHS
    assert final(search.best.params) == min(final(t.params) for t in search.trials if t.params["y"] <= 0.45)


@pytest.mark.parametrize("budget", [1, 3, 10, 20])
def test_a_small_budget_goes_to_new_points_and_finishes_the_best(budget):
    search = Search(honest, budget=budget).run()
    assert len({trial.params["x"] for trial in search.trials}) == budget
    assert final(search.best.params) == best_of_all(search)


@pytest.mark.parametrize("workers", [8, 20, 100])
def test_many_workers(workers):
    search = Search(honest, workers=workers, budget=100).run()
    assert len(search.ended) == 100 and final(search.best.params) == best_of_all(search)
    assert search.share_spent < 0.7 or workers == 100


@pytest.mark.parametrize("levels", [3, 6])
def test_a_small_grid_is_used_up_and_its_best_point_finished(levels):
    space = {"x": tw.Float(0, 1, step=1 / (levels - 1)), "y": tw.Float(0, 1, step=1 / (levels - 1))}
    search = Search(honest, "grid", space, workers=4, budget=100).run()
    assert len({tuple(trial.params.values()) for trial in search.trials}) == levels**2
    assert final(search.best.params) == best_of_all(search)


def test_once_a_space_is_used_up_the_stopped_points_with_a_chance_are_run_again():
    search = Search(honest, space={"x": tw.Choice([0.8]), "y": tw.Choice([0.0, 0.1, 0.2, 0.3, 0.4])})
    best = search.scheduler.searcher.ask_for({"x": 0.8, "y": 0.2}, {})
    curve = honest(best.params)[:12]
    search._end(best.number, curve, (curve[-1],), stopped=True)
    assert search.run().best.notes["again"] == best.number


@pytest.mark.parametrize("searcher", ["auto", "gp", "hord", "snowpac", "prosrs", "scbo", "annealing", "genetic"])
def test_with_other_searchers(searcher):
    search = Search(honest, searcher, budget=30).run()
    assert search.share_spent < 1 and final(search.best.params) < best_of_all(search) + 0.02


def test_a_diverged_training_stops_and_a_gap_in_the_reports_does_not():
    def every_fifth(params):
        diverges = params["y"] > 0.7
        return [math.nan if e % 5 or diverges else v for e, v in enumerate(honest(params), start=1)]

    search = Search(every_fifth).run()
    diverged = [search.lengths[trial.number] for trial in search.trials[3:] if trial.params["y"] > 0.7]
    assert set(diverged) == {6} and search.share_spent < 0.7
    assert all(trial.status != "failed" for trial in search.trials if trial.params["y"] <= 0.7)
    assert final(search.best.params) == best_of_all(search)


def test_the_bar_is_set_by_trials_that_meet_the_measured_constraints():
    search = Search(honest, result=lambda params, curve: (curve[-1], [params["x"] - 0.3])).run()
    assert final(search.best.params) == min(final(t.params) for t in search.trials if t.params["x"] <= 0.3)


def test_a_warm_start_needs_no_screening_and_the_users_point_runs_whole():
    search = Search(honest, "auto")
    for x in np.linspace(0, 1, 6):
        search.scheduler.searcher.add({"x": x, "y": x}, final({"x": x, "y": x}))
    search.run(15).scheduler.searcher.enqueue({"x": 0.0, "y": 0.99})
    assert not any("screened" in trial.notes for trial in search.run(18).trials)
    assert next(trial for trial in search.trials if trial.params["y"] == 0.99).status == "complete"


def test_trainings_that_end_themselves_or_never_report():
    search = Search(lambda params: honest(params)[: 12 + int(8 * params["y"])]).run()
    assert search.share_spent < 0.5 and final(search.best.params) == best_of_all(search)
    silent = Search(lambda params: [], result=lambda params, curve: (final(params),)).run()
    assert len({trial.params["x"] for trial in silent.trials if trial.feasible}) == 60


def test_a_long_curve_is_looked_at_only_a_few_times(monkeypatch):
    search = Search(lambda params: honest(params, 1000), epochs=1000).run(20)
    looks = []
    monkeypatch.setattr(search.scheduler._forecaster, "chance_of_good", lambda *arguments: looks.append(arguments))
    assert search.share_spent < 0.6 and 0 < len(search.run(21).ended[-1][1]) == 1000
    assert len(looks) <= len(rungs_of(1000)) <= 12


@settings(max_examples=12)
@given(st.integers(1, 8), st.lists(st.floats() | st.sampled_from([0.0, 1.0]), min_size=1, max_size=30), st.randoms())
@pytest.mark.filterwarnings("error")
def test_no_curve_breaks_it(epochs, values, random):
    def anything(params):
        return [random.choice(values) for _ in range(random.choice([epochs, epochs, random.randint(1, epochs)]))]

    search = Search(anything, epochs=epochs, budget=30).run()
    assert len(search.ended) == 30
    assert all(f.low <= f.value <= f.high for f in search.scheduler.searcher.history.forecasts.values())


def test_in_minimize_it_beats_whole_trainings_at_equal_epochs():
    def objective(params):
        for loss in honest(params):
            tw.report(loss)
        return loss

    def best(scheduler, seed):
        settings = {"scheduler": scheduler, "max_epochs": EPOCHS, "epoch_budget": 12 * EPOCHS, "seed": seed}
        return tw.minimize(objective, SPACE, "random", **settings).best_value

    assert np.mean([best("auto", seed) for seed in range(3)]) < np.mean([best("none", seed) for seed in range(3)])
