"""Schedulers and epoch budgets mean the same by every way in."""

import json
import sys
import warnings
from pathlib import Path

import pytest

import thalweg as tw
from thalweg.experiments.runs.record import Record

SPACE = {"x": tw.Float(0, 1)}
SCRIPT = """
import signal, sys, thalweg as tw
def train(p):
    signal.signal(signal.SIGUSR1, lambda *_: None)  # which only the main thread may
    for epoch in range(1, 10):
        tw.report(loss=p["x"] + 1 / epoch)
"""
PROGRAM = "import sys\nfor epoch in range(1, 10): print('loss:', float(sys.argv[1]) + 1 / epoch)"


def counting(spent, epochs=9):
    def train(p):
        for epoch in range(1, epochs + 1):
            spent.append(epoch)
            tw.report(loss=p["x"] + 1 / epoch)

    return train


def endings(folder):
    return [(point.status, point.value, len(point.last["curve"])) for point in Record.read(Path(folder)).points]


def test_asha_gives_the_same_trials_in_minimize_in_process_for_a_command_and_on_ray(command, spawn):
    Path("f.py").write_text(SCRIPT)
    Path("program.py").write_text(PROGRAM)
    keys = ["space={x:{low:0.0,high:1.0}}", "searcher=sobol", "scheduler=asha", "budget=10", "tracker=none"]
    on_ray = spawn("objective=f.py:train", *keys, "workers=1", "output_dir=ray")
    tw.minimize(counting([]), SPACE, "sobol", 10, scheduler="asha", output_dir="python")
    assert command("objective=f.py:train", *keys, "cluster=none", "output_dir=here")[0] == 0
    program = f"command={sys.executable} program.py {{x}}"
    assert command(program, "metric=loss", *keys, "cluster=none", "output_dir=program")[0] == 0
    assert on_ray.communicate(timeout=200)[1] == ""
    assert endings("python") == endings("here") == endings("program") == endings("ray")
    assert {length for status, _, length in endings("python") if status == "stopped"} >= {1}


@pytest.mark.parametrize("max_epochs", [9, None])
@pytest.mark.parametrize("scheduler", [None, "asha"])
def test_an_epoch_budget_is_never_passed_and_nearly_spent(scheduler, max_epochs):
    spent = []
    result = tw.minimize(
        counting(spent), SPACE, "random", scheduler=scheduler, max_epochs=max_epochs, epoch_budget=1000
    )
    assert 1000 - 9 < len(spent) == result.epochs <= 1000 and result.stop_reason == "epochs"
    assert len(result.trials) > 110


def test_an_epoch_budget_ends_a_first_training_that_is_longer():
    spent = []
    with pytest.warns(UserWarning, match="No trial ran to its end"):
        tw.minimize(counting(spent, 100), SPACE, epoch_budget=20)
    assert len(spent) == 20


def test_a_training_without_an_end_is_scored_at_max_epochs():
    spent = []
    with pytest.warns(UserWarning, match="past max_epochs=4"):
        result = tw.minimize(counting(spent, 100), SPACE, "random", 3, max_epochs=4)
    assert [trial.value for trial in result.trials] == [trial.params["x"] + 1 / 4 for trial in result.trials]
    assert len(spent) == 3 * 4 + 1


def test_a_scheduled_run_resumes_to_the_same_trials(tmp_path):
    options = {"scheduler": {"name": "asha", "reduction": 2}, "max_epochs": 9}
    tw.minimize(counting([]), SPACE, "random", epoch_budget=60, output_dir=tmp_path, **options)
    resumed = tw.minimize(counting([]), SPACE, "random", epoch_budget=150, output_dir=tmp_path, **options)
    assert resumed.trials == tw.minimize(counting([]), SPACE, "random", epoch_budget=150, **options).trials
    assert json.loads((tmp_path / "summary.json").read_text())["epochs"] == resumed.epochs


def test_a_scheduler_with_nothing_to_watch_says_so_once():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        tw.minimize(lambda p: p["x"], SPACE, budget=4, scheduler="asha")
    assert ["reported no epoch" in str(warning.message) for warning in caught] == [True]
