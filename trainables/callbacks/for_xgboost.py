"""The callback for XGBoost's `train`, `cv` and scikit-learn estimators."""

import pickle
import re
from pathlib import Path
from typing import Any

import xgboost

from thalweg.trainables import running
from thalweg.trainables.callbacks.boosting import Rounds, Saver, named
from thalweg.trainables.callbacks.reporter import Reporter, saved_state
from thalweg.trainables.job import FatalError

BEST, LAST = "best.ubj", "last.pickle"
_HIGHER_IS_BETTER = re.compile(r"(?:^|-)(?:auc|aucpr|pre|map|ndcg)(?:@\d+)?-?$")


def _draws_at_random(booster: xgboost.Booster) -> bool:
    """Such a training would go on with other trees than an unbroken one."""
    given = dict(re.findall(r'"(subsample|colsample_by\w+|rate_drop|one_drop)":"([^"]+)"', booster.save_config()))
    return any(float(value) != (0 if name.endswith("drop") else 1) for name, value in given.items())


class XGBoostCallback(xgboost.callback.TrainingCallback):  # type: ignore[misc]
    """Reports a booster's validation metric to the search in blocks of rounds, and keeps the best model as `best.ubj`.

    Args:
        rounds: How many rounds a whole training has, which XGBoost does not tell its callbacks.
        patience: Ends a training after so many rounds without a new best. Unlike the count of
            `early_stopping_rounds`, this one survives a restart.

    Example:
        ```python
        callback = XGBoostCallback(rounds=500)
        xgboost.train(params, train, 500, evals=[(valid, "valid")], callbacks=[callback], xgb_model=callback.checkpoint)
        ```
    """

    def __init__(self, rounds: int | None = None, patience: int | None = None) -> None:
        super().__init__()
        self._total, self._patience, self._was_asked = rounds, patience, False
        self._rounds: Rounds | None = None

    @property
    def checkpoint(self) -> xgboost.Booster | None:
        """For `xgb_model`. It is None unless the trial was restarted."""
        self._was_asked = True
        return pickle.loads((running.checkpoint_dir() / LAST).read_bytes()) if saved_state() else None

    def before_training(self, model: Any) -> Any:
        if (reporter := Reporter.for_trial(type(self).__name__)) is None:
            self._rounds = None
            return model
        if reporter.max_epochs and not self._total:
            raise FatalError("To divide a training into max_epochs blocks, give XGBoostCallback its rounds=.")
        saver = None
        if isinstance(model, xgboost.Booster):
            saver = _saver_of(model, model.num_boosted_rounds() - reporter.state.step)
            if _draws_at_random(model):
                reporter.forgo_restarts("XGBoost cannot save the state of its sampling")
            else:
                argument = "xgb_model=callback.checkpoint, and give the callback its rounds="
                reporter.check_resumed(self._was_asked and bool(self._total), model.num_boosted_rounds(), argument)
                reporter.check_other_callbacks("xgboost")
        else:
            reporter.forgo_restarts("xgboost.cv has no one model")
        self._rounds = Rounds(reporter, self._total, self._patience, saver)
        return model

    def before_iteration(self, model: Any, epoch: int, evals_log: Any) -> bool:
        return self._rounds is not None and self._rounds.are_done

    def after_iteration(self, model: Any, epoch: int, evals_log: Any) -> bool:
        if (rounds := self._rounds) is None:
            return False
        goal = rounds.reporter.goal
        logs, usual = named(
            (data, metric, values[-1][0] if isinstance(values[-1], tuple) else values[-1])  # `cv` has a deviation too
            for data, by_metric in evals_log.items()
            for metric, values in by_metric.items()
        )
        is_score = bool(_HIGHER_IS_BETTER.search(goal.metric or usual))
        if is_score and goal.mode != "max":
            raise FatalError(f"XGBoost's {goal.metric or usual} needs mode=max. Give that.")
        return rounds.add(rounds.reporter.metrics_in(logs, usual, "max" if is_score else "min"))

    def after_training(self, model: Any) -> Any:
        if self._rounds:
            self._rounds.finish()
        self._rounds = None
        return model


def _saver_of(booster: xgboost.Booster, rounds_before: int) -> Saver:
    def save_best(folder: Path, rounds: int) -> None:
        booster[: rounds_before + rounds].save_model(folder / BEST)

    def save_last(folder: Path) -> None:
        (folder / LAST).write_bytes(pickle.dumps(booster))  # a model's own file leaves out its settings

    return Saver(save_best, save_last)
