"""The rows of a study's W&B run.

They follow from the journal and from the epochs that were sent while their trials ran. Both only add rows at the end.
So the number of rows that W&B holds says which ones it lacks, whatever was killed or failed in between.
"""

import copy
import itertools
from collections import Counter, deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from thalweg.experiments.reports.wandb.live_epochs import LiveEpoch
from thalweg.experiments.runs.events import Header, Step
from thalweg.experiments.runs.record import Point, Record
from thalweg.trainables.job import JobKey, metric_in

# Of trials that take no time, about this many are logged besides the improvements.
MAX_QUICK_ROWS = 2000
MOST_CURVES = 1000  # each is a key of the run, and W&B slows down with many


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
        self.events = 0  # that it has taken in
        self.live: deque[LiveEpoch] = deque()  # each becomes a row once as many events as it names are in
        self._epochs_sent: dict[JobKey, int] = {}
        self._reports_sent: dict[JobKey, int] = {}  # of a paused training

    def is_news(self, key: JobKey, epoch: int) -> bool:
        trial, repeat = key
        is_running = trial < len(self.points) and repeat < self.repeats and repeat not in self.points[trial].results
        return is_running and epoch > self._epochs_sent.get(key, 0)

    def take_live(self) -> None:
        while self.live and self.live[0].events <= self.events:
            _, trial, repeat, epoch, report = self.live.popleft()
            if epoch > self._epochs_sent.get((trial, repeat), 0):
                self._add_report((trial, repeat), epoch, report, is_shown=True)

    def _add_report(self, key: JobKey, epoch: int, report: Mapping[str, float], is_shown: bool) -> None:
        self._training_steps += 1
        values = {**report, "step": self._training_steps, "epoch": epoch, "trial": key[0]}
        row = {f"training/{name}": value for name, value in values.items()}
        if name := metric_in(report, self.goal):
            self._epochs_sent[key] = epoch
            row |= {f"curves/trial_{key[0]}": report[name]} if key[0] < MOST_CURVES and not key[1] else {}
        if is_shown:
            self.rows.append(Row(row))

    def _add_reports(self, key: JobKey, curve: Sequence[Mapping[str, float]], is_shown: bool) -> None:
        """Those that were not sent while the trial ran, or at an earlier pause."""
        epochs = 0
        for place, report in enumerate(curve):
            is_epoch = metric_in(report, self.goal) is not None
            if (epochs >= self._epochs_sent.get(key, 0)) if is_epoch else (place >= self._reports_sent.get(key, 0)):
                self._add_report(key, epochs + 1, report, is_shown)
            epochs += is_epoch
        self._reports_sent[key] = len(curve)

    def _forget_reports(self, event: Step) -> None:
        """Of the trials that are trained again from their start."""
        again = event["trials"] if event["type"] == "retry" else []
        if event["type"] == "steer" and event["action"] == "retry" and "refused" not in event:
            again = [event["trial"]]
        for key in itertools.product(again, range(self.repeats)):
            self._epochs_sent.pop(key, None)
            self._reports_sent.pop(key, None)

    def apply(self, event: Step) -> Point | None:
        self.take_live()
        self.events += 1
        self._forget_reports(event)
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
        for repeat, result in point.results.items():
            self._add_reports((point.number, repeat), result.get("curve", []), shown)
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
