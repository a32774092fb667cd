"""Infers the search space of an Optuna study from the parameters that its trials have suggested so far.

A parameter is *shifting* if its range keeps changing, as when one parameter bounds another. It is searched as a
fraction of the range in each trial. Every other parameter uses its most recent range. One that trials no longer
suggest is dropped.
"""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from thalweg.errors import InputError
from thalweg.searchers.space import Params, Space
from thalweg.searchers.space.foreign import as_parameter
from thalweg.searchers.space.mapping import mapped
from thalweg.searchers.space.parameters import OUTSIDE, Choice, Float, Range

if TYPE_CHECKING:
    from optuna.trial import FrozenTrial

# A range is shifting, and not edited by hand, once it has so often changed again within so few trials.
QUICK_CHANGES, QUICK = 3, 2
DROPPED_AFTER = 3  # whole trials without a parameter, even if a condition seems to explain them
MAX_BRANCHES = 64  # the most values that the parent of a conditional parameter may have


def parameter_of(distribution: Any) -> Range | Choice:
    try:
        parameter = as_parameter(distribution)
    except InputError:  # more values than a Range tells apart, as for a seed
        return Float(distribution.low, distribution.high, log=distribution.log)
    assert isinstance(parameter, (Range, Choice))
    return parameter


def value_at(distribution: Any, share: float) -> Any:
    """The value that lies this share of the way through a distribution."""
    return _on_grid(distribution, parameter_of(distribution).from_unit(share))


def value_for(distribution: Any, stored: Any) -> Any:
    """The distribution's own value for one that was stored as JSON, or else OUTSIDE."""
    value = parameter_of(distribution).recognised(stored)
    return value if value is OUTSIDE else _on_grid(distribution, value)


def _on_grid(distribution: Any, value: Any) -> Any:
    """Rounds `value` to the distribution's step. Only values of a very fine grid need this."""
    step = getattr(distribution, "step", None)
    if step is None or (isinstance(value, type(step)) and distribution._contains(value)):
        return value
    return min(distribution.low + round((value - distribution.low) / step) * step, distribution.high)


def _asked_for_all(trial: FrozenTrial) -> bool:
    """Whether the trial ran far enough that a missing parameter must be inactive."""
    return trial.state.name == "COMPLETE" or (trial.state.name == "PRUNED" and bool(trial.intermediate_values))


