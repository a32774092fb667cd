"""scikit-learn models as trainables."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
from sklearn.ensemble import HistGradientBoostingClassifier, RandomForestClassifier
from sklearn.metrics import f1_score
from sklearn.model_selection import KFold, cross_val_score

from thalweg.trainables.data import cache
from thalweg.trainables.evaluation import trial_seed


class Classifier:
    """Parameters are the estimator's own. Images are flattened."""

    silent = True

    def __init__(self, data: str, train_size: int | None = None, folds: int = 5) -> None:
        dataset = cache.load(data)
        width = dataset.x[0].size
        self.x, self.y = dataset.x[:train_size].reshape(-1, width), dataset.y[:train_size]
        self.test_x, self.test_y = dataset.test_x.reshape(-1, width), dataset.test_y
        self.folds = KFold(folds)  # the cache has shuffled the rows

    def estimator(self, params: Mapping[str, Any]) -> Any:
        raise NotImplementedError

    def score(self, model: Any, x: Any, y: Any) -> float:
        return float(100 * np.mean(model.predict(x) != y))

    def __call__(self, params: Mapping[str, Any]) -> float:
        scores = cross_val_score(
            self.estimator(params), self.x, self.y, scoring=self.score, cv=self.folds, error_score="raise"
        )
        return float(scores.mean())

    def _test_score(self, params: Mapping[str, Any]) -> float:
        return self.score(self.estimator(params).fit(self.x, self.y), self.test_x, self.test_y)


class RandomForest(Classifier):
    """Cross-validated error in percent (prosrs-paper, appendix C)."""

    def estimator(self, params: Mapping[str, Any]) -> Any:
        options = dict(params)
        if isinstance(options.get("max_features"), int):
            options["max_features"] = min(options["max_features"], self.x.shape[1])
        return RandomForestClassifier(
            **options, random_state=trial_seed(), n_jobs=int(os.environ.get("OMP_NUM_THREADS") or 1)
        )

    def score_test(self, params: Mapping[str, Any], weights: None) -> dict[str, float]:
        return {"test_error": self._test_score(params)} if len(self.test_y) else {}


class RareClass(Classifier):
    """The cross-validated F1 score, in percent, of boosted trees that pick out the rarest class.

    `class_weight` is that class's weight, and `threshold` the probability from which it is predicted.
    """

    def __init__(self, data: str, train_size: int | None = None, folds: int = 5) -> None:
        super().__init__(data, train_size, folds)
        classes, counts = np.unique(self.y, return_counts=True)
        self.y, self.test_y = ((y == classes[counts.argmin()]).astype(int) for y in (self.y, self.test_y))

    def estimator(self, params: Mapping[str, Any]) -> Any:
        options = dict(params)
        self.threshold, weight = options.pop("threshold", 0.5), options.pop("class_weight", 1.0)
        return HistGradientBoostingClassifier(**options, class_weight={0: 1.0, 1: weight}, random_state=trial_seed())

    def score(self, model: Any, x: Any, y: Any) -> float:
        return float(100 * f1_score(y, model.predict_proba(x)[:, 1] >= self.threshold, zero_division=0))

    def score_test(self, params: Mapping[str, Any], weights: None) -> dict[str, float]:
        return {"test_f1": self._test_score(params)} if len(self.test_y) else {}
