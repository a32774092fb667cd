"""What all callbacks do: find the search's metric, remember the best evaluation, and hear the verdict."""

import json
import math
import sys
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from thalweg.errors import unknown
from thalweg.trainables import running
from thalweg.trainables.answers import numbers_in
from thalweg.trainables.callbacks.surroundings import callback_with_a_count
from thalweg.trainables.job import FatalError
from thalweg.trainables.ranks.address import declared_rank, process_group_is_up
from thalweg.trainables.reports import Row
from thalweg.trainables.training import Brief

STATE_FILE = "thalweg.json"


@dataclass
class State:
    """What a callback needs after a restart, beside the trainer's own checkpoint."""

    step: int = 0  # at the latest checkpoint, as the trainer counts
    reports: int = 0
    best: Row = field(default_factory=dict)  # the metrics of the best evaluation
    best_step: int = 0


def saved_state() -> State | None:
    """None unless this trial was restarted."""
    if not running.epochs_done() or not (path := running.checkpoint_dir() / STATE_FILE).exists():
        return None
    return State(**json.loads(path.read_text()))


def of_rank_zero[Value](value: Value) -> Value:
    """Every rank has to call this, and all get rank 0's value. So they all save, and stop, at the same step."""
    box = [value]
    if process_group_is_up():
        sys.modules["torch.distributed"].broadcast_object_list(box, src=0)
    return box[0]


class Reporter:
    """Lasts for one training."""

    def __init__(self, brief: Brief, name: str) -> None:
        self.goal, self.max_epochs, self._name = brief.goal, brief.max_epochs, name
        self.state = saved_state() or State()
        self.is_leader = not declared_rank()
        self.can_restart = True

    @classmethod
    def for_trial(cls, name: str) -> Reporter | None:
        """None outside a search. `name` is the callback's."""
        if (brief := running.brief()) is None:
            return None
        if brief.has_trained and not declared_rank():
            raise FatalError(
                f"{name} is in a second training of one trial, whose epochs would count as the first one's. "
                "Give it to one training only, or return the score without it."
            )
        return cls(brief, name)

    def forgo_restarts(self, why: str) -> None:
        self.can_restart = False
        running.call("forgo_restarts", f"A paused or killed training starts again from its beginning, since {why}.")

    def check_resumed(self, has_argument: bool, step: int, argument: str) -> None:
        """`step` is where the trainer stands as it begins."""
        if not has_argument or (self.state.reports and step != self.state.step):
            self.forgo_restarts(f"{self._name} cannot make its trainer resume. Add {argument}")

    def check_other_callbacks(self, library: str) -> None:
        if self.can_restart and (name := callback_with_a_count(library)):
            advice = f". {self._name}(patience=N) does not" * (name == "EarlyStopping")
            self.forgo_restarts(f"{name} would lose its count{advice}")

    def check_evaluations(self, epochs_done: float, epochs: float | None) -> None:
        """Before a report. A search that counts the trainer's epochs would end a training that evaluates more often."""
        if epochs and self.state.reports + 1 == self.max_epochs == epochs and epochs_done < epochs - 0.5:
            raise FatalError(
                f"max_epochs={self.max_epochs} counts evaluations, and the trainer evaluates more than once an epoch. "
                "Give the number of evaluations as max_epochs, or evaluate once an epoch."
            )

    def metrics_in(self, logs: Mapping[str, Any], usual: str, its_mode: str = "min") -> Row:
        """The numbers in `logs`. Where the search names no metric, it is the only one, or else the `usual` one."""
        row = of_rank_zero(numbers_in(logs))
        if self.goal.metric is None:
            name = next(iter(row)) if len(row) == 1 else usual if self.goal.mode == its_mode else None
            if name not in row:
                raise FatalError(f"The trainer has the metrics {', '.join(row) or '(none)'}. Name one with metric=.")
            return row | {"value": row[name]}
        if self.goal.metric not in row:
            raise FatalError(str(unknown("metric of the trainer:", self.goal.metric, row)))
        return row

    def is_new_best(self, metrics: Row, step: int) -> bool:
        """Remembers it if so. With several objectives the latest evaluation counts."""
        name, sign = self.goal.value_names[0], 1 if self.goal.mode == "min" else -1
        to_beat = sign * self.state.best[name] if self.state.best and not self.goal.names else math.inf
        if is_best := math.isfinite(metrics[name]) and sign * metrics[name] < to_beat:
            self.state.best, self.state.best_step = metrics, step
        return is_best

    def save_state(self, folder: Path, step: int) -> None:
        """In the block that saves the trainer's checkpoint, just before `report`."""
        self.state.step = step
        if self.is_leader:
            (folder / STATE_FILE).write_text(json.dumps(asdict(self.state) | {"reports": self.state.reports + 1}))

    def report(self, metrics: Row) -> bool:
        """Whether the trainer has to stop."""
        self.state.reports += 1
        if process_group_is_up():
            sys.modules["torch.distributed"].barrier()  # so that every rank has written its files
        return of_rank_zero(self.is_leader and bool(running.call("report_for_trainer", metrics, self.state.best)))
