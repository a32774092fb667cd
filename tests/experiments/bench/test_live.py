import argparse

import numpy as np
import pytest

from thalweg.experiments.bench.stopping.live import measure, progress, relative_regret
from thalweg.experiments.bench.stopping.live_runs import Training, search
from thalweg.experiments.bench.stopping.live_tasks import LIVE, CurveTask


def test_a_result_counts_once_its_last_epoch_is_paid_for():
    task = CurveTask({}, None, guess=9.0, epochs=10)
    trainings = [Training(2, None), Training(10, 5.0), Training(8, None), Training(10, 3.0), Training(10, 4.0)]
    assert progress(trainings, task, 4).tolist() == [9, 5, 3, 3]


def test_regret_is_relative_to_the_baselines_last():
    results = np.array([[[[5, 2], [3, 1], [9, 2]]], [[[9, 5], [9, 5], [7, 7]]]], float)
    assert relative_regret(results, 1).tolist() == [[[1, 0.25]], [[2, 1]]]


@pytest.mark.parametrize("name", LIVE)
def test_every_task_learns_and_repeats_itself(name):
    task = LIVE[name]
    params = {key: parameter.from_unit(0.6) for key, parameter in task.space.items()}
    curve = list(task.curve(params, seed=0))
    assert len(curve) == task.epochs and min(curve) < 0.9 * task.guess
    assert curve == list(task.curve(params, seed=0)) != list(task.curve(params, seed=1))


def test_optunas_pruner_is_heard():
    pytest.importorskip("optuna")
    trainings = search("tpe+median", LIVE["friedman_adam"], 0, 8 * 27)
    assert {training.loss is None for training in trainings if training.epochs < 27} == {True}


def test_a_race_gives_a_row_an_entrant(tmp_path):
    settings = {"problems": ["friedman_adam"], "searchers": ["sobol+asha"], "budget": 3, "seeds": 2}
    rows = measure(argparse.Namespace(**settings, output=tmp_path, data_dir=tmp_path))
    assert {row[0] for row in rows[1:]} == {"sobol+asha", "random"}
    assert ["random", "1.00", "1.00"] in rows
