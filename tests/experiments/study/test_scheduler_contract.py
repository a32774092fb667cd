"""A scheduler of the user's own: continue, pause and stop, and what the journal keeps of each."""

import json
import threading

import pytest

import thalweg as tw
from thalweg.experiments.assembly import assemble
from thalweg.experiments.study.settings import Settings
from thalweg.searchers.methods.designs import Random
from thalweg.searchers.space import Space

SPACE = {"x": tw.Float(0, 1)}
EPOCHS = 6


class BestGoesOn(tw.Scheduler):
    """Pauses every trial after `after` epochs. When the budget is spent, the best of them goes on."""

    def __init__(self, searcher, *, after=2, **common):
        super().__init__(searcher, **common)
        self.after = after

    def suggest(self):
        if (trial := self.searcher.ask()) is not None:
            return tw.Suggestion(trial, ask_at=self.after)
        trials = self.searcher.trials
        if len(self.paused) < len(trials):
            return None
        return tw.Suggestion(min(trials, key=lambda trial: trial.value), ask_at=self.max_epochs)

    def judge(self, trial, curve):
        return tw.Verdict.PAUSE


def training(ledger, dies_at=None):
    def train(params):
        state = tw.checkpoint_dir() / "epoch"
        for epoch in range(int(state.read_text()) + 1 if state.exists() else 1, EPOCHS + 1):
            ledger.append(epoch)
            if len(ledger) == dies_at:
                raise KeyboardInterrupt
            state.write_text(str(epoch))
            tw.report(params["x"] + 1 / epoch)

    return train


def search(objective, **keys):
    usual = {"scheduler": BestGoesOn, "max_epochs": EPOCHS, "checkpoint_every": 0, "name": "train"}
    return tw.minimize(objective, SPACE, "random", 4, **usual | keys)


def test_a_paused_trial_goes_on_as_itself_from_its_checkpoint_and_costs_no_budget(here):
    result = search(training(ledger := []), output_dir="out")
    assert ledger == [1, 2] * 4 + [3, 4, 5, 6] and result.epochs == len(ledger)
    assert sorted(trial.status for trial in result.trials) == ["complete", "stopped", "stopped", "stopped"]
    best = min(trial.params["x"] for trial in result.trials)
    assert result.best_trial.curve == [best + 1 / epoch for epoch in range(1, EPOCHS + 1)]
    assert tw.load("out").trials == result.trials and result.stop_reason == "budget"
    events = [json.loads(line) for line in (here / "out" / "journal.jsonl").read_text().splitlines()]
    assert [(e["verdict"], e["epoch"]) for e in events if e["type"] == "verdict"] == [("pause", 2)] * 4
    assert [e["ask_at"] for e in events if e["type"] in ("ask", "resume")] == [2, 2, 2, 2, EPOCHS]


@pytest.mark.parametrize("dies_at", range(1, 13))
def test_an_interrupt_at_any_epoch_changes_no_trial(here, dies_at):
    with pytest.raises(KeyboardInterrupt):
        search(training([], dies_at), output_dir="out")
    assert search(training([]), output_dir="out").trials == search(training([])).trials


def test_a_scheduler_takes_options_and_comes_from_a_file_of_the_users(here, command):
    assert search(training([]), scheduler={"name": BestGoesOn, "after": 3}).epochs == 3 * 4 + 3
    (here / "mine.py").write_text(
        "import thalweg as tw\n"
        "class Impatient(tw.Scheduler):\n"
        "    def judge(self, trial, curve):\n"
        "        return tw.Verdict.STOP if trial.number else tw.Verdict.CONTINUE\n"
        "def train(p):\n"
        "    for epoch in range(3): tw.report(p['x'])\n"
    )
    keys = "objective=mine.py:train", "space={x:{low:0.0,high:1.0}}", "scheduler=mine.py:Impatient", "budget=3"
    assert command(*keys, "cluster=none", "tracker=none", "output_dir=out")[0] == 0
    assert command("resume=out", "budget=4")[0] == 0
    assert [len(trial.curve) for trial in tw.load("out").trials] == [3, 1, 1, 1]


@pytest.mark.parametrize(
    ("method", "answer", "message"), [("judge", True, "Return a thalweg.Verdict"), ("suggest", 7, "thalweg.Suggestion")]
)
def test_a_scheduler_that_breaks_the_contract_ends_the_search_and_fails_no_trial(method, answer, message):
    broken = type("Broken", (tw.Scheduler,), {method: lambda *arguments: answer})
    with pytest.raises(tw.InputError, match=message):
        search(training([]), scheduler=broken)


def test_what_a_callback_does_to_a_trial_steers_nothing():
    def meddle(trial):
        trial.notes.clear()
        trial.params["x"] = 0.5

    run = lambda **keys: tw.minimize(training([]), SPACE, budget=30, scheduler="auto", max_epochs=EPOCHS, **keys)  # noqa: E731
    assert run(callbacks=[meddle]).trials == run().trials


def test_a_report_does_not_wait_for_the_searcher_and_its_epoch_is_judged_afterwards():
    is_stepping, may_end = threading.Event(), threading.Event()

    class Slow(Random):
        def ask(self):
            if len(self.trials) == 1:
                is_stepping.set()
                assert may_end.wait(60)
            return super().ask()

    class StopsAtOnce(tw.Scheduler):
        def judge(self, trial, curve):
            return tw.Verdict.STOP if len(curve) == 1 else tw.Verdict.CONTINUE

    with assemble(Settings(space=Space(SPACE), searcher=Slow, scheduler=StopsAtOnce), {}) as study:
        study.record_suggestion(study.suggest())
        job = study.take()
        (step := threading.Thread(target=study.suggest)).start()
        assert is_stepping.wait(60)
        assert study.running.verdict_on(job.key, [1.0]) is tw.Verdict.CONTINUE
        may_end.set()
        step.join(120)
        assert study.running.verdict_on(job.key, [1.0]) is tw.Verdict.STOP


def test_with_repeats_the_first_stands_for_the_trial_and_keeps_its_checkpoint():
    result = search(training(ledger := []), repeats=2)
    assert ledger == [1, 2] * 4 + [3, 4, 5, 6] + [1, 2, 3, 4, 5, 6] and result.epochs == len(ledger)
    assert result.best_value == pytest.approx(min(trial.params["x"] for trial in result.trials) + 1 / EPOCHS)


def test_an_epoch_budget_with_no_room_for_a_new_training_lets_a_paused_one_finish():
    result = search(training(ledger := []), epoch_budget=10)
    assert ledger == [1, 2] * 3 + [3, 4, 5, 6] and result.best_trial and result.stop_reason == "epochs"
