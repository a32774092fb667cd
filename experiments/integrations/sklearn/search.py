"""A scikit-learn search estimator, in the place of GridSearchCV or RandomizedSearchCV."""

import contextlib
import dataclasses
import functools
import math
import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, cast

import joblib
import numpy as np
from joblib import effective_n_jobs
from sklearn.base import clone, is_classifier
from sklearn.model_selection import ParameterGrid
from sklearn.model_selection._search import BaseSearchCV
from sklearn.utils import check_random_state

from thalweg.errors import InputError, unknown
from thalweg.experiments.assembly import (
    assemble,
    prepare,
    run_from_python,
    say_what_matched,
    take_in_related,
    was_interrupted,
)
from thalweg.experiments.integrations.sklearn.backend import CrossValidationBackend, FoldByFoldBackend
from thalweg.experiments.integrations.sklearn.evaluations import Evaluations, Fit, FixedSplits, OneFold, Row, fits_in
from thalweg.experiments.integrations.sklearn.space import EstimatorSpace, label_of, ready_made_space
from thalweg.experiments.runs.digest import digest_of
from thalweg.experiments.runs.events import Details
from thalweg.experiments.runs.journal import has_run
from thalweg.experiments.runs.record import Record
from thalweg.experiments.study import checks
from thalweg.experiments.study.settings import KEYS, Settings
from thalweg.experiments.study.study import Study
from thalweg.searchers.history import Trial
from thalweg.searchers.space import Params, Space
from thalweg.trainables.workers.interruption import Interruption
from thalweg.values import as_whole

# The number of candidates when none is given, by the keyword that holds the space.
BUDGETS = {"space": 50, "param_grid": 50, "param_distributions": 10}
# The keys of a search that it does not take, and why.
REFUSED = {
    "seed": "it is called random_state= here",
    **dict.fromkeys(("metric", "mode", "worst", "measured"), "scoring= and refit= say what counts"),
    **dict.fromkeys(
        (
            "repeats",
            "shared_seeds",
            "confirm",
            "measure",
            "constraint_measure",
            "measure_level",
            "measure_mix",
            "measure_threshold",
        ),
        "a candidate is scored by its mean over the folds of cv=",
    ),
    **dict.fromkeys(("max_epochs", "epoch_budget"), "a scheduler counts the folds of cv="),
    **dict.fromkeys(("checkpoint_every", "checkpoint_space"), "a fit keeps no checkpoints"),
    **dict.fromkeys(
        ("cluster", "workers", "cpus_per_trial", "gpus_per_trial", "trial_timeout", "isolate"),
        "n_jobs= and joblib place the fits",
    ),
}


@contextlib.contextmanager
def _task(parent: Any, search: SearchCV, **details: Any) -> Iterator[Any]:
    """A step of the fit, as scikit-learn's callbacks hear of it."""
    task = parent.subcontext(**details).call_on_fit_task_begin(estimator=search)
    yield task
    task.call_on_fit_task_end(estimator=search)


def _refusing_keys[Initialiser: Callable[..., None]](initialise: Initialiser) -> Initialiser:
    """Says why, where Python would only call the keyword unexpected. scikit-learn allows no **keywords."""

    @functools.wraps(initialise)
    def checked(*arguments: Any, **keywords: Any) -> None:
        if refused := keywords.keys() & REFUSED.keys():
            raise InputError(f"SearchCV takes no {min(refused)}=: {REFUSED[min(refused)]}.")
        initialise(*arguments, **keywords)

    return cast(Initialiser, checked)


def _covering_the_grid(settings: Settings) -> Settings:
    """A run that another searcher began keeps it. Trials of other spaces must leave the budget room for this grid."""
    record = Record.read(settings.output_dir) if settings.output_dir and has_run(settings.output_dir) else None
    budget = settings.trials + (0 if not record else len(record.points) if settings.revise else record.revised_at)
    if record and record.header["searcher"] != "grid":
        return dataclasses.replace(settings, budget=budget)
    return dataclasses.replace(settings, searcher="grid", earlier=[], noisy=False, budget=budget)  # type: ignore[arg-type]


def _rows_of(study: Study, space: EstimatorSpace) -> list[Row]:
    return [
        Row(space.candidate(study.searcher.trials[point.number].params), fits_in(point.last.get("metrics", {})))
        for point in study.record.finished
        if not point.outside  # scikit-learn takes the best row for the winner
    ]


