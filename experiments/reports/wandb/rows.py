"""The rows of a study's W&B run.

They follow from the journal alone, and a longer journal only adds rows at the end. So the number of rows that W&B
holds says which ones it lacks, whatever was killed or failed in between.
"""

from __future__ import annotations

import copy
from collections import Counter, deque
from dataclasses import dataclass, field
from typing import Any

from thalweg.experiments.runs.events import Header, Step
from thalweg.experiments.runs.record import Point, Record

# Of trials that take no time, about this many are logged besides the improvements.
MAX_QUICK_ROWS = 2000


@dataclass
class Row:
    """An epoch, a finished trial, or the tables at the end of a search."""

    values: dict[str, Any] = field(default_factory=dict)
    tables: dict[str, list[Point]] = field(default_factory=dict)
    trial: Point | None = None
    attempt: int = 1  # a trial that is run again ends more than once


class RecordWithRows(Record):
    """A record that adds to `rows` as it takes in events. Whoever sends them takes them out."""

    def __init__(self, header: Header) -> None:
        super().__init__(header)
        self.rows: deque[Row] = deque()
        self._training_steps = 0
        self._attempts: Counter[int] = Counter()

    def apply(self, event: Step) -> Point | None:
        point = super().apply(event)
        if point is not None:
            self._add_trial(point)
        elif event["type"] == "end" and event["reason"] != "interrupted" and self.finished:
            tables = {"trials": self.finished, "front": self.front if self.objectives.several else []}
            self.rows.append(Row(tables={name: list(points) for name, points in tables.items() if points}))
        return point

    def _add_trial(self, point: Point) -> None:
        self._attempts[point.number] += 1
        improves = any(member is point for member in self.front)
        thinned_out = point.seconds < 1e-3 and len(self.endings) % max(self.budget // MAX_QUICK_ROWS, 1)
        shown = improves or not thinned_out
        for result in point.results.values():
            for epoch, measured in enumerate(result.get("curve", []), start=1):
                self._training_steps += 1
                if shown:
                    values = {**measured, "step": self._training_steps, "epoch": epoch, "trial": point.number}
                    self.rows.append(Row({f"training/{name}": value for name, value in values.items()}))
        if shown:
            values = self._trial_values(point) | self._front_values(point, improves)
            self.rows.append(Row(values, trial=copy.copy(point), attempt=self._attempts[point.number]))

    def _trial_values(self, point: Point) -> dict[str, Any]:
        sections: dict[str, dict[Any, Any]] = {
            "params": point.params,
            "metrics": point.last.get("metrics", {}),
            "constraints": dict(enumerate(point.constraints)),
            "searcher": point.notes,
            "trial_seconds": {
                "evaluation": point.seconds,
                "searcher": point.searcher_seconds,
                "platform": point.overhead,
            },
            "seconds": self.timing.split(),
        }
        row: dict[str, Any] = {"evaluation": len(self.endings), "trial": point.number, "status": point.status}
        row |= {"value": point.value, "best": self.leader.value if self.leader else None}
        row |= {f"{section}/{name}": value for section, values in sections.items() for name, value in values.items()}
        return {key: value for key, value in row.items() if value is not None}

    def _front_values(self, point: Point, on_front: bool) -> dict[str, Any]:
        """With several objectives, a trial's values and the front as it stands after that trial."""
        if len(point.values) < 2:
            return {}
        row: dict[str, Any] = {"front_size": len(self.front), "on_front": on_front}
        for k, (name, mode) in enumerate(zip(self.goal.names, self.objectives.modes, strict=True)):
            row[f"values/{name}"] = point.values[k]
            if self.front:
                row[f"best/{name}"] = (min if mode == "min" else max)(member.values[k] for member in self.front)
        return row
