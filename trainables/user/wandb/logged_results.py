"""Reads the values that a W&B run logs, and computes the summary value by which a sweep ranks the run."""

import contextlib
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from thalweg.trainables.answers import as_float
from thalweg.trainables.user.output.report_lines import flattened
from thalweg.trainables.user.wandb.files import RunFile, name_of, row_of

_AGGREGATES = ("min", "max", "last", "mean", "first")
_NOT_FINITE = {"NaN": math.nan, "Infinity": math.inf, "-Infinity": -math.inf}


@dataclass(frozen=True)
class Logged:
    value: Any
    origin: str  # a description for messages to the user


class LoggedMetric:
    """One metric of one run. Its name may refer to a nested key (`val.loss`) or an aggregate (`loss.min`)."""

    def __init__(self, name: str | None, mode: str | None = None) -> None:
        self.exit_code: int | None = None  # None until the run is finished
        self.names: dict[str, None] = {}  # of all the numbers in the run, in order
        self._name, self._mode = name or "", mode
        self._only_one = name is None
        self._files: dict[Path, RunFile] = {}
        self._history: list[float] = []
        self._definitions: dict[str, list[str]] = {}  # the aggregates of a name, or of a prefix with *
        self._latest: Logged | None = None
        self._set_by_hand = False

    def new_epochs(self, paths: Iterable[Path]) -> list[float]:
        """The values that were logged since the last call."""
        known = len(self._history)
        for path in paths:
            with contextlib.suppress(FileNotFoundError):  # a program may clear its folders
                for record in self._files.setdefault(path, RunFile(path)).new_records():
                    self._read(record)
        return self._history[known:]

    def epoch_in(self, logged: Mapping[str, Any]) -> float | None:
        """The metric's value in a dict passed to `wandb.log`, or None."""
        row = dict(flattened(logged))
        return as_float(row.get(self._name if self._name in row else self._split_name()[0]))

    @property
    def started(self) -> bool:
        return bool(self._files)

    def _read(self, record: Any) -> None:
        kind = record.WhichOneof("record_type")
        if kind == "history":
            self._read_row(self._values(record.history.item))
        elif kind == "summary" and record.HasField("_info"):  # the others are derived from the history
            self._read_summary(record.summary)
        elif kind == "metric" and record.metric.HasField("summary"):
            self._define(record.metric)
        elif kind == "run" and record.run.HasField("start_time"):
            self.exit_code = None
        elif kind == "exit":
            self.exit_code = record.exit.exit_code

    def _values(self, items: Iterable[Any]) -> dict[str, Any]:
        values = {
            name: _NOT_FINITE.get(value, value) if isinstance(value, str) else value
            for name, value in flattened(row_of(items))
        }
        numbers = [name for name, value in values.items() if isinstance(value, (int, float))]
        self.names |= dict.fromkeys(name for name in numbers if not name.startswith("_"))
        if self._only_one and not self._name:
            self._name = next(iter(self.names), "")
        return values

    def _read_row(self, row: dict[str, Any]) -> None:
        name = self._name if self._name in row else self._split_name()[0]
        if name not in row:
            return
        self._latest, self._set_by_hand = Logged(row[name], f"the last {name} given to wandb.log"), False
        if isinstance(row[name], (int, float)):
            self._history.append(float(row[name]))

    def _read_summary(self, summary: Any) -> None:
        values = self._values(summary.update)
        if self._name in values:
            self._latest, self._set_by_hand = Logged(values[self._name], f"run.summary[{self._name!r}]"), True
        if any(name_of(item) == self._name for item in summary.remove):
            self._latest = None

    def _define(self, metric: Any) -> None:
        aggregates = [kind for kind in _AGGREGATES if getattr(metric.summary, kind, False)]
        if getattr(metric.summary, "best", False):
            aggregates.append(self._mode or "last")
        name = metric.name or metric.glob_name
        earlier = [] if metric._control.overwrite else self._definitions.get(name, [])
        self._definitions[name] = earlier + aggregates

    def _split_name(self) -> tuple[str, str | None]:
        """Splits `loss.min` into the logged name and the aggregate, unless the program logs `loss.min` itself."""
        logged, _, aggregate = self._name.rpartition(".")
        if logged and aggregate in (*_AGGREGATES, "best") and self._name not in self.names:
            return logged, (self._mode or "last") if aggregate == "best" else aggregate
        return self._name, None

    def _aggregate(self) -> str:
        name, named = self._split_name()
        if named:
            return named
        globs = (kinds for glob, kinds in self._definitions.items() if glob[-1:] == "*" and name.startswith(glob[:-1]))
        defined = self._definitions.get(name) or next(globs, [])
        if len(set(defined)) == 1:
            return defined[0]
        return next((kind for kind in (self._mode, "last", "mean") if kind and kind in defined), "last")

    def score(self) -> Logged | None:
        if self._only_one and len(self.names) != 1:
            return None
        aggregate = self._aggregate()
        if self._latest is None or self._set_by_hand or aggregate == "last" or not self._history:
            return self._latest
        numbers = [value for value in self._history if not math.isnan(value)] or [math.nan]
        mean = sum(self._history) / len(self._history)
        value = {"min": min(numbers), "max": max(numbers), "mean": mean, "first": self._history[0]}[aggregate]
        return Logged(value, f"the {aggregate} of the {self._split_name()[0]} given to wandb.log")
