"""Studies whose objective is edited as they go."""

import optuna
import pytest

import thalweg as tw
from thalweg.searchers.adapters.optuna_space import StudySpace


def test_results_stay_where_they_were_measured_however_often_a_range_is_edited():
    study = optuna.create_study(sampler=tw.OptunaSampler(seed=0))
    for low, high in [(0, 10), (0, 6), (0, 4), (0, 3), (1, 2)]:
        study.optimize(
            lambda t, low=low, high=high: sum((t.suggest_float(name, low, high) - 1.8) ** 2 for name in "xy"), 12
        )
    assert not StudySpace(study.trials, True).shifting and min(t.value for t in study.trials[-12:]) < 1e-3


def test_a_dropped_parameter_brings_no_repeats_and_its_trials_still_teach():
    def after(trial):
        return (trial.suggest_int("a", 1, 30) - 4) ** 2 + (trial.suggest_int("b", 1, 30) - 22) ** 2

    study = optuna.create_study(sampler=tw.OptunaSampler(seed=0))
    study.optimize(lambda trial: after(trial) + trial.suggest_float("dropout", 0, 1), 20)
    study.optimize(after, 15)
    later = study.trials[20:]
    assert len({tuple(trial.params.values()) for trial in later}) >= 13 and min(t.value for t in later[:6]) <= 2


def test_five_directions_are_refused_in_the_studys_words():
    study = optuna.create_study(directions=["minimize"] * 5, sampler=tw.OptunaSampler())
    with pytest.raises(tw.InputError, match="up to 4 objectives"):
        study.optimize(lambda trial: [trial.suggest_float("x", 0, 1)] * 5, 1)
