"""Extracts per-epoch values and the final score from a program's output, line by line."""

import collections
import dataclasses
import difflib
import re

from thalweg.trainables.user.output.printed_numbers import UnreadableError, last_number
from thalweg.trainables.user.output.progress_bars import Bar, bar_in, epoch_in
from thalweg.trainables.user.output.repeated_lines import RepeatedLines
from thalweg.trainables.user.output.report_lines import (
    NamedMetric,
    PatternMetric,
    Reading,
    Table,
    names_another_metric,
    names_in,
    object_in,
    reading_at,
)
from thalweg.trainables.user.output.terminal import Line

KEPT_LINES = 300  # from the end of the output, to find the last number or the names that were printed
MAX_QUALIFIERS = 100

_QUOTES_CODE_NEXT = re.compile(r'\.py:\d+: \w*Warning: |^\s*File ".*", line \d+')
_REPEATS_AN_EPOCH_NEXT = re.compile(r"[Bb]est iteration(?: is)?:\s*$")  # LightGBM
_MAY_HOLD_A_NUMBER = re.compile(r"\d|nan|inf", re.IGNORECASE)


class NoScoreError(Exception):
    """The output has no identifiable score, and other trials would have the same problem."""


class _Series:
    """The values printed under one name. Values on their own lines take priority over those in progress bars."""

    def __init__(self) -> None:
        self.epochs: list[Reading] = []  # not yet returned by `new_epochs`
        self.count = 0
        self.first_line = self.last_line = 0
        self._printed: Reading | None = None
        self._shown: Reading | None = None  # the latest in a bar or an overwritten line
        self._shown_stays = False
        self._open_epoch: Reading | None = None
        self._bars_are_detail = False
        self._bars_since_printed = 0
        self._repeats = RepeatedLines()

    @property
    def last(self) -> Reading:
        # One bar may finish just after its summary line. Several more bars mean that training continued.
        bar_counts = self._shown_stays and (not self._bars_are_detail or self._bars_since_printed > 1)
        reading = self._shown if bar_counts or self._printed is None else self._printed
        assert reading
        return reading

    def add_printed(self, reading: Reading, is_epoch: bool) -> None:
        is_foreign = self._repeats.is_of_another_rank(reading.line)
        if is_foreign and self._printed:
            return
        is_epoch = is_epoch and not (is_foreign or self._repeats.is_repeat(reading.line))
        earlier = self._open_epoch
        if earlier and not bar_in(earlier.line) and epoch_in(reading.line) not in (None, epoch_in(earlier.line)):
            self.end_epoch()
        self._printed, self._open_epoch = reading, None
        self._bars_are_detail, self._bars_since_printed = self._shown is not None, 0
        if is_epoch:
            self._add_epoch(reading)

    def add_frame(self, reading: Reading, stays: bool) -> None:
        if self._open_epoch and epoch_in(self._open_epoch.line) != epoch_in(reading.line):
            self.end_epoch()
        self._shown, self._shown_stays = reading, stays
        if self._open_epoch is None:
            self._bars_since_printed += 1
        self._open_epoch = reading

    def start_bar(self) -> None:
        """Ends the open epoch, unless its bar shows an epoch number: other bars may appear within such an epoch."""
        if self._open_epoch and epoch_in(self._open_epoch.line) is None:
            self.end_epoch()

    def end_epoch(self) -> None:
        if self._open_epoch and not self._bars_are_detail:
            self._add_epoch(self._open_epoch)
        self._open_epoch = None

    def _add_epoch(self, reading: Reading) -> None:
        if not reading.fault:
            self.epochs.append(reading)
            self.count += 1


