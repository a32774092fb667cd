"""Any of our searchers as a Ray Tune `Searcher`."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ray import cloudpickle
from ray.tune.search import Searcher as RaySearcher

import thalweg
from thalweg.errors import InputError
from thalweg.searchers.adapters.tune_space import TuneSpace
from thalweg.searchers.base import Searcher
from thalweg.searchers.history import Trial
from thalweg.searchers.models.related import RelatedRun
from thalweg.searchers.objectives import paired
from thalweg.searchers.registry import DEFAULT_BUDGET, create, searcher_class
from thalweg.searchers.stopping.base import Scheduler, Suggestion, plan_in_notes
from thalweg.searchers.stopping.names import create_scheduler
from thalweg.values import as_number
from thalweg.verdict import Verdict


class TuneSearcher(RaySearcher):
    """A `search_alg` for `tune.Tuner`.

    Args:
        searcher: The name of the method that chooses the points.
        space: Tune's domains or our parameters. By default it is the Tuner's `param_space`.
        metric: The reported number that counts. Give a list of several here, and leave it out of `TuneConfig`.
        mode: "min" or "max", or a list with one for each metric.
        points_to_evaluate: Points that are tried first.
        evaluated_rewards: The results of the first of those, which are then not run again.
        constraint_metrics: The names of reported metrics that must be at most 0.
        related: Earlier searches on other data or another model, as in `minimize`.
        **options: Keywords of `create`, such as `noisy` or a method's own options.

    Example:
        ```python
        tuning = tune.TuneConfig(search_alg=tw.TuneSearcher(), metric="loss", mode="min", num_samples=20)
        tune.Tuner(train, param_space=space, tune_config=tuning).fit()
        ```
    """

    def __init__(
        self,
        searcher: str | type[Searcher] = "auto",
        space: Mapping[str, Any] | None = None,
        metric: str | Sequence[str] | None = None,
        mode: str | Sequence[str] | None = None,
        *,
        points_to_evaluate: Sequence[Mapping[str, Any]] | None = None,
        evaluated_rewards: Sequence[Any] | None = None,
        constraint_metrics: Sequence[str] = (),
        related: Any = None,
        **options: Any,
    ) -> None:
        super().__init__()
        self._metric: Any
        self._mode: Any
        self._metric, self._mode = paired(metric, mode) if metric and mode else (metric, mode)
        if isinstance(searcher, str):
            searcher_class(searcher)
        points, rewards = list(points_to_evaluate or ()), list(evaluated_rewards or ())
        if len(rewards) > len(points):
            raise InputError(f"There are {len(rewards)} evaluated_rewards for {len(points)} points_to_evaluate.")
        # Tune treats anything with an attribute called `searcher` as a wrapper.
        self._kind, self._options, self._constraint_metrics = searcher, options, list(constraint_metrics)
        self._related_sources = related
        self._related: list[RelatedRun] = []
        self._tune_space = TuneSpace(space) if space else None
        self._guesses = points[len(rewards) :]
        self._earlier: list[tuple[Mapping[str, Any], float | None]] = list(zip(points, rewards, strict=False))
        self._planned = DEFAULT_BUDGET
        self._method: Searcher | None = None
        self._trials: dict[str, Trial] = {}
        self._reported: dict[str, int] = {}  # each running trial's latest iteration
        self._longest = 0
        self._stopping: dict[str, Any] = {"name": "none"}  # the arguments of `create_scheduler`
        self._scheduler: Scheduler | None = None
        self._curves: dict[int, list[float]] = {}  # by trial number
        self._stopped: set[str] = set()  # by our scheduler
        self._paused: set[int] = set()  # the numbers of those that it may come back to
        self._suggestions: dict[int, Suggestion] = {}

    @property
    def has_begun(self) -> bool:
        return self._method is not None

    def stop_by(self, name: str | type[Scheduler], max_epochs: int | None, **options: Any) -> None:
        """For `TuneScheduler`. Its state is kept here, since Tune saves a searcher's and not a scheduler's."""
        if self.has_begun:
            raise InputError("This TuneSearcher has begun its search. Give the TuneScheduler a new one.")
        self._stopping = {"name": name, "max_epochs": max_epochs, **options}

    def goes_on(self, trial_id: str, result: Mapping[str, Any]) -> bool:
        """For `TuneScheduler`: whether the trial that reported `result` gets another epoch."""
        if (trial := self._trials.get(trial_id)) is None or self._scheduler is None:
            return True
        curve = self._curve_with(trial, result)
        if len(curve) >= (self._scheduler.max_epochs or math.inf):
            self._stopped.discard(trial_id)  # it got there before Tune could end it
            return False
        verdict = Verdict.CONTINUE if result.get("done") else self._scheduler.verdict_on(trial, curve)
        if verdict is not Verdict.CONTINUE:
            self._stopped.add(trial_id)
        if verdict is Verdict.PAUSE:
            self._paused.add(trial.number)
        return trial_id not in self._stopped

    def _curve_with(self, trial: Trial, result: Mapping[str, Any]) -> list[float]:
        """Tune repeats a trial's last result, and all since its checkpoint if it is retried."""
        curve = self._curves.setdefault(trial.number, [])
        if epoch := result.get("training_iteration"):
            value = as_number(result.get(self._metric or "_metric"))
            curve.extend([math.nan] * (epoch - len(curve)))
            curve[epoch - 1 :] = [math.nan if value is None else self._built().sign * value]
        return curve

    def set_search_properties(self, metric: str | None, mode: str | None, config: dict[str, Any], **spec: Any) -> bool:
        self._metric, self._mode = self._metric or metric, self._mode or mode
        if self._mode:
            self._metric, self._mode = paired(self._metric, self._mode)
        if 0 < (spec.get("num_samples") or 0) < 10**9:
            self._planned = spec["num_samples"]
        if (given := TuneSpace(config or {})).parameters:
            if self._tune_space is not None and self._tune_space.parameters.keys() != given.parameters.keys():
                return False
            self._tune_space = given
        return True

    @property
    def _space(self) -> TuneSpace:
        if self._tune_space is None:
            raise InputError("TuneSearcher has no space. Give the Tuner a param_space with Tune domains in it.")
        return self._tune_space

    def _built(self) -> Searcher:
        if self._method is None:
            if self._mode is None or (isinstance(self._mode, list) and self._metric is None):
                raise InputError("TuneSearcher needs metric= and mode=, given to it or to TuneConfig.")
            options = {"budget": self._planned, "measured": bool(self._constraint_metrics), **self._options}
            self._method = method = create(self._kind, self._space.parameters, mode=self._mode, **options)
            if self._related_sources is not None:  # read once, so that a restored Tuner needs none of them
                self._related = thalweg.related_runs(self._related_sources, method.space, self._metric, self._mode)
                self._related_sources = None
            method.relate(self._related)
            stopping = dict(self._stopping)
            self._scheduler = create_scheduler(stopping.pop("name"), method, **stopping)
            for config, value in self._earlier:
                method.add(self._space.params_of(config), value)
            for config in self._guesses:
                method.enqueue(self._space.params_of(config))
        return self._method

    def suggest(self, trial_id: str) -> Any:
        method = self._built()
        if len(method.trials) >= method.budget and "budget" not in self._options:
            method.budget += self._planned  # Tune decides when to stop
        assert self._scheduler is not None
        if (suggestion := self._scheduler.next_suggestion()) is None:
            return RaySearcher.FINISHED
        self._trials[trial_id] = trial = suggestion.trial
        self._suggestions[trial.number] = suggestion
        self._paused -= {trial.number, suggestion.start_from}
        return self._space.config_of(method.space.own_copy(trial.params))

    def on_trial_result(self, trial_id: str, result: dict[str, Any]) -> None:
        self._reported[trial_id] = result.get("training_iteration", 0)
        self._longest = max(self._longest, self._reported[trial_id])

    def on_trial_complete(self, trial_id: str, result: dict[str, Any] | None = None, error: bool = False) -> None:
        if (trial := self._trials.pop(trial_id, None)) is None:  # a retried or restarted trial
            return
        result = {} if error else result or {}
        limits = [result.get(name, math.nan) for name in self._constraint_metrics]
        # A result that a scheduler stopped looks like any other, but for never having passed `on_trial_result`.
        epochs = result.get("training_iteration", self._longest)
        stopped = self._reported.pop(trial_id, 0) < epochs < self._longest
        if scheduled := self._stopping["name"] != "none":
            stopped = trial_id in self._stopped
            self._stopped.discard(trial_id)
        seconds = result.get("time_total_s")
        if isinstance(self._metric, list):
            values = [None if stopped else result.get(name) for name in self._metric]  # a cut trial has no result
            self._built().tell(trial, values, limits, seconds=seconds)
            return
        value = result.get(self._metric or "_metric")
        # A stopped trial has not come to its end, where constraints are measured.
        measured = () if scheduled and stopped else limits
        tell = self._built().tell if trial.status == "pending" else self._built().correct  # it had been paused
        tell(trial, value, measured, stopped=stopped, seconds=seconds)
        if scheduled and self._scheduler is not None:
            self._scheduler.record(trial, self._curve_with(trial, result), self._can_go_on(trial))

    def _can_go_on(self, trial: Trial) -> bool:
        return trial.status == "stopped" and trial.number in self._paused

    def add_evaluated_point(
        self,
        parameters: dict[str, Any],
        value: float,
        error: bool = False,
        pruned: bool = False,
        intermediate_values: list[float] | None = None,
    ) -> None:
        if not pruned:
            self._earlier.append((parameters, None if error else value))
            if self._method is not None:
                self._method.add(self._space.params_of(parameters), self._earlier[-1][1])

    def __getstate__(self) -> dict[str, Any]:
        """A searcher may hold a thread or a generator, so what is kept is what it knows."""
        state, method = dict(vars(self)), self._method
        state["_method"] = method and (method.budget, method.state, method.history.trials, method.history.told)
        state["_scheduler"] = None
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        # What earlier releases did not save keeps its default.
        vars(self).update({**vars(TuneSearcher()), **state}, _method=None)
        if state["_method"] is None:
            return
        budget, memory, trials, told = state["_method"]
        earlier, self._earlier = self._earlier, []
        method = self._built()
        method.budget, self._earlier = budget, earlier
        method.state.update(memory)
        restored = [method.restore(trial.params, trial.notes, earlier=trial.number < 0) for trial in trials]
        self._trials = {trial_id: restored[trial.row] for trial_id, trial in self._trials.items()}
        assert self._scheduler is not None
        if "_suggestions" not in state:
            self._suggestions = {
                trial.number: Suggestion(trial, *plan_in_notes(trial.notes)) for trial in method.trials
            }
        for number, suggestion in self._suggestions.items():
            self._scheduler.remember(dataclasses.replace(suggestion, trial=method.trials[number]))
        for row in told:
            trial = trials[row]
            seconds = getattr(trial, "seconds", None)  # earlier releases kept none
            value = trial.values or None if method.objectives.several else trial.value
            method.tell(trial, value, trial.constraints, stopped=trial.status == "stopped", seconds=seconds)
            if trial.number in self._curves:
                self._scheduler.record(restored[row], self._curves[trial.number], self._can_go_on(trial))

    def save(self, checkpoint_path: str) -> None:
        Path(checkpoint_path).write_bytes(cloudpickle.dumps(self.__getstate__()))

    def restore(self, checkpoint_path: str) -> None:
        self.__setstate__(cloudpickle.loads(Path(checkpoint_path).read_bytes()))
