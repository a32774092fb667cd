import dataclasses
import itertools
import math
from collections import deque

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import thalweg as tw
from thalweg.searchers.stopping.auto.scheduler import AutoScheduler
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
    """Drives a scheduler as a study does. Workers take turns, an epoch each, and keep checkpoints."""

    def __init__(self, train, searcher="random", space=SPACE, epochs=EPOCHS, result=None, **options):
        self.train, self.epochs, self.result = train, epochs, result or (lambda params, curve: (curve[-1],))
        self.fresh = lambda: create_scheduler("auto", tw.create(searcher, space, **{"budget": 60, **options}), epochs)
        self.scheduler, self.running, self.ended = self.fresh(), deque(), []
        self.curves = {}

    @property
    def trials(self):
        return self.scheduler.searcher.trials

    @property
    def lengths(self):
        return {number: len(curve) for number, curve, *_ in self.ended}

    @property
    def share_spent(self):
        return sum(self.lengths.values()) / len(self.lengths) / self.epochs

    @property
    def best(self):
        return self.scheduler.searcher.leader

    def run(self, results=math.inf):
        searcher = self.scheduler.searcher
        while len(self.ended) < results:
            while len(self.running) < searcher.workers and (suggestion := self.scheduler.next_suggestion()):
                number = suggestion.trial.number
                self.curves[number] = self.curves.get(number) or self.train(suggestion.params)
                self.running.append((number, self.lengths.get(number, 0) + 1))
            if not self.running:
                break
            number, epoch = self.running.popleft()
            trial, curve = self.trials[number], self.curves[number][:epoch]
            if epoch >= len(self.curves[number]):
                self._end(number, curve, self.result(trial.params, curve), tw.Verdict.CONTINUE)
            elif (verdict := self.scheduler.verdict_on(trial, self._signed(curve))) is tw.Verdict.CONTINUE:
                self.running.append((number, epoch + 1))
            else:
                self._end(number, curve, (curve[-1],), verdict)
        return self

    def _signed(self, curve):
        return [self.scheduler.searcher.sign * value for value in curve]

    def _end(self, number, curve, result, verdict):
        searcher, trial = self.scheduler.searcher, self.trials[number]
        tell = searcher.tell if trial.status == "pending" else searcher.correct
        tell(trial, *result, stopped=verdict is not tw.Verdict.CONTINUE)
        self.scheduler.record(trial, self._signed(curve), verdict is tw.Verdict.PAUSE)
        self.ended.append((number, curve, result, verdict))


def best_of_all(search):
    return min(final(trial.params) for trial in search.trials)


@pytest.fixture(scope="module")
def plain():
    return Search(honest).run()


def test_it_saves_most_epochs_and_keeps_the_winner_when_curves_tell(plain):
    assert plain.share_spent < 0.5
    assert final(plain.best.params) == best_of_all(plain)


def test_it_stops_less_when_curves_say_nothing():
    searches = [Search(mute, seed=seed, budget=80).run() for seed in range(3)]
    later = [length for search in searches for number, length in search.lengths.items() if number >= 30]
    assert np.mean(later) > 0.6 * EPOCHS


def test_a_paused_trial_goes_on_as_itself_once_it_is_among_the_best_of_its_rung():
    scheduler = create_scheduler("auto", tw.create("random", SPACE, budget=1000), 3)  # whose one rung is epoch 1
    searcher, verdicts = scheduler.searcher, []
    for level in (5.0, 2.0, 4.0, 3.0):
        trial = scheduler.next_suggestion().trial
        verdicts.append(verdict := scheduler.verdict_on(trial, [level]))
        searcher.tell(trial, level, stopped=verdict is tw.Verdict.PAUSE)
        scheduler.record(trial, [level] * (3 if trial.feasible else 1), verdict is tw.Verdict.PAUSE)
    assert verdicts == [tw.Verdict.CONTINUE, *[tw.Verdict.PAUSE] * 3]
    assert scheduler.next_suggestion() == tw.Suggestion(searcher.trials[1], ask_at=2)  # 0.3 of four is one
    assert scheduler.next_suggestion().trial.number == 4