class PrintedMetric:
    """The values of a metric that is given by its name or by a pattern."""

    def __init__(self, name: str | None, pattern: str | None = None) -> None:
        self._name, self._pattern = name or "value", pattern
        self._finder = PatternMetric(pattern) if pattern else NamedMetric(self._name)
        self._table = None if pattern else Table(self._name)
        self._series: dict[str, _Series] = {}  # by qualifier
        self._recent: collections.deque[str] = collections.deque(maxlen=KEPT_LINES)
        self._previous = ""
        self._lines = 0
        self._bar_count = 0.0

    def read(self, line: Line, is_error: bool = False) -> None:
        previous, self._previous = self._previous, line.text
        is_quoted_code = line.text[0] == " " and _QUOTES_CODE_NEXT.search(previous)
        if not self._pattern and (is_quoted_code or line.text.startswith("wandb: ")):
            return
        self._lines += 1
        self._recent.append(line.text[-2000:])
        if bar := bar_in(line.text):
            self._read_bar(line, bar)
            return
        follows_its_name = previous.rstrip().endswith((":", "=")) and _stands_alone(line.text)
        readings = self._finder.readings(line.text)
        if follows_its_name and not readings:
            readings = self._finder.readings(f"{previous.rstrip()} {line.text.strip()}")
        if readings:
            self._table = None
        elif self._table and not line.overwritten:
            readings = self._table.readings(line.text)
        for reading in readings:
            if line.overwritten:
                self._series_of(reading).add_frame(reading, stays=False)
            else:
                self._series_of(reading).add_printed(reading, not _REPEATS_AN_EPOCH_NEXT.search(previous[-40:]))

    def _read_bar(self, line: Line, bar: Bar) -> None:
        if bar.count < self._bar_count:
            self._start_bar()
        self._bar_count = bar.count
        for reading in self._finder.readings(line.text if self._pattern else bar.text):
            self._series_of(reading).add_frame(dataclasses.replace(reading, line=line.text), not line.overwritten)
        if not line.overwritten and re.search(rf"(?<![\d.])({bar.count:.0f})/\1\b", line.text):
            self._bar_count = float("inf")  # the bar is full, so the next frame belongs to a new bar
        if bar.after:
            self.read(Line(bar.after))

    def _start_bar(self) -> None:
        for series in self._series.values():
            series.start_bar()

    def _series_of(self, reading: Reading) -> _Series:
        qualifier = reading.qualifier.lower()
        series = self._series.get(qualifier)
        if series is None:
            series = _Series()
            series.first_line = self._lines
            if len(self._series) < MAX_QUALIFIERS or not qualifier:
                self._series[qualifier] = series
        series.last_line = self._lines
        return series

    def _chosen(self) -> _Series | None:
        """The series with the exact name, or else the only one with a qualifier (such as "val loss" for "loss")."""
        if "" in self._series or len(self._series) != 1:
            return self._series.get("")
        return next(iter(self._series.values()))

    def new_epochs(self, ended: bool = False) -> list[Reading]:
        series = self._chosen()
        if series is None:
            return []
        if ended:
            series.end_epoch()
        elif "" not in self._series and series.count < 2:
            return []  # "initial loss" may yet be followed by "loss"
        epochs, series.epochs = series.epochs, []
        return epochs

    def score(self) -> Reading:
        series = self._chosen()
        if not self._series:
            raise NoScoreError(self._what_is_missing())
        rivals = [
            other
            for qualifier, other in self._series.items()
            if series is None or (other.first_line > series.last_line and _may_be_the_result(qualifier, other.last))
        ]
        if series is None or rivals:
            names = ", ".join(f"'{self._full_name(other)}'" for other in ([series] if series else []) + rivals[:10])
            raise NoScoreError(
                f"metric={self._name} is ambiguous: the program printed {names}. "
                "Give the whole name with metric=, or use metric_pattern=."
            )
        return series.last

    def similar_names(self) -> list[str]:
        """The qualified names that were printed but not chosen."""
        return [self._full_name(series) for series in self._series.values() if series is not self._chosen()]

    def _full_name(self, series: _Series) -> str:
        qualifier = series.last.qualifier
        if qualifier.endswith("."):
            return qualifier + self._name
        word, aside = re.split(r"(?=[(\[])|$", qualifier, maxsplit=1)
        return " ".join(f"{word} {self._name} {aside}".split())

    def _what_is_missing(self) -> str:
        last = f" Its last line was: {self._recent[-1].strip():.200}" if self._recent else " It printed nothing."
        if self._pattern:
            return f"No line of the program's output matches metric_pattern={self._pattern}.{last}"
        names = list(dict.fromkeys(name for line in reversed(self._recent) for name in names_in(line)))
        missing = f"The program printed no line like {self._name}=0.5 on standard output or standard error."
        if not names:
            return f"{missing} Print one, or use metric_pattern=.{last}"
        return (
            f"{missing} It printed {nearest_first(self._name, names)}. Name one with metric=, or use metric_pattern=."
        )


