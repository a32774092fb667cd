"""Finds a metric's value in one line of a program's output."""

import ast
import collections
import json
import re
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from thalweg.errors import InputError
from thalweg.trainables.user.output.printed_numbers import UnreadableError, number_at

MAX_MENTIONS = 1000  # of a name in one line; the last ones count

# "final loss" is the loss, but "train loss" is another metric. A word in neither list may be either.
_SAME_METRIC = re.compile(
    r"final|last|current|avg|average|mean|total|overall|the|a|an|and|with|has|is|at|got|gives|new|epoch|step|iter"
    r"|iteration|result|results|metric|metrics|done|finished|complete|completed|converged|reached|achieved|end|ok"
    r"|info|debug|warning|root|main|model|s|ms|sec|seconds",
    re.IGNORECASE,
)
_OTHER_METRIC = re.compile(
    r"(?:train|training|tr|val|valid|validation|test|testing|eval|evaluation|dev|holdout|cv|best|worst|lowest|highest"
    r"|min|max|minimum|maximum|initial|baseline|previous|prev|target|batch|running|smoothed|ema|std|reg|aux|balanced"
    r"|weighted|top-?\d+|\S+'s)(?: .*)?|.*[)\]]",
    re.IGNORECASE,
)
_NAME_GOES_BACK = re.compile(r"(?:[\w/@]|[\w)\]][.\-]|--|::)\Z")
_LEVEL_AND_DASH = re.compile(r"(?:INFO|DEBUG|WARNING)-\Z")
_WORD_BEFORE = re.compile(r"(?<![\w=/.\-'])'?((?:\S+'s )?[A-Za-z][\w\-]*(?:'s)?) \Z")
_AFTER_NAME = (
    r"(?P<aside> ?[(\[][\w %/µ.=\-]{1,20}[)\]])?(?:\\?[\"'`]|\*\*)?"
    r"(?:\s*(?P<sign>:=|=>|==?|[:\uff1a]|->|→)\s*|\s*[|│┃]\s*|\s+(?:(?:is|was|of):?\s+)?)"
)
_ANY_NAME = re.compile(
    r"(?<![\w/.\-@])((?:\w+'s |(?i:train|training|val|valid|validation|test|best) )?[A-Za-z][\w/.\-@]{0,60})[\"']?"
    r"(?:\s*[=:]\s*|\s[\s|│]*(?=-?\d+\.))(?:\w{1,12}\.?\w{0,12}\()?[\"'\[]?(?:[-+]?\.?\d|nan)"
)
_FILE_NAME = re.compile(r"[\w.=\-]*\.(?:ckpt|pth?|h5|hdf5|keras|pkl|bin|safetensors|json|png|txt|csv)\b")
_ARROW = re.compile(r" ?(?:-+>|→|=>) ?")
_PLAIN_NUMBER = re.compile(r"(?:(?<![\w.])[-\u2212])?(?:\d+(?:\.\d+)?|\.\d+)(?:[eE][-+]?\d+)?")


@dataclass(frozen=True, slots=True)
class Reading:
    """A value of the metric, or in `fault` the reason why it could not be parsed."""

    line: str
    value: float | None = None
    unit: str = ""
    fault: str = ""
    qualifier: str = ""  # "val" in "val loss: 0.5"
    assigned: bool = True  # with = or :, unlike "loss 0.5"
    row: dict[str, Any] | None = None  # the whole of a JSON object


def names_another_metric(qualifier: str) -> bool:
    return _OTHER_METRIC.fullmatch(qualifier) is not None


def reading_at(line: str, start: int, **details: Any) -> Reading | None:
    try:
        number = number_at(line, start)
        if number and (arrow := _ARROW.match(line, number.end)):  # from an old value to the new one
            number = number_at(line, arrow.end()) or number
    except UnreadableError as error:
        return Reading(line, fault=str(error), **details)
    return Reading(line, number.value, number.unit, **details) if number else None


def object_in(line: str) -> dict[str, Any] | None:
    """The JSON object, or nested Python dict, with which a line ends."""
    text = line[line.find("{") :].rstrip()
    if not (text.startswith("{") and text.endswith("}")):
        return None
    try:
        found = json.loads(text)
    except ValueError, RecursionError:
        if text.count("{") < 2 or len(text) > 10_000:
            return None
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                found = ast.literal_eval(text)
        except ValueError, SyntaxError, TypeError, RecursionError, MemoryError:
            return None
    return {str(name): value for name, value in found.items()} if isinstance(found, dict) else None