def test_the_searcher_is_told_where_stopped_trials_would_have_ended(plain):
    forecasts = plain.scheduler.searcher.history.forecasts
    stopped = [trial for trial in plain.trials if trial.status == "stopped"]
    told, true = np.array([(forecasts[trial.row].value, final(trial.params)) for trial in stopped]).T
    assert np.corrcoef(told.argsort().argsort(), true.argsort().argsort())[0, 1] > 0.9
    assert told.min() > final(plain.best.params)


def test_slow_starters_get_their_chance_and_win():
    searches = [Search(late_bloomers, seed=seed, budget=80).run() for seed in range(4)]
    assert all(final(search.best.params) < 0.2 for search in searches)  # the best quick starter ends at 0.225


def test_slow_starters_lose_if_the_rungs_are_always_believed(monkeypatch):
    rigid = dataclasses.replace(AutoScheduler.settings, whole_share=0, share_by_agreement=0)
    monkeypatch.setattr(AutoScheduler, "settings", rigid)
    searches = [Search(late_bloomers, seed=seed, budget=80).run() for seed in range(4)]
    assert sum(final(search.best.params) > 0.2 for search in searches) >= 2


@pytest.mark.parametrize("searcher", ["auto", "sobol", "nelder_mead"])
def test_a_resume_gives_the_same_trials_and_verdicts(here, searcher):
    def train(params):
        for loss in late_bloomers(params):
            if next(epochs) in cuts:
                raise KeyboardInterrupt
            tw.report(loss)

    keys = {"searcher": searcher, "budget": 32, "scheduler": "auto", "max_epochs": EPOCHS}
    epochs, cuts = itertools.count(), ()
    unbroken = tw.minimize(train, SPACE, **keys)
    epochs, cuts = itertools.count(), (25, 40, 90, 150)
    for _ in cuts:
        with pytest.raises(KeyboardInterrupt):
            tw.minimize(train, SPACE, **keys, output_dir="out")
    assert tw.minimize(train, SPACE, **keys, output_dir="out").trials == unbroken.trials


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
    assert len(search.lengths) == 100 and final(search.best.params) == best_of_all(search)
    assert search.share_spent < 0.7 or workers == 100


@pytest.mark.parametrize("levels", [3, 6])
def test_a_small_grid_is_used_up_and_its_best_point_finished(levels):
    space = {"x": tw.Float(0, 1, step=1 / (levels - 1)), "y": tw.Float(0, 1, step=1 / (levels - 1))}
    search = Search(honest, "grid", space, workers=4, budget=100).run()
    assert len({tuple(trial.params.values()) for trial in search.trials}) == levels**2
    assert final(search.best.params) == best_of_all(search)


@pytest.mark.parametrize("budget", [10, 12])
def test_a_small_search_saves_epochs_and_still_finishes_three_trainings(budget):
    search = Search(honest, budget=budget).run()
    assert search.share_spent < 0.7 and sum(trial.feasible for trial in search.trials) >= 3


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


def test_the_users_point_runs_whole():
    search = Search(honest, "auto").run(15)
    search.scheduler.searcher.enqueue({"x": 0.0, "y": 0.99})
    assert next(trial for trial in search.run(25).trials if trial.params["y"] == 0.99).status == "complete"


def test_trainings_that_end_themselves_or_never_report():
    search = Search(lambda params: honest(params)[: 12 + int(8 * params["y"])]).run()
    assert search.share_spent < 0.5 and final(search.best.params) == best_of_all(search)
    silent = Search(lambda params: [], result=lambda params, curve: (final(params),)).run()
    assert len({trial.params["x"] for trial in silent.trials if trial.feasible}) == 60


@settings(max_examples=12)
@given(st.integers(1, 8), st.lists(st.floats() | st.sampled_from([0.0, 1.0]), min_size=1, max_size=30), st.randoms())
@pytest.mark.filterwarnings("error")
def test_no_curve_breaks_it(epochs, values, random):
    def anything(params):
        return [random.choice(values) for _ in range(random.choice([epochs, epochs, random.randint(1, epochs)]))]

    search = Search(anything, epochs=epochs, budget=30).run()
    assert len(search.lengths) == 30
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
