"""A scikit-learn search estimator, in the place of GridSearchCV or RandomizedSearchCV."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from joblib import effective_n_jobs
from sklearn.base import clone, is_classifier
from sklearn.exceptions import FitFailedWarning
from sklearn.model_selection import ParameterGrid, check_cv
from sklearn.model_selection._search import BaseSearchCV
from sklearn.utils import check_random_state

from thalweg.errors import InputError, unknown
from thalweg.experiments.integrations.sklearn.space import EstimatorSpace
from thalweg.searchers.base import Searcher
from thalweg.searchers.registry import create
from thalweg.searchers.space import Params, Space
from thalweg.values import as_whole

# What scikit-learn records of one fit on one fold: its scores, its times and its error.
Fit: TypeAlias = dict[str, Any]

# The number of candidates when none is given, by the keyword that holds the space.
BUDGETS = {"space": 50, "param_grid": 50, "param_distributions": 10}


class _FixedSplits:
    """Gives every batch of candidates the same folds, even from a splitter that shuffles without a seed."""

    def __init__(self, cv: Any, classifier: bool) -> None:
        self._cv, self._classifier = cv, classifier
        self.splits: list[Any] = []

    def split(self, x: Any, y: Any, **options: Any) -> list[Any]:
        self.splits = self.splits or list(check_cv(self._cv, y, classifier=self._classifier).split(x, y, **options))
        return self.splits


class _Row(NamedTuple):
    """A candidate and its fit on each fold. It has no fits if they all failed."""

    candidate: Params
    fits: list[Fit]


class _Evaluations:
    """The candidates of one search, in the order in which they were cross-validated.

    scikit-learn raises, and keeps nothing, if every fit of a batch fails. Here such a batch is just failed rows.
    """

    def __init__(self, evaluate_candidates: Callable[..., Any], splits: _FixedSplits, error_score: Any) -> None:
        self._evaluate_candidates, self._splits, self._error_score = evaluate_candidates, splits, error_score
        self._rows: list[_Row] = []
        self._failure: ValueError | None = None
        self._results: dict[str, Any] = {}  # the very dict that scikit-learn will keep as cv_results_

    def run(self, candidates: list[Params], **options: Any) -> list[_Row]:
        try:
            self._results = self._evaluate_candidates(candidates, self._splits, **options)
        except ValueError as error:
            if self._error_score == "raise" or "fits failed" not in str(error):
                raise
            self._failure = error
            rows = [_Row(candidate, []) for candidate in candidates]
        else:
            folds = len(self._splits.splits)
            fits = self._results["fits"][-folds * len(candidates) :]
            rows = [_Row(candidate, fits[k * folds : (k + 1) * folds]) for k, candidate in enumerate(candidates)]
        self._rows += rows
        return rows

    def publish(self, tabulate: Callable[[list[Params], int, list[Fit]], dict[str, Any]]) -> None:
        """Puts the table of all rows where scikit-learn reads it."""
        if not self._results:
            raise self._failure or InputError("The searcher found no candidate. Loosen the constraints.")
        if self._failure:
            count = sum(not row.fits for row in self._rows)
            message = f"Every fit failed for {count} of the {len(self._rows)} candidates. The last: {self._failure}"
            warnings.warn(message, FitFailedWarning, stacklevel=2)
        folds = len(self._splits.splits)
        failed = [self._failed_like(self._results["fits"][0])] * folds
        fits = [fit for row in self._rows for fit in row.fits or failed]
        table = tabulate([row.candidate for row in self._rows], folds, fits)
        self._results.clear()
        self._results.update(table)

    def _failed_like(self, fit: Fit) -> Fit:
        failed = fit | {"fit_time": 0.0, "score_time": 0.0}
        for key in fit.keys() & {"test_scores", "train_scores"}:
            several = isinstance(fit[key], dict)
            failed[key] = dict.fromkeys(fit[key], self._error_score) if several else self._error_score
        return failed


@contextlib.contextmanager
def _task(parent: Any, search: SearchCV, **details: Any) -> Iterator[Any]:
    """A step of the fit, as scikit-learn's callbacks hear of it. Versions without callbacks give no parent."""
    if parent is None:
        yield None
        return
    task = parent.subcontext(**details).call_on_fit_task_begin(estimator=search)
    yield task
    task.call_on_fit_task_end(estimator=search)


