"""Any of our searchers as an Optuna sampler."""

from __future__ import annotations

import contextlib
import secrets
import threading
import zlib
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

import thalweg
from thalweg.errors import InputError
from thalweg.searchers.adapters.optuna_history import PLAN, Plan, Replay, planned_for
from thalweg.searchers.adapters.optuna_space import StudySpace, parameter_of, value_at, value_for
from thalweg.searchers.base import Searcher, one_thread
from thalweg.searchers.methods.auto import design
from thalweg.searchers.methods.auto.settings import AutoSettings
from thalweg.searchers.models.related import RelatedModels
from thalweg.searchers.registry import DEFAULT_BUDGET, create, searcher_class
from thalweg.searchers.space import Space
from thalweg.searchers.space.parameters import OUTSIDE, Float

if TYPE_CHECKING:
    from optuna.distributions import BaseDistribution
    from optuna.samplers import BaseSampler
    from optuna.study import Study
    from optuna.trial import FrozenTrial, TrialState
else:
    try:
        from optuna.samplers import BaseSampler
    except ImportError:  # `from thalweg import *` must work without it
        BaseSampler = object

# Processes that sample at the same time get the same point. A process retries if a concurrent plan is this close.
TOO_NEAR, MAX_ATTEMPTS = 0.01, 4


def _trials_besides(trial: FrozenTrial, study: Study) -> list[FrozenTrial]:
    """The other trials, read from the storage: under Hyperband, the study shows a sampler only one bracket's."""
    trials = study._storage.get_all_trials(study._study_id, deepcopy=False)
    return [other for other in trials if other.number != trial.number]


