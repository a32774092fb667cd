import os
import signal
import threading
import time
from pathlib import Path

import pytest

import thalweg as tw
from tests.experiments.execution.tune.test_on_ray import finish, wait_for
from thalweg.experiments.runs import journal, requests
from thalweg.experiments.runs.record import Record

SPACE = {"x": tw.Float(0, 1), "kind": tw.Choice(["a", "b"])}
pytestmark = pytest.mark.filterwarnings("ignore")


def bowl(params):
    return (params["x"] - 0.7) ** 2 + (params["kind"] == "a")


def search(objective=bowl, budget=8, **keys):
    return tw.minimize(objective, SPACE, budget=budget, output_dir="run", name="bowl", sync=False, **keys)


def steered(folder="run"):
    return [event for event, _ in journal.read(Path(folder)) if event["type"] == "steer"]


@pytest.mark.parametrize("searcher", ["auto", "nelder_mead", "hord", "snowpac"])
def test_a_voided_result_cannot_win_and_no_longer_misleads(here, searcher):
    calls = []

    def spoiled_once(params):
        calls.append(params)
        if len(calls) == 8:
            tw.steer("run").void(2)
        return -50.0 if len(calls) == 3 else bowl(params)

    result = search(spoiled_once, 40, searcher=searcher)
    assert 0 <= result.best_value < 0.01 and result.trials[2].outside and not result.trials[2].feasible
    assert len(tw.minimize(bowl, SPACE, budget=1, warm_start="run")._record.earlier) == 39


def test_a_resting_run_takes_each_request_in_at_its_next_resume(here, command):
    first = search(lambda params: bowl(params) + 5)
    for words in (["retry", "1"], ["void", str(first.best_trial.number)], ["add", "x=0.7", "kind=b"]):
        assert command("steer", "run", *words)[:2] == (0, "The next resume will take this in.\n")
    result = search()
    assert (len(result.trials), result.best_trial.number, result.best_value) == (9, 8, 0)
    assert result.trials[1].value == bowl(result.trials[1].params) and len(search().trials) == 9
    tw.steer("run").budget(12)
    assert len(search().trials) == 12
    tw.steer("run").finish()
    assert (search(budget=20).stop_reason, len(search(budget=14).trials)) == ("finish", 14)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("add y=1", "parameter"),
        ("add x=2", "not a value"),
        ("add x=0.95", "constraint"),
        ("stop 0", "use void"),
        ("void 9", "no trial 9"),
        ("budget 2", "3 trials already"),
    ],
)
def test_a_request_is_checked_at_once(here, command, words, message):
    search(budget=3, constraints=["x <= 0.9"])
    status, _, errors = command("steer", "run", *words.split())
    assert status == 2 and message in errors and not requests.requests_in(here / "run")


@pytest.mark.parametrize("reports", [True, False])
def test_a_stop_ends_a_trial_whether_it_reports_or_not(here, reports):
    def train(params):
        if not steered():
            tw.steer("run").stop(0)
            for _ in range(3000):
                tw.report(*[0.5] * reports)
                time.sleep(0.02)
        return bowl(params)

    result = search(train, 2)
    assert [(trial.status, trial.message) for trial in result.trials] == [
        ("stopped", "It was stopped by request."),
        ("complete", ""),
    ]
    assert result.trials[0].value == (0.5 if reports else None) and not requests.requests_in(here / "run")
    search(budget=4)
    assert tw.minimize(bowl, SPACE, budget=1, related="run").best_trial


def test_requests_at_once_and_a_kill_after_the_journalling_lose_none_and_repeat_none(here, monkeypatch):
    search(budget=4)
    senders = [threading.Thread(target=tw.steer("run").add, args=({"x": k / 10},)) for k in range(6)]
    for step in (threading.Thread.start, lambda thread: thread.join(60)):
        list(map(step, senders))
    if not (child := os.fork()):
        monkeypatch.setattr(requests, "forget", lambda *arguments: os.kill(os.getpid(), signal.SIGKILL))
        search(budget=4)
        os._exit(0)
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == -signal.SIGKILL and len(steered()) == 1
    result = search(budget=4)
    assert sorted(trial.params["x"] for trial in result.trials[4:]) == [k / 10 for k in range(6)]
    assert len(steered()) == 6