class SearchCV(BaseSearchCV):
    """Searches `space` for the parameters with the best cross-validated score, in `budget` candidates.

    The space is a dict of thalweg parameters, lists and SciPy distributions, or a list of such dicts. It may also be
    given as `param_grid` or `param_distributions`, and the budget as `n_iter`. A grid that the budget covers is run
    exactly as GridSearchCV runs it. `n_jobs` runs folds side by side, and several candidates at once when there are
    more jobs than folds. The other arguments are GridSearchCV's.
    """

    def __init__(
        self,
        estimator: Any,
        space: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None,
        *,
        budget: int | None = None,
        searcher: str = "auto",
        constraints: Sequence[str] = (),
        random_state: Any = 0,
        param_grid: Any = None,
        param_distributions: Any = None,
        n_iter: int | None = None,
        scoring: Any = None,
        n_jobs: int | None = None,
        refit: Any = True,
        cv: Any = None,
        verbose: int = 0,
        pre_dispatch: Any = "2*n_jobs",
        error_score: Any = np.nan,
        return_train_score: bool = False,
    ) -> None:
        super().__init__(
            estimator,
            scoring=scoring,
            n_jobs=n_jobs,
            refit=refit,
            cv=cv,
            verbose=verbose,
            pre_dispatch=pre_dispatch,
            error_score=error_score,
            return_train_score=return_train_score,
        )
        self.space = space
        self.budget = budget
        self.searcher = searcher
        self.constraints = constraints
        self.random_state = random_state
        self.param_grid = param_grid
        self.param_distributions = param_distributions
        self.n_iter = n_iter

    def fit(self, X: Any, y: Any = None, **params: Any) -> SearchCV:
        given = self.cv  # type: ignore[has-type]
        # Older releases of scikit-learn would use up a generator of folds before the search sees it.
        self.cv = list(given) if isinstance(given, Iterator) else given
        try:
            super().fit(X, y, **params)
        finally:
            self.cv = given
        return self

    def _run_search(self, evaluate_candidates: Callable[..., Any], *, callback_ctx: Any = None) -> None:
        seed = self._seed()
        keyword = self._keyword_of_space()
        space = EstimatorSpace(getattr(self, keyword), seed)
        for parameters in space.alternatives:
            self._check_names(parameters)
        grid = None if (lists := space.grid()) is None else ParameterGrid(lists)
        size = sum(math.prod(map(len, entries.values())) for entries in lists or ())
        budget = self._budget(size if keyword == "param_grid" and size else BUDGETS[keyword])
        constraints = space.constraints(self.constraints)
        batch = max(effective_n_jobs(self.n_jobs) // getattr(self, "n_splits_", 5), 1)
        options = {"budget": budget, "seed": seed, "constraints": constraints, "workers": batch}
        splits = _FixedSplits(getattr(self, "_checked_cv_orig", self.cv), is_classifier(self.estimator))
        evaluations = _Evaluations(evaluate_candidates, splits, self.error_score)
        searcher = create(self.searcher, space.parameters, mode="max", **options)  # type: ignore[arg-type]
        with contextlib.closing(searcher):
            if grid is not None and size <= budget and not constraints:
                self._evaluate(evaluations, list(grid), callback_ctx, "search")
            else:
                with _task(callback_ctx, self, task_name="search", max_subtasks=-(-budget // batch)) as task:
                    self._search(searcher, space, evaluations, task)
        evaluations.publish(super()._format_results)

    def _search(self, searcher: Searcher, space: EstimatorSpace, evaluations: _Evaluations, task: Any) -> None:
        while trials := list(itertools.islice(iter(searcher.ask, None), searcher.workers)):
            rows = self._evaluate(evaluations, [space.candidate(trial.params) for trial in trials], task, "batch")
            for trial, row in zip(trials, rows, strict=True):
                searcher.tell(trial, self._mean_score(row.fits))

    def _evaluate(self, evaluations: _Evaluations, candidates: list[Params], parent: Any, name: str) -> list[_Row]:
        if parent is None:
            return evaluations.run(candidates)
        fits = len(candidates) * self.n_splits_
        with _task(parent, self, task_name=name, max_subtasks=fits, sequential_subtasks=False) as task:
            return evaluations.run(candidates, callback_ctx=task)

    def _format_results(self, candidates: Any, n_splits: int, out: list[Fit], more_results: Any = None) -> Any:
        """scikit-learn would tabulate all fits after each batch. `_Evaluations.publish` does so once, at the end."""
        return {"fits": out}

    def _mean_score(self, fits: list[Fit]) -> float | None:
        """What the search maximises: the metric that `refit` names, or else the first. None if a fit failed."""
        if not fits or any(fit.get("fit_error") for fit in fits):
            return None
        scores = [fit["test_scores"] for fit in fits]
        if several := next((score for score in scores if isinstance(score, dict)), None):
            self._check_refit_for_multimetric(several)
            metric = self.refit if isinstance(self.refit, str) else next(iter(several))
            scores = [score[metric] if isinstance(score, dict) else score for score in scores]
        return float(np.mean(scores))

    def _seed(self) -> int:
        seed = as_whole(self.random_state)
        return int(check_random_state(self.random_state).randint(2**31)) if seed is None else seed

    def _keyword_of_space(self) -> str:
        given = [keyword for keyword in BUDGETS if getattr(self, keyword) is not None]
        if len(given) != 1:
            found = " and ".join(given) or "none of them"
            raise InputError(f"SearchCV needs one of space, param_grid and param_distributions, but has {found}.")
        return given[0]

    def _budget(self, default: int) -> int:
        given = {name: value for name in ("budget", "n_iter") if (value := getattr(self, name)) is not None}
        budgets = set()
        for name, value in given.items():
            if (whole := as_whole(value)) is None or whole < 1:
                raise InputError(f"{name} must be a whole number of at least 1, not {value!r:.80}.")
            budgets.add(whole)
        if len(budgets) > 1:
            raise InputError(f"budget={self.budget} and n_iter={self.n_iter} mean the same thing. Give just one.")
        return budgets.pop() if budgets else default

    def _check_names(self, parameters: Mapping[str, Any]) -> None:
        settable = self.estimator.get_params()
        for name, parameter in parameters.items():
            # The parameters of a step that is itself searched cannot be known yet.
            if name in settable or any(str(name).startswith(f"{step}__") for step in parameters):
                continue
            # Some estimators, such as XGBoost's and skorch's, take names that they do not list.
            alone = Space({name: dataclasses.replace(parameter, when=None)})
            example = alone.decode(np.full(alone.dim, 0.5))
            try:
                clone(self.estimator).set_params(**clone(example, safe=False))
            except (ValueError, AttributeError):
                raise unknown("parameter of the estimator:", name, settable) from None
