"""Cross-validated candidates: as scikit-learn records them, and as a journal does."""

import math
import re
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from sklearn.exceptions import FitFailedWarning
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import get_routing_for_object

from thalweg.errors import InputError
from thalweg.searchers.space import Params

# What scikit-learn records of one fit on one fold: its scores, its times and its error.
type Fit = dict[str, Any]


class FixedSplits:
    """Gives every batch of candidates the same folds, even from a splitter that shuffles without a seed."""

    def __init__(self, cv: Any, classifier: bool) -> None:
        self._cv, self._classifier = cv, classifier
        self.splits: list[Any] = []

    def split(self, x: Any, y: Any, **options: Any) -> list[Any]:
        self.splits = self.splits or list(check_cv(self._cv, y, classifier=self._classifier).split(x, y, **options))
        return self.splits


class OneFold:
    """Stands in for a splitter, since scikit-learn wants each call to fit as many folds as that says it has."""

    def __init__(self, cv: Any, classifier: bool) -> None:
        self.cv, self.all = cv, FixedSplits(cv, classifier)
        self.fold = 0

    def get_n_splits(self, *data: Any, **options: Any) -> int:
        return 1

    def split(self, x: Any, y: Any = None, **options: Any) -> list[Any]:
        return [self.all.split(x, y, **options)[self.fold]]

    def get_metadata_routing(self) -> Any:
        return get_routing_for_object(self.cv)


class Row(NamedTuple):
    """A candidate and its fit on each fold. It has no fits if they all failed, and fewer if it was cut short."""

    candidate: Params
    fits: list[Fit]
    error: str = ""


class Evaluations:
    """The candidates of one search, in the order in which they were cross-validated.

    scikit-learn raises, and keeps nothing, if every fit of a batch fails. Here such a batch is just failed rows.
    """

    def __init__(self, evaluate_candidates: Callable[..., Any], splits: FixedSplits, error_score: Any) -> None:
        self._evaluate_candidates, self._splits, self._error_score = evaluate_candidates, splits, error_score
        self.rows: list[Row] = []
        self._failure: ValueError | None = None
        self._results: dict[str, Any] = {}  # the very dict that scikit-learn will keep as cv_results_

    def run(self, candidates: list[Params], folds: OneFold | None = None, **options: Any) -> list[Row]:
        """Fits on all folds, or on one. The rows of one fold are left for the caller to put together and add."""
        try:
            self._results = self._evaluate_candidates(candidates, folds or self._splits, **options)
        except ValueError as error:
            if self._error_score == "raise" or "fits failed" not in str(error):
                raise
            self._failure = error
            rows = [Row(candidate, [], str(error)) for candidate in candidates]
        else:
            count = 1 if folds else len(self._splits.splits)
            fits = self._results["fits"][-count * len(candidates) :]
            rows = [Row(candidate, fits[k * count : (k + 1) * count]) for k, candidate in enumerate(candidates)]
        self.rows += [] if folds else rows
        return rows

    def add_earlier(self, rows: list[Row], folds: OneFold | None = None) -> None:
        """Those of a resumed run. Only a fit gives scikit-learn's table, so if none has run, one is repeated."""
        new = list(self.rows)
        if not self._results and (whole := [row for row in rows if row.fits]):
            self.run([whole[0].candidate], folds)
        self.rows = rows + new

    def publish(self, tabulate: Callable[[list[Params], int, list[Fit]], dict[str, Any]]) -> None:
        """Puts the table of all rows where scikit-learn reads it."""
        if not self._results:
            raise self._failure or InputError("The searcher found no candidate. Loosen the constraints.")
        if self._failure:
            count = sum(not row.fits for row in self.rows)
            message = f"Every fit failed for {count} of the {len(self.rows)} candidates. The last: {self._failure}"
            warnings.warn(message, FitFailedWarning, stacklevel=2)
        folds = len(self._splits.splits)
        failed = [self._failed_like(self._results["fits"][0], self._error_score)] * folds
        skipped = [self._failed_like(self._results["fits"][0], math.nan)] * folds
        fits = [fit for row in self.rows for fit in (row.fits + skipped if row.fits else failed)[:folds]]
        with warnings.catch_warnings():
            if any(0 < len(row.fits) < folds for row in self.rows):
                warnings.filterwarnings("ignore", "One or more of the .* scores are non-finite")
            table = tabulate([row.candidate for row in self.rows], folds, fits)
        self._results.clear()
        self._results.update(table)

    @staticmethod
    def _failed_like(fit: Fit, score: Any) -> Fit:
        failed = fit | {"fit_time": 0.0, "score_time": 0.0}
        for key in fit.keys() & {"test_scores", "train_scores"}:
            several = isinstance(fit[key], dict)
            failed[key] = dict.fromkeys(fit[key], score) if several else score
        return failed


def as_metrics(fits: list[Fit]) -> dict[str, float]:
    """Names are like `split0/fit_time`, or `split0/test_scores/accuracy` with several scorers."""
    metrics: dict[str, float] = {}
    for fold, fit in enumerate(fits):
        for key in sorted(fit.keys() & {"test_scores", "train_scores", "fit_time", "score_time"}):
            named = (
                {f"{key}/{name}": v for name, v in fit[key].items()} if isinstance(fit[key], dict) else {key: fit[key]}
            )
            metrics |= {f"split{fold}/{name}": float(value) for name, value in named.items()}
    return metrics


def fits_in(metrics: Mapping[str, float | None]) -> list[Fit]:
    fits: dict[int, Fit] = {}
    for name, value in metrics.items():
        if found := re.fullmatch(r"split(\d+)/(\w+)(?:/(.*))?", name):
            fit, number = fits.setdefault(int(found[1]), {"fit_error": None}), math.nan if value is None else value
            fit[found[2]] = number if found[3] is None else fit.get(found[2], {}) | {found[3]: number}
    return [fits[fold] for fold in sorted(fits)]