def train(params):
    for epoch in range(1, 10):
        tw.report(bowl(params) + 1 / epoch)


@pytest.mark.parametrize("scheduler", ["auto", "asha"])
def test_a_retry_runs_whole_though_the_epochs_are_spent(here, scheduler):
    keys = {"scheduler": scheduler, "max_epochs": 9, "epoch_budget": 45}
    first = search(train, None, **keys)
    stopped = next(trial for trial in first.trials if trial.status == "stopped")
    for trial in (first.best_trial, stopped):
        tw.steer("run").retry(trial.number)
    tw.steer("run").add({"x": 0.5})
    with pytest.raises(tw.InputError, match="is waiting"):
        tw.steer("run").void(stopped.number)
    with pytest.warns(UserWarning, match="added is not tried"):
        trials = search(train, None, **keys).trials
    assert trials[first.best_trial.number].value == first.best_value
    assert (trials[stopped.number].status, trials[stopped.number].value) == ("complete", bowl(stopped.params) + 1 / 9)


def test_added_points_keep_their_order_and_a_void_outranks_retry_failed(here):
    search(lambda params: None if params["x"] < 0.5 else 1.0, 4, searcher="sobol")
    failed = next(trial.number for trial in tw.load("run").trials if trial.status == "failed")
    tw.steer("run").void(failed)
    for x in (0.1, 0.2, 0.4):
        tw.steer("run").add({"x": x})
    trials = search(budget=4, searcher="sobol", retry_failed=True).trials
    assert [trial.params["x"] for trial in trials[4:]] == [0.1, 0.2, 0.4] and trials[failed].outside


def test_a_repair_that_loses_a_void_says_so_and_names_no_beaten_winner(here, command):
    first = search(budget=4)
    tw.steer("run").void(first.best_trial.number)
    search(budget=4)
    (path := here / "run" / journal.NAME).write_text(path.read_text().replace('"void"', '"voie"'))
    assert "void it anew" in command("repair", "run")[1] and tw.load("run").best_value == first.best_value


def test_patience_counts_the_trials_since_the_last_gain():
    values = iter([5, 4, 6, 6, 3, 6, 6, 6, 1])
    result = tw.minimize(lambda params: next(values), SPACE, patience=3)
    assert (result.stop_reason, len(result.trials)) == ("patience", 8)


TRAINING = """
import os, time, thalweg as tw
def f(x):
    for epoch in range(2000 if x > 0.9 and not os.path.exists("go") else 2):
        tw.report(x + 1)
        time.sleep(0.05)
    return x + os.path.exists("go")
"""


def test_each_request_on_ray(spawn):
    Path("f.py").write_text(TRAINING)
    keys = "space={x:{low:0.0,high:1.0,start:0.95}}", "searcher=sobol", "constraints=x<0.96", "workers=2", "budget=3"
    driver = spawn("objective=f.py:f", *keys, "tracker=none", "output_dir=run")

    def record():
        return Record.read(Path("run"))

    wait_for(lambda: journal.has_run(Path("run")) and len(record().finished) == 2)
    (run := tw.steer("run")).add({"x": 0.001})
    run.budget(5)
    wait_for(lambda: len(record().finished) == 4)
    Path("go").touch()
    run.void(3)
    run.retry(1)
    wait_for(lambda: len(steered()) == 4 and len(record().finished) == 3)
    run.budget(500)
    run.finish()
    run.stop(0)
    finish(driver)
    result = tw.load("run")
    assert result.stop_reason == "finish" and not any("refused" in event for event in steered())
    assert result.trials[0].status == "stopped" and result.trials[3].params == {"x": 0.001} != result.best_params
    assert result.trials[1].value == result.trials[1].params["x"] + 1
