"""Turns a program's printed output into a trial's epoch reports and result."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from thalweg.trainables.evaluation import FatalError, current_job, remark, report
from thalweg.trainables.running import current_ranks
from thalweg.trainables.user.output.printed_results import LastNumber, NoScoreError, PrintedMetric
from thalweg.trainables.user.output.report_lines import Reading, flattened
from thalweg.trainables.user.output.terminal import Line
from thalweg.trainables.user.output.units import CommonUnit

_SHOWN = 200  # characters of a quoted line


def has_spoken() -> bool:
    """Whether the program has used a function such as `tw.epochs_done`, and so is expected to call `tw.report`."""
    return (ranks := current_ranks()) is not None and ranks.has_spoken


def _has_reported() -> bool:
    return (ranks := current_ranks()) is not None and ranks.has_reported


class PrintedScore:
    """Reads one metric. Each trial needs a new instance."""

    def __init__(self, metric: str | None, pattern: str | None, unit: CommonUnit) -> None:
        self.reads_both_streams = bool(metric or pattern)
        self.has_pattern = bool(pattern)
        self._metric, self._unit = metric, unit
        self._reader = PrintedMetric(metric, pattern) if metric or pattern else LastNumber()

    def read(self, line: Line, is_error: bool) -> None:
        self._reader.read(line, is_error)

    def new_epochs(self, ended: bool = False) -> list[Reading]:
        return self._reader.new_epochs(ended)

    def report(self, reading: Reading) -> None:
        if reading.row is None:
            report(self._value(reading))
        else:
            row = flattened({name: value for name, value in self._as_row(reading).items() if name != "constraints"})
            report(**dict(row))

    def report_epochs(self, ended: bool = False) -> None:
        if ended or not has_spoken():
            for reading in self.new_epochs(ended):
                self.report(reading)

    def result(self, title: str = "first score", reports: bool = True) -> Any:
        """The score, once the program has ended."""
        if _has_reported():
            return None
        try:
            reading = self._reader.score()
        except NoScoreError as error:
            raise FatalError(str(error)) from None
        line = _shortened(reading.line)
        if reading.fault:
            raise ValueError(f"The score cannot be read: {reading.fault}, in the line: {line}")
        if reports:
            self.report_epochs(ended=True)
        others = ", ".join(f"'{name}'" for name in self._reader.similar_names()[:5])
        passed_over = f" (passing over {others})" if others else ""
        score = f"{reading.value:g} {reading.unit}".strip()
        remark(f"The {title} is {score}{passed_over}, from the line: {line}")
        return self._value(reading) if reading.row is None else self._as_row(reading)

    def _value(self, reading: Reading) -> float:
        assert reading.value is not None
        job = current_job()
        return self._unit.convert(reading.value, reading.unit, Path(job.folder) if job and job.folder else None)

    def _as_row(self, reading: Reading) -> dict[str, Any]:
        assert reading.row is not None
        name = self._metric or ("value" if "value" in reading.row else next(iter(reading.row)))
        return reading.row | {name: self._value(reading)}


class PrintedScores:
    """`PrintedScore` for several objectives, each read by its name. The first objective provides the epochs."""

    reads_both_streams = True

    def __init__(self, metrics: Sequence[str], units: Sequence[CommonUnit]) -> None:
        self._scores = {name: PrintedScore(name, None, unit) for name, unit in zip(metrics, units, strict=True)}
        self._first = self._scores[metrics[0]]

    def read(self, line: Line, is_error: bool) -> None:
        for score in self._scores.values():
            score.read(line, is_error)
            if score is not self._first:
                score.new_epochs()

    def report_epochs(self) -> None:
        self._first.report_epochs()

    def result(self) -> dict[str, Any] | None:
        if _has_reported():
            return None
        rows: dict[str, Any] = {}
        values = {}
        for name, score in self._scores.items():
            answer = score.result(title=f"first {name}", reports=score is self._first)
            rows |= answer if isinstance(answer, dict) else {}
            values[name] = answer[name] if isinstance(answer, dict) else answer
        return rows | values


def _shortened(line: str) -> str:
    line = " ".join(line.split())
    return line if len(line) <= _SHOWN else f"{line[: _SHOWN // 2]} ... {line[-_SHOWN // 2 :]}"