class SearchCV(BaseSearchCV):
    """Searches for an estimator's parameters with the best cross-validated score.

    It has the methods and attributes of GridSearchCV. A grid that the budget covers is run exactly as GridSearchCV runs
    it.

    Args:
        estimator: A scikit-learn estimator or pipeline.
        space: A dict of our parameters, lists and SciPy distributions, or a list of such dicts. Boosted trees and
            forests have a ready-made one.
        budget: How many candidates to try. By default it is 50.
        searcher: The name of the method that chooses the points.
        constraints: Conditions on the parameters that no candidate breaks, such as "C * gamma <= 10".
        random_state: The searcher's seed.
        param_grid: The space, under GridSearchCV's name. By default the whole grid is then tried.
        param_distributions: The space, under RandomizedSearchCV's name. By default 10 candidates are then tried.
        n_iter: Another name for `budget`.
        scoring: The score to maximise. Of several, the one that `refit` names counts, or else the first.
        n_jobs: How many fits run side by side. With at least twice as many jobs as folds, several candidates run at
            once.
        refit: Whether the best candidate is fitted to all the data, or the name of the score that chooses it.
        cv: The number of folds, or a splitter. All candidates get the same folds.
        verbose: How much is printed.
        pre_dispatch: How many fits joblib starts ahead.
        error_score: The score that a failed fit has in `cv_results_`.
        return_train_score: Whether `cv_results_` has the scores on the training folds too.
        noisy: Whether the same candidate can give different scores.
        scheduler: With "auto", a candidate that is behind after a few folds is paused.
        warm_start: Earlier results of the same problem, as in `minimize`.
        related: Earlier searches on other data or another model, as in `minimize`.
        time_budget: The seconds after which no new candidate starts.
        target: A score that is good enough to end the search.
        patience: After how many candidates in a row without a gain the search ends.
        give_up_after: How many candidates may fail before the first one succeeds.
        callbacks: Functions that get each finished trial, and end the search by returning True.
        name: The name of the search, in its reports and in W&B.
        output_dir: The run's folder, from which the same `fit` goes on.
        retry_failed: Whether a resume fits the failed candidates again.
        revise: Whether a resume may change the space and the constraints.
        sync: Whether each result is on the disk before the search goes on.
        tracker: "wandb" logs the run to Weights & Biases.
        progress: Whether a progress bar is shown.

    Example:
        ```python
        import thalweg as tw
        from sklearn.datasets import load_iris
        from sklearn.svm import SVC

        search = tw.SearchCV(SVC(), {"C": tw.Float(0.01, 100, log=True)}, budget=8)
        print(search.fit(*load_iris(return_X_y=True)).best_params_)
        ```
    """

    @_refusing_keys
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
        noisy: bool = False,
        scheduler: str | Mapping[str, Any] | None = None,
        warm_start: Any = None,
        related: Any = None,
        time_budget: float | None = None,
        target: float | None = None,
        patience: int | None = None,
        give_up_after: int | None = None,
        callbacks: Sequence[Callable[[Trial], Any]] = (),
        name: str | None = None,
        output_dir: str | os.PathLike[str] | None = None,
        retry_failed: bool = False,
        revise: bool = False,
        sync: bool = True,
        tracker: str | Mapping[str, Any] | None = None,
        progress: bool = False,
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
        self.noisy = noisy
        self.scheduler = scheduler
        self.warm_start = warm_start
        self.related = related
        self.time_budget = time_budget
        self.target = target
        self.patience = patience
        self.give_up_after = give_up_after
        self.callbacks = callbacks
        self.name = name
        self.output_dir = output_dir
        self.retry_failed = retry_failed
        self.revise = revise
        self.sync = sync
        self.tracker = tracker
        self.progress = progress

    def fit(self, X: Any, y: Any = None, **params: Any) -> SearchCV:
        given = self.cv  # type: ignore[has-type]
        # A generator would give its folds only once.
        self.cv = list(given) if isinstance(given, Iterator) else given
        self._fit_arguments, cv = (X, y, params), self.cv
        if self.scheduler not in (None, "none"):
            self.cv = OneFold(cv, is_classifier(self.estimator))
            self.cv.all.split(X, y, **{key: params[key] for key in params.keys() & {"groups"}})
        try:
            super().fit(X, y, **params)
            if isinstance(self.cv, OneFold):
                self.n_splits_ = len(self.cv.all.splits)
        finally:
            self.cv = given
            del self._fit_arguments
        return self

    def _run_search(self, evaluate_candidates: Callable[..., Any], *, callback_ctx: Any = None) -> None:
        seed = self._seed()
        keyword = self._keyword_of_space()
        given_space = getattr(self, keyword)
        space = EstimatorSpace(self._ready_made_space() if given_space is None else given_space, seed)
        for parameters in space.alternatives:
            self._check_names(parameters)
        grid = None if (lists := space.grid()) is None else ParameterGrid(lists)
        size = sum(math.prod(map(len, entries.values())) for entries in lists or ())
        budget = self._budget(size if keyword == "param_grid" and size else BUDGETS[keyword])
        given = {key: getattr(self, key) for key in KEYS.keys() - REFUSED.keys()}
        constraints = space.constraints(self.constraints)
        is_journalled = bool(self.output_dir or self.tracker)
        parameters = space.named_for_a_journal() if is_journalled else space.parameters
        settings = Settings.of(Space(parameters), given, budget=budget, seed=seed, mode="max", constraints=constraints)
        settings.name = settings.name or type(self.estimator).__name__
        splits = FixedSplits(getattr(self, "_checked_cv_orig", self.cv), is_classifier(self.estimator))
        if self._folds:
            splits, settings.max_epochs = self._folds.all, len(self._folds.all.splits)
        evaluations = Evaluations(evaluate_candidates, splits, self.error_score)
        is_covered = grid is not None and size <= budget and not constraints
        notes = prepare(settings)
        say_what_matched(take_in_related(settings))
        if is_covered and not (is_journalled or self._may_end_early or self.progress or self._folds):
            self._evaluate(evaluations, list(grid or ()), callback_ctx, "search")
        else:
            settings = _covering_the_grid(settings) if is_covered else settings
            for note in notes:
                warnings.warn(note, stacklevel=2)
            self._search(settings, space, evaluations, callback_ctx)
        evaluations.publish(super()._format_results)

    @property
    def _folds(self) -> OneFold | None:
        """During a fit with a scheduler."""
        return self.cv if isinstance(self.cv, OneFold) else None

    def _ready_made_space(self) -> Mapping[str, Any]:
        if (space := ready_made_space(self.estimator)) is None:
            raise InputError(
                f"SearchCV has no ready-made space for {type(self.estimator).__name__}, so it needs one of space, "
                "param_grid and param_distributions."
            )
        return space

    @property
    def _may_end_early(self) -> bool:
        return any(
            limit is not None for limit in (self.time_budget, self.target, self.patience, self.give_up_after)
        ) or bool(self.callbacks)

    def _search(self, settings: Settings, space: EstimatorSpace, evaluations: Evaluations, parent: Any) -> None:
        batch = max(effective_n_jobs(self.n_jobs) // getattr(self, "n_splits_", 5), 1)
        with (
            Interruption().watching(as_guest=True) as interruption,
            assemble(settings, self._details(settings, space.labelled), workers=batch) as study,
            _task(
                parent, self, task_name="search", max_subtasks=None if self._folds else -(-settings.trials // batch)
            ) as task,
        ):
            earlier = _rows_of(study, space)

            def evaluate(points: list[Params]) -> list[Row]:
                return self._evaluate(evaluations, list(map(space.candidate, points)), task, "batch")

            kind = functools.partial(FoldByFoldBackend, study, self._folds) if self._folds else CrossValidationBackend
            backend = functools.partial(kind, evaluate, self._mean_score, batch, interruption)
            run_from_python(study, backend, interruption, bool(self.progress))
        if was_interrupted(study, interruption):
            raise KeyboardInterrupt
        if study.trouble or (study.reason == "time" and not study.record.finished):
            raise InputError(study.trouble or "time_budget ran out before the first candidate. Raise it.")
        if self._folds or study.record.requests:  # results were replaced or struck out meanwhile
            evaluations.rows, earlier = [], _rows_of(study, space)
        evaluations.add_earlier(earlier, self._folds)

    def _details(self, settings: Settings, choices: object) -> Details:
        """All that the scores depend on, so that a folder is never resumed for other data or another estimator."""
        if not (self.output_dir or self.tracker):
            return {}
        cv = self._folds.cv if self._folds else self.cv
        shuffles_anew = getattr(cv, "shuffle", True) and as_whole(getattr(cv, "random_state", 0)) is None
        if shuffles_anew and settings.output_dir and has_run(settings.output_dir):
            raise InputError(
                f"{settings.output_dir} cannot be resumed, since cv= makes other folds each time. "
                "Give cv a whole number as its random_state, and choose another output_dir."
            )
        parts = {"estimator": clone(self.estimator).get_params(), "scoring": self.scoring, "choices": choices}
        digests = {key: digest_of(part, with_containers=True) for key, part in parts.items()}
        digests["cv"] = joblib.hash(cv if isinstance(cv, list) else label_of(cv))
        ranked_by = self.refit if isinstance(self.refit, str) else None
        others = {"data": joblib.hash(self._fit_arguments), "refit": ranked_by, "train": bool(self.return_train_score)}
        return {"trainable": {"_target_": type(self.estimator).__name__, **digests, **others}}

    def _evaluate(self, evaluations: Evaluations, candidates: list[Params], parent: Any, name: str) -> list[Row]:
        fits = len(candidates) * self.n_splits_
        with _task(parent, self, task_name=name, max_subtasks=fits, sequential_subtasks=False) as task:
            return evaluations.run(candidates, self._folds, callback_ctx=task)

    def _format_results(self, candidates: Any, n_splits: int, out: list[Fit], more_results: Any = None) -> Any:
        """scikit-learn would tabulate all fits after each batch. `Evaluations.publish` does so once, at the end."""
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
        if len(given) > 1:
            found = " and ".join(given)
            raise InputError(f"SearchCV needs one of space, param_grid and param_distributions, but has {found}.")
        return given[0] if given else "space"

    def _budget(self, default: int) -> int:
        given = {name: value for name in ("budget", "n_iter") if (value := getattr(self, name)) is not None}
        budgets: set[int] = {checks.whole(1)(name, value) for name, value in given.items()}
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
            except ValueError, AttributeError:
                raise unknown("parameter of the estimator:", name, settable) from None