class OptunaSampler(BaseSampler):
    """A `sampler` for `optuna.create_study`.

    Args:
        searcher: The name of the method that chooses the points.
        seed: Makes a study that runs one trial at a time repeat exactly. By default it is random.
        constraints_func: Gives a finished trial's constraints, which are met at 0 or below.
        budget: The number of trials that searchers such as `lhs` and `grid` plan for. Optuna decides when to stop.
        related: Earlier searches on other data or another model, as in `minimize`.
        **options: Keywords of `create`, such as `noisy` or a method's own options.

    Example:
        ```python
        import optuna
        import thalweg as tw

        study = optuna.create_study(sampler=tw.OptunaSampler(seed=0))
        study.optimize(lambda trial: trial.suggest_float("x", -1, 1) ** 2, n_trials=10)
        ```
    """

    def __init__(
        self,
        searcher: str | type[Searcher] = "auto",
        *,
        seed: int | None = None,
        constraints_func: Callable[[FrozenTrial], Sequence[float]] | None = None,
        budget: int = DEFAULT_BUDGET,
        related: Any = None,
        **options: Any,
    ) -> None:
        if not hasattr(BaseSampler, "sample_relative"):
            raise InputError("OptunaSampler needs Optuna. Run: pip install optuna")
        if not isinstance(searcher, (str, type)):
            raise InputError(f"searcher must be a name such as 'auto', not {searcher!r:.80}. Give a seed as seed=.")
        if "mode" in options or "constraints" in options:
            raise InputError("Give the study its direction=, and the sampler its constraints as constraints_func=.")
        self._searcher, self._options, self._constraints_func = searcher, options, constraints_func
        self._seed = secrets.randbits(32) if seed is None else seed
        self._budget, self._related = budget, related
        self._related_models: dict[str, RelatedModels] = {}  # for the latest space
        self._lock = threading.Lock()
        self._check(["min"] * len(options.get("worst") or [None]))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_lock"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_related": None, "_related_models": {}} | state, _lock=threading.Lock())

    def _check(self, modes: list[str]) -> None:
        """Creates a throwaway searcher, so that unsupported settings raise before a trial is spent."""
        options: dict[str, Any] = {"measured": self._constraints_func is not None, **self._options}
        create(self._searcher, {"x": Float(0, 1)}, budget=self._budget, seed=self._seed, mode=modes, **options).close()
        self._checked_modes = modes

    def before_trial(self, study: Study, trial: FrozenTrial) -> None:
        if (modes := _modes_of(study)) != self._checked_modes:
            self._check(modes)

    def infer_relative_search_space(self, study: Study, trial: FrozenTrial) -> dict[str, BaseDistribution]:
        """Always empty, since a trial may use other distributions than earlier trials did."""
        return {}

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> dict[str, Any]:
        """Called at a trial's first suggest. Plans all parameters jointly; `sample_independent` returns them later."""
        with self._lock:
            for attempt in range(MAX_ATTEMPTS):
                if self._plan(study, trial, attempt):
                    break
        return {name: self.sample_independent(study, trial, name, one) for name, one in search_space.items()}

    def _plan(self, study: Study, trial: FrozenTrial, attempt: int) -> bool:
        """Stores a plan for `trial` if possible. Returns False if it is too close to a concurrently made plan."""
        others = _trials_besides(trial, study)
        kind = searcher_class(self._searcher) if isinstance(self._searcher, str) else self._searcher
        space = StudySpace(others, branches="conditions" in kind.handles)
        if space.space is None:
            return True
        seed = int(self._rng(trial, f"attempt {attempt}").integers(2**32)) if attempt else self._seed
        with contextlib.closing(self._new_searcher(study, space.space, len(others), seed)) as searcher:
            replay = Replay(searcher, space, others)
            if (proposed := searcher.ask()) is None:  # a finite space is used up
                return True
            plan: Any = replay.plan_for(trial.number, proposed)
        study._storage.set_trial_system_attr(trial._trial_id, PLAN, plan)
        seen = {other.number: planned_for(other) for other in others}
        changed = [other for other in _trials_besides(trial, study) if planned_for(other) != seen.get(other.number, {})]
        concurrent = [space.space.encode(point) for other in changed if (point := replay.point_of(other))]
        return all(np.abs(x - searcher.history.x[proposed.row]).max(initial=0) > TOO_NEAR for x in concurrent)

    def _new_searcher(self, study: Study, space: Space, earlier: int, seed: int) -> Searcher:
        budget = (earlier // self._budget + 1) * self._budget
        searcher = create(self._searcher, space, budget=budget, seed=seed, mode=_modes_of(study), **self._options)
        if self._related is not None:
            if (key := repr(space.describe())) not in self._related_models:
                runs = thalweg.related_runs(self._related, space, mode=_modes_of(study))
                with one_thread():
                    self._related_models = {key: RelatedModels(space, runs)}
            searcher.relate(self._related_models[key])
        return searcher

    def sample_independent(
        self, study: Study, trial: FrozenTrial, param_name: str, param_distribution: BaseDistribution
    ) -> Any:
        plan: Plan | None = study._storage.get_trial_system_attrs(trial._trial_id).get(PLAN)
        if plan and param_name in plan["params"]:
            find = value_at if param_name in plan["shifting"] else value_for
            if (value := find(param_distribution, plan["params"][param_name])) is not OUTSIDE:
                return value
        return self._draw(trial, param_name, param_distribution)

    def _draw(self, trial: FrozenTrial, name: str, distribution: BaseDistribution) -> Any:
        low, high = 0.0, 1.0
        if trial.number == 0 and self._searcher == "auto" and not distribution.single():  # as in auto's first point
            bounds = design.inner_bounds(Space({"x": parameter_of(distribution)}), AutoSettings.first_spread)
            low, high = (bound.item() for bound in bounds)
        return value_at(distribution, self._rng(trial, name).uniform(low, high))

    def _rng(self, trial: FrozenTrial, purpose: str) -> np.random.Generator:
        """Seeded by the trial's number, so threads and processes that share a seed need no reseeding."""
        return np.random.default_rng([self._seed, trial.number, zlib.crc32(purpose.encode(errors="replace"))])

    def after_trial(self, study: Study, trial: FrozenTrial, state: TrialState, values: Sequence[float] | None) -> None:
        if self._constraints_func is not None:
            from optuna.samplers._base import _process_constraints_after_trial  # as all of Optuna's samplers do

            _process_constraints_after_trial(self._constraints_func, study, trial, state)


def _modes_of(study: Study) -> list[str]:
    return ["max" if direction.name == "MAXIMIZE" else "min" for direction in study.directions]