class StudySpace:
    """`space` is None until a trial has suggested a parameter. With `branches`, conditions are inferred too."""

    def __init__(self, trials: Sequence[FrozenTrial], branches: bool) -> None:
        users: dict[str, list[FrozenTrial]] = {}
        for trial in trials:
            for name in trial.params:
                users.setdefault(name, []).append(trial)
        self._users = users
        self.shifting = {name for name in users if self._is_shifting(name)}
        self._parameters: dict[str, Range | Choice] = {
            name: Float(0, 1) if name in self.shifting else parameter_of(users[name][-1].distributions[name])
            for name in users
        }
        whole = [trial for trial in trials if _asked_for_all(trial)] if branches else []
        self._conditions = {name: when for name in users if (when := self._condition(name, whole))}
        self._drop_unused([trial for trial in trials if _asked_for_all(trial)])
        conditional = {
            name: dataclasses.replace(self._parameters[name], when=w) for name, w in self._conditions.items()
        }
        self.space = Space(self._parameters | conditional) if self._parameters else None

    def _drop_unused(self, whole: Sequence[FrozenTrial]) -> None:
        """A parameter is dropped if each trial had it up to some point, and none since."""
        self.dropped = set()
        for name, users in self._users.items():
            since = sum(trial.number > users[-1].number for trial in whole)
            had_it = (name in trial.params for trial in whole if users[0].number <= trial.number <= users[-1].number)
            is_steady = all(had_it) and users[0].number <= min((trial.number for trial in whole), default=0)
            if since and is_steady and (name not in self._conditions or since >= DROPPED_AFTER <= len(users)):
                self.dropped.add(name)
        self.shifting -= self.dropped
        self._parameters = {name: each for name, each in self._parameters.items() if name not in self.dropped}
        self._conditions = {
            name: when for name, when in self._conditions.items() if self.dropped.isdisjoint({name, *when})
        }

    def nearest_to(self, trial: FrozenTrial) -> Params | None:
        """For a trial outside the space, the point that its result says something about, as in a revised run."""
        assert self.space is not None
        shares = {name: self._coordinate(name, trial, None) for name in self.shifting & trial.params.keys()}
        return mapped(trial.params | shares, self._users, self.space).nearest

    def _is_shifting(self, name: str) -> bool:
        distributions: list[Any] = [trial.distributions[name] for trial in self._users[name]]
        if any(hasattr(one, "choices") for one in distributions):
            return False
        ranges = ((one.low, one.high, one.step) for one in distributions)
        lengths = [len(list(run)) for _, run in itertools.groupby(ranges)]
        comes_first = all(next(iter(trial.params)) == name for trial in self._users[name])  # so no other can bound it
        return not comes_first and sum(length <= QUICK for length in lengths[:-1]) >= QUICK_CHANGES

    def _condition(self, name: str, whole: Sequence[FrozenTrial]) -> dict[str, list[Any]] | None:
        """Finds a parent that separates the trials with `name` from those without. Unseen values count as active."""
        without = [trial for trial in whole if name not in trial.params]
        if not without:
            return None
        users = self._users[name]
        # A parent appears in more trials than its child, so the conditions cannot form a cycle.
        parents = [
            parent
            for parent, parameter in self._parameters.items()
            if 1 < parameter.levels <= MAX_BRANCHES and len(self._users[parent]) > len(users)
        ]
        for parent in sorted(parents, key=lambda parent: (len(self._users[parent]), self._parameters[parent].levels)):
            if all(parent in trial.params for trial in users):
                inactive = self._places(parent, [trial for trial in without if parent in trial.params])
                if inactive and inactive.isdisjoint(self._places(parent, users)):
                    parameter = self._parameters[parent]
                    values = [parameter.level(k) for k in range(parameter.levels)]
                    if activating := [value for value in values if parameter.to_unit(value) not in inactive]:
                        return {parent: activating}
        return None

    def _places(self, name: str, trials: Sequence[FrozenTrial]) -> set[float]:
        parameter = self._parameters[name]
        return {parameter.to_unit(trial.params[name]) for trial in trials if _spans(parameter, trial.params[name])}

    def point_of(self, trial: FrozenTrial, planned: Mapping[str, Any]) -> Params | None:
        """The trial's parameters, with missing ones taken from `planned`. None if the point is outside the space."""
        if not self.dropped.isdisjoint(trial.params):
            return None
        point = {}
        settled = _asked_for_all(trial)
        for name, parameter in self._parameters.items():
            if name in trial.params:
                point[name] = self._coordinate(name, trial, planned.get(name))
                if not _spans(parameter, point[name]):
                    return None
            elif name in planned and not (settled and name in self._conditions) and _spans(parameter, planned[name]):
                point[name] = planned[name]
        return point or None

    def _coordinate(self, name: str, trial: FrozenTrial, planned: Any) -> Any:
        value = trial.params[name]
        if name not in self.shifting:
            return value
        parameter = parameter_of(trial.distributions[name])
        # Many fractions map to the same step, and the searcher must get back the exact one that it suggested.
        is_as_planned = isinstance(planned, float) and 0 <= planned <= 1 and parameter.from_unit(planned) == value
        return planned if is_as_planned else parameter.to_unit(value)


def _spans(parameter: Range | Choice, value: Any) -> bool:
    """Trials that were added from another study may have had any distribution under the same name."""
    if isinstance(parameter, Choice):
        return value in parameter.values or parameter.level_of(value) is not None
    return isinstance(value, (int, float)) and parameter.low <= value <= parameter.high