def flattened(row: Mapping[Any, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """{"val": {"loss": 1}} as ("val.loss", 1)."""
    for name, value in row.items():
        if isinstance(value, Mapping) and prefix.count(".") < 20:
            yield from flattened(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", value


def names_in(line: str) -> list[str]:
    """The names that have a number beside them."""
    if row := object_in(line):
        return [name for name, value in flattened(row) if isinstance(value, (int, float))]
    return _ANY_NAME.findall(line[:2000])


class NamedMetric:
    """Finds `NAME=0.5`, `NAME: 0.5`, `NAME 0.5` and a JSON object's key. The name is whole, in any letter case."""

    def __init__(self, name: str) -> None:
        self.name = name
        words = r"[\s\]:|\-]{1,4}".join(map(re.escape, name.split()))
        self._pattern = re.compile(f"(?P<name>{words}){_AFTER_NAME}", re.IGNORECASE)
        self._last_word = re.split(r"[\s.]", name.strip())[-1].lower()

    def readings(self, line: str) -> list[Reading]:
        """At most one for each qualifier."""
        if self._last_word not in line.lower():
            return []
        if (row := object_in(line)) and (in_object := self._in_object(line, row)):
            return in_object
        best: dict[str, tuple[tuple[bool, ...], Reading]] = {}
        for found in collections.deque(self._pattern.finditer(line), maxlen=MAX_MENTIONS):
            before = line[max(found.start() - 80, 0) : found.start()]
            if _NAME_GOES_BACK.search(before) and not _LEVEL_AND_DASH.search(before):
                continue
            word = _word_before(before)
            repeats_the_name = "_" in self.name and word[:3].lower() == self.name[:3].lower()  # "Validation val_loss"
            qualifier = "" if repeats_the_name or _SAME_METRIC.fullmatch(word) else word
            qualifier = f"{qualifier} {(found['aside'] or '').strip()}".strip()
            if reading := self._after(found, qualifier):
                rank = (reading.assigned, not word, found["name"] == self.name)
                if qualifier not in best or rank >= best[qualifier][0]:
                    best[qualifier] = rank, reading
        return [reading for _, reading in best.values()]

    def _after(self, found: re.Match[str], qualifier: str) -> Reading | None:
        line, start = found.string, found.end()
        assigned = found["sign"] is not None
        reading = reading_at(line, start, qualifier=qualifier, assigned=assigned)
        rest = line[start : start + 60]
        if self.name[-1].isdigit() and re.match(r":[\d.]+ ?[:=]", line[found.end("name") : start + 20]):
            return None  # mAP@0.5:0.95 is not mAP@0.5
        if _FILE_NAME.match(rest):
            return None
        if not rest and found["sign"] == "=" and not qualifier:  # as from a shell's variable that is not set
            return Reading(line, fault="nothing follows the =")
        if not assigned:
            counts_something = re.match(r"\d+(?:/\d|:| [A-Za-z]+(?![\w/]| ?[=:]| [-.\d]))", rest)  # "loss 3 times"
            return None if counts_something and not (reading and reading.unit) else reading
        # "loss: None" is a fault, so that an earlier epoch's value is not used. Source code and headings are ignored.
        word = re.match(r"[^\s,;}|]+", rest)
        if reading is None and word and not qualifier and not re.search(r"[({=:'\"]|[A-Za-z_][.\[]\w", word[0]):
            return Reading(line, fault=f"'{word[0]}' is not a number")
        return reading

    def _in_object(self, line: str, row: dict[str, Any]) -> list[Reading]:
        values = dict(flattened(row))
        if self.name in values:
            return [_of_value(line, values[self.name], row=row)]
        suffix = f".{self.name}"
        inner = {name.removesuffix(suffix): value for name, value in values.items() if name.endswith(suffix)}
        return [
            _of_value(line, value, qualifier="" if _SAME_METRIC.fullmatch(parent) else f"{parent}.")
            for parent, value in inner.items()
        ]


def _word_before(before: str) -> str:
    found = _WORD_BEFORE.search(before)
    if found is None:
        return ""
    is_a_value = re.search(r"[A-Za-z](?:: | = )\Z", before[: found.start()])  # "optimizer: adam loss: 0.5"
    return "" if is_a_value and not names_another_metric(found[1]) else found[1]


def _of_value(line: str, value: Any, **details: Any) -> Reading:
    text = str(value).strip() if not isinstance(value, bool) else str(int(value))
    read = reading_at(text, 0) or Reading(line, fault=f"'{text:.60}' is not a number")
    return Reading(line, read.value, read.unit, read.fault, **details)


class PatternMetric:
    """Finds the value with a user's regular expression: in its group named `value`, its first, or the whole match."""

    def __init__(self, pattern: str) -> None:
        try:
            self._pattern = re.compile(pattern)
        except (re.error, RecursionError, OverflowError) as error:
            raise InputError(f"metric_pattern={pattern} is not a regular expression: {error}.") from None

    def readings(self, line: str) -> list[Reading]:
        matches = list(self._pattern.finditer(line))
        if not matches:
            return []
        found = matches[-1]
        groups = ["value"] if "value" in self._pattern.groupindex else range(1, self._pattern.groups + 1)
        start, end = found.span(next((group for group in groups if found[group] is not None), 0))
        if self._pattern.groups == 0 and (numbers := list(_PLAIN_NUMBER.finditer(found[0]))):
            start += numbers[-1].start()
        # A group such as ([\d.]+) would cut -1.5e-05 to 1.5.
        for number in _PLAIN_NUMBER.finditer(line):
            if number.start() < end and start < number.end():
                start, end = min(start, number.start()), max(end, number.end())
        return [_of_value(line, line[start:end])]


class Table:
    """Reads the metric from a printed table that has its name as a column header."""

    def __init__(self, name: str) -> None:
        self._name = name.lower()
        self._column = self._width = 0
        self._has_rows = False

    def readings(self, line: str) -> list[Reading]:
        if len(line) > 2000 or not (self._width or self._name in line.lower()) or not re.search(r"\w", line):
            return []
        separator = next((mark for mark in (r"[|│┃]", r"\t", ";", ",") if re.search(mark, line)), r"\s+")
        cells = [cell.strip().lower() for cell in re.split(separator, line.strip(" |│┃"))]
        numbers = sum(_PLAIN_NUMBER.match(cell) is not None or cell in ("nan", "inf") for cell in cells)
        if self._name in cells and not numbers:
            self._column, self._width, self._has_rows = cells.index(self._name), len(cells), False
        elif len(cells) == self._width and 2 * numbers > self._width - (self._width > 1):
            self._has_rows = True
            return [_of_value(line, cells[self._column])]
        elif not self._has_rows:
            self._width = 0  # the supposed header was ordinary text
        return []
