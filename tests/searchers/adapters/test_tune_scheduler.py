import json
import os
import subprocess
import sys
import types

import pytest
from ray import tune

import thalweg as tw
from tests.conftest import ROOT
from thalweg.experiments.execution.cluster import settings
from thalweg.searchers.adapters.tune_scheduler import TuneScheduler

EPOCHS = 9


def accuracy(config, epoch):
    return 1 - (config["x"] - 0.3) ** 2 - abs(config["y"]) - 0.1 / epoch


def pair(name="auto"):
    searcher = tw.TuneSearcher("auto")
    scheduler = TuneScheduler(searcher, name, max_epochs=EPOCHS)
    searcher.set_search_properties("accuracy", "max", {"x": tune.uniform(-1, 1), "y": tune.uniform(-1, 1)})
    return searcher, scheduler


def drive(searcher, scheduler, numbers):
    """Calls both as Tune does: the result that ends a trial reaches the searcher only on completion."""
    trainings = []
    for trial in (types.SimpleNamespace(trial_id=str(number)) for number in numbers):
        config = searcher.suggest(trial.trial_id)
        for epoch in range(1, 100):
            result = {"accuracy": accuracy(config, epoch), "training_iteration": epoch, "time_total_s": 2.0 * epoch}
            if scheduler.on_trial_result(None, trial, result) == "STOP":
                break
            searcher.on_trial_result(trial.trial_id, result)
        searcher.on_trial_complete(trial.trial_id, result)
        trainings.append((config, epoch))
    return trainings


@pytest.mark.parametrize("name", ["auto", "asha"])
def test_it_stops_poor_trials_and_the_searcher_knows_which(name):
    searcher, scheduler = pair(name)
    epochs = [epoch for _, epoch in drive(searcher, scheduler, range(25))]
    trials = searcher._method.trials
    assert max(epochs) == EPOCHS and sum(epochs) < 0.85 * 25 * EPOCHS
    assert sum(trial.feasible for trial in trials) == epochs.count(EPOCHS)  # a paused one may have run twice
    assert all(trial.status == ("complete" if trial.seconds == 2.0 * EPOCHS else "stopped") for trial in trials)
    assert searcher._method.leader.value > 0.9


def test_the_searchers_snapshot_holds_the_scheduler(tmp_path):
    first, second = pair(), pair()
    drive(*first, range(14))
    first[0].save(tmp_path / "state")
    second[0].restore(tmp_path / "state")
    assert drive(*second, range(14, 22)) == drive(*first, range(14, 22))


def test_wrong_settings_are_named():
    with pytest.raises(tw.InputError, match="max_epochs"):
        TuneScheduler(tw.TuneSearcher())
    with pytest.raises(tw.InputError, match="TuneSearcher first"):
        TuneScheduler("auto", max_epochs=9)
    with pytest.raises(tw.InputError, match="search_alg"):
        pair()[1].on_trial_result(None, types.SimpleNamespace(trial_id="a"), {})


def test_the_example_stops_trials_in_a_real_tuner(here):
    variables = {
        **os.environ,
        **settings.private_home(here),
        "PYTHONPATH": str(ROOT),
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_ADDRESS": "local",
        "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9/",
    }
    example = ROOT / "examples" / "tuner_stopping.py"
    done = subprocess.run([sys.executable, example], env=variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    epochs = json.loads(done.stdout.splitlines()[-1])
    assert len(epochs) == 14 and epochs[0] == 9 > min(epochs)
