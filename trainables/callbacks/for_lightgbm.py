"""The callback for LightGBM's `train`, `cv` and scikit-learn estimators."""

import re
from pathlib import Path
from typing import Any

import lightgbm

from thalweg.trainables import running
from thalweg.trainables.callbacks.boosting import Rounds, Saver, named
from thalweg.trainables.callbacks.reporter import Reporter, saved_state
from thalweg.trainables.job import FatalError

BEST, LAST = "best.txt", "last.txt"


def _draws_at_random(booster: lightgbm.Booster) -> bool:
    """A model's file does not hold the random generators, so such a training would go on with other trees."""
    # The model's text lists each parameter under its main name, whichever alias was given.
    given = dict(re.findall(r"^\[(\w+): (.*)\]$", booster.model_to_string(num_iteration=1), re.MULTILINE))
    shares = ["feature_fraction", "feature_fraction_bynode"]
    if int(given["bagging_freq"]):
        shares += ["bagging_fraction", "pos_bagging_fraction", "neg_bagging_fraction"]
    plain = {"boosting": "gbdt", "data_sample_strategy": "bagging", "extra_trees": "0", "use_quantized_grad": "0"}
    is_plain = all(given.get(name, value) == value for name, value in plain.items())
    return not is_plain or given["objective"] == "rank_xendcg" or any(float(given[name]) < 1 for name in shares)


class LightGBMCallback:
    """Reports a booster's validation metric to the search in blocks of rounds, and keeps the best model as `best.txt`.

    Args:
        patience: Ends a training after so many rounds without a new best. Unlike the count of
            `lightgbm.early_stopping`, this one survives a restart.

    Example:
        ```python
        callback = LightGBMCallback()
        lightgbm.train(params, train, 500, valid_sets=[valid], callbacks=[callback], init_model=callback.checkpoint)
        ```
    """

    order = 25  # after the evaluation is logged, and before early stopping ends the loop
    before_iteration = False

    def __init__(self, patience: int | None = None) -> None:
        self._patience, self._was_asked = patience, False
        self._rounds: Rounds | None = None

    @property
    def checkpoint(self) -> str | None:
        """For `init_model`. It is None unless the trial was restarted."""
        self._was_asked = True
        return str(running.checkpoint_dir() / LAST) if saved_state() else None

    def _begin(self, env: Any) -> None:
        if self._rounds:
            self._rounds.finish()
        if (reporter := Reporter.for_trial(type(self).__name__)) is None:
            self._rounds = None
            return
        booster, saver, before = env.model, None, env.begin_iteration - reporter.state.step

        def save_best(folder: Path, rounds: int) -> None:
            booster.save_model(folder / BEST, num_iteration=before + rounds)

        if not isinstance(booster, lightgbm.Booster):
            reporter.forgo_restarts("lightgbm.cv has no one model")
        else:
            saver = Saver(save_best, lambda folder: booster.save_model(folder / LAST, num_iteration=-1))
            if _draws_at_random(booster):
                reporter.forgo_restarts("LightGBM cannot save the state of its sampling")
            else:
                reporter.check_resumed(self._was_asked, env.begin_iteration, "init_model=callback.checkpoint")
                reporter.check_other_callbacks("lightgbm")
        self._rounds = Rounds(reporter, env.end_iteration - env.begin_iteration, self._patience, saver)
        running.at_end(self._rounds.finish)  # LightGBM does not say when another callback ends the training

    def __call__(self, env: Any) -> None:
        if env.iteration == env.begin_iteration:
            self._begin(env)
        if (rounds := self._rounds) is None:
            return
        reporter, results = rounds.reporter, env.evaluation_result_list or []
        logs, usual = named(result[:3] for result in results)
        metrics = reporter.metrics_in(logs, usual, reporter.goal.mode)
        for data, metric, _, is_higher_better, *_ in results:
            is_tuned = (reporter.goal.metric or usual) in (metric, f"{data}-{metric}")
            if is_tuned and is_higher_better != (reporter.goal.mode == "max"):
                raise FatalError(f"LightGBM's {metric} needs mode={'max' if is_higher_better else 'min'}. Give that.")
        if rounds.add(metrics) or (rounds.are_done and env.iteration + 1 < env.end_iteration):
            raise lightgbm.callback.EarlyStopException(env.iteration, results)
