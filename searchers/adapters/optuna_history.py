"""Rebuilds a searcher from an Optuna study's trials. All state is in the storage, so any process can continue."""

from __future__ import annotations

import copy
import json
import math
import zlib
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypedDict

import numpy as np

from thalweg.searchers.adapters.optuna_space import StudySpace
from thalweg.searchers.base import Searcher
from thalweg.searchers.history import LARGEST, Trial, key_of
from thalweg.searchers.space.mapping import scatter_of

if TYPE_CHECKING:
    from optuna.trial import FrozenTrial

PLAN = "thalweg:plan"
MAX_STATES_TRIED = 64


class Plan(TypedDict):
    """The searcher's suggestion for a trial and its state afterwards. Stored in the trial's system attributes."""

    params: dict[str, Any]
    shifting: list[str]  # the parameters that are stored as fractions of their ranges
    notes: dict[str, Any]
    state: dict[str, Any]
    after: int | None  # the trial whose state this one was derived from
    # A state refers to history rows by index, so it is valid only for a history that starts with the same rows and
    # results. These fields identify that prefix.
    rows: int
    results: int
    digest: int


def plan_of(trial: FrozenTrial) -> Plan | None:
    return trial.system_attrs.get(PLAN)


def planned_for(trial: FrozenTrial) -> dict[str, Any]:
    plan = plan_of(trial)
    return plan["params"] if plan else {}


def _constraints_of(trial: FrozenTrial) -> dict[str, float]:
    """The trial's constraint values: those from a `constraints_func`, and those that it set by name."""
    attributes = trial.system_attrs
    listed = {f"{k:04}": value for k, value in enumerate(attributes.get("constraints") or ())}
    return listed | {key: value for key, value in attributes.items() if key.startswith("constraints:")}


def _limits_of(trial: FrozenTrial, names: Sequence[str]) -> list[float]:
    """Optuna counts a constraint that a trial did not set as met."""
    given = _constraints_of(trial)
    return [min(max(given.get(name, 0.0), -LARGEST), LARGEST) for name in names]


class Replay:
    """Replays all trials into a new `searcher`: rows in trial-number order, and results in completion order."""

    def __init__(self, searcher: Searcher, space: StudySpace, trials: Sequence[FrozenTrial]) -> None:
        self.searcher, self._space = searcher, space
        points = {trial.number: self.point_of(trial) for trial in trials}
        self._rows = [trial for trial in trials if points[trial.number] is not None]
        finished = [trial for trial in self._rows if trial.state.is_finished()]
        self._results = sorted(finished, key=lambda trial: trial.datetime_complete or 0)
        kind: list[object] = [type(searcher).__name__, searcher.space.describe(), sorted(space.shifting)]
        names = sorted({name for trial in trials if trial.state.is_finished() for name in _constraints_of(trial)})
        if taught := self._teach_outside([trial for trial in trials if points[trial.number] is None], names):
            kind.append(taught)
        self._kind = zlib.crc32(json.dumps(kind).encode())
        self._after = self._restore_state()

        notes = self._notes_behind(self._after)
        restored = {}
        for trial in self._rows:
            # A trial that did not lead to the restored state is treated like one that the user enqueued.
            own_notes = notes.get(trial.number, {"step": "start"})
            restored[trial.number] = searcher.restore(points[trial.number] or {}, own_notes)
        for trial in self._results:
            self._tell(restored[trial.number], trial, names)
        searcher.workers = max(searcher.workers, len(searcher.history.pending) + 1)

    def _teach_outside(self, trials: Sequence[FrozenTrial], constraint_names: Sequence[str]) -> list[int]:
        """Results from before an edit count as uncertain ones at the nearest points. Gives those trials' numbers."""
        sign = self.searcher.objectives.signs[0]
        chosen: dict[object, tuple[FrozenTrial, dict[str, Any]]] = {}
        complete = [trial for trial in trials if trial.state.name == "COMPLETE" and np.isfinite(trial.values).all()]
        for trial in sorted(complete, key=lambda trial: sign * trial.values[0]):
            if (nearest := self._space.nearest_to(trial)) is not None:
                chosen.setdefault(key_of(self.searcher.space.encode(nearest)), (trial, nearest))
        spread = scatter_of([trial.values[0] for trial, _ in chosen.values()])
        for trial, nearest in chosen.values():
            value = trial.values if self.searcher.objectives.several else trial.values[0]
            self.searcher.add_approximate(nearest, value, _limits_of(trial, constraint_names) or None, spread)
        return [trial.number for trial, _ in chosen.values()]

    def point_of(self, trial: FrozenTrial) -> dict[str, Any] | None:
        return self._space.point_of(trial, planned_for(trial))

    def _digest(self, rows: Sequence[int], results: int) -> int:
        told = [trial.number for trial in self._results[:results]]
        return zlib.crc32(repr((list(rows), told)).encode(), self._kind)

    def _restore_state(self) -> int | None:
        """Restores the latest searcher state that is valid for this history, and returns its trial's number."""
        numbers = [trial.number for trial in self._rows]
        for trial in self._rows[: -MAX_STATES_TRIED - 1 : -1]:
            plan = plan_of(trial)
            if plan and plan["digest"] == self._digest(numbers[: plan["rows"]], plan["results"]):
                self.searcher.state.update(copy.deepcopy(plan["state"]))
                return trial.number
        return None

    def _notes_behind(self, number: int | None) -> dict[int, dict[str, Any]]:
        """The notes of the trials that led to the state of trial `number`."""
        plans = {trial.number: plan_of(trial) for trial in self._rows}
        notes: dict[int, dict[str, Any]] = {}
        while number is not None and number not in notes and (plan := plans.get(number)):
            notes[number], number = plan["notes"], plan["after"]
        return notes

    def _tell(self, ours: Trial, trial: FrozenTrial, constraint_names: Sequence[str]) -> None:
        searcher, given = self.searcher, _constraints_of(trial)
        seconds = trial.duration.total_seconds() if trial.duration else None
        constraints = _limits_of(trial, constraint_names)
        if trial.state.name == "COMPLETE":
            value = trial.values if searcher.objectives.several else trial.values[0]
            searcher.tell(ours, value, constraints, seconds=seconds)
        elif trial.state.name == "PRUNED" and trial.last_step is not None and not searcher.objectives.several:
            value = trial.intermediate_values[trial.last_step]
            searcher.tell(ours, value, constraints if given else None, stopped=True, seconds=seconds)
        else:
            searcher.tell(ours, math.nan, seconds=seconds)

    def plan_for(self, number: int, proposed: Trial) -> Plan:
        rows = [*(trial.number for trial in self._rows), number]
        return Plan(
            params=self.searcher.space.stored(proposed.params),
            shifting=sorted(self._space.shifting),
            notes=proposed.notes,
            state=self.searcher.state,
            after=self._after,
            rows=len(rows),
            results=len(self._results),
            digest=self._digest(rows, len(self._results)),
        )