def _may_be_the_result(qualifier: str, reading: Reading) -> bool:
    return reading.assigned and not names_another_metric(qualifier.rstrip("."))


def nearest_first(name: str, names: list[str]) -> str:
    ranked = sorted(names, key=lambda other: -difflib.SequenceMatcher(None, name, other[:100]).ratio())
    return ", ".join(ranked[:15])


class LastNumber:
    """The score of a program whose metric has no name: the last number on standard output.

    A line with `value=0.5`, or a JSON object with a `value` key or a single key, counts as an epoch. It takes priority
    over numbers within later text, but not over a later number on a line by itself.
    """

    def __init__(self) -> None:
        self._finder, self._repeats = NamedMetric("value"), RepeatedLines()
        self._epochs: list[Reading] = []
        self._reported: Reading | None = None
        self._output: collections.deque[Line] = collections.deque(maxlen=KEPT_LINES)
        self._errors: collections.deque[Line] = collections.deque(maxlen=KEPT_LINES)

    def read(self, line: Line, is_error: bool = False) -> None:
        if not _MAY_HOLD_A_NUMBER.search(line.text) or line.text.startswith("wandb: "):
            return
        if bar := bar_in(line.text):
            line = Line(bar.after)
        (self._errors if is_error else self._output).append(Line(line.text, line.overwritten))
        if is_error or line.overwritten:
            return
        if reading := self._report_in(line.text):
            if not self._repeats.is_of_another_rank(line.text):
                self._reported = reading
                self._epochs += [] if reading.fault or self._repeats.is_repeat(line.text) else [reading]
        elif self._reported and _stands_alone(line.text):
            self._reported = None

    def _report_in(self, text: str) -> Reading | None:
        row = object_in(text)
        if row and len(row) == 1 and isinstance(value := next(iter(row.values())), (int, float)):
            return dataclasses.replace(reading_at(str(value), 0) or Reading(text, float(value)), line=text, row=row)
        return next((found for found in self._finder.readings(text) if found.assigned and not found.qualifier), None)

    def new_epochs(self, ended: bool = False) -> list[Reading]:
        epochs, self._epochs = self._epochs, []
        return epochs

    def score(self) -> Reading:
        if self._reported:
            return self._reported
        # Standard error is full of warnings, so a number counts there only at the end of a line.
        errors = [
            line for line in self._errors if re.search(r"[\s=:][-+]?[\d.]+(?:e[-+]?\d+)?\s*$", f" {line.text[-80:]}")
        ]
        for lines in (self._output, errors):
            lasting = [line for line in lines if not line.overwritten]
            for line in reversed([*lines, *lasting]):
                try:
                    if number := last_number(line.text):
                        return Reading(line.text, number.value, number.unit)
                except UnreadableError as error:
                    return Reading(line.text, fault=str(error))
        raise NoScoreError("The program printed no number. Print its score last, or name it with metric=.")

    def similar_names(self) -> list[str]:
        return []


def _stands_alone(text: str) -> bool:
    return len(text.split()) == 1 and reading_at(text.strip(), 0) is not None
