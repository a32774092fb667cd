"""A training's reports: how those of single steps are thinned, and how many are held in little memory."""

import math
from array import array
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import overload

type Row = dict[str, float]  # the numbers of one report

MAX_STEP_REPORTS = 10_000  # of one kind, in one training
MAX_KINDS = 20  # any further kinds count as one


class StepThinner:
    """Past the limit it keeps every second report of a kind, then every fourth, and so on.

    Reports are of one kind if they have the same names. `counts` is all that a restarted training needs to go on.
    """

    def __init__(self, counts: Mapping[str, int] | None = None) -> None:
        self.counts = dict(counts or {})
        self._dropped_last: dict[str, Row] = {}

    def _kind_of(self, row: Row) -> str:
        kind = ",".join(row)
        return kind if kind in self.counts or len(self.counts) < MAX_KINDS else ","

    def add(self, row: Row, rows: list[Row], is_epoch: Callable[[Row], object]) -> None:
        """Adds a step's report to `rows`, or not. `is_epoch` tells the rows that are never dropped."""
        kind = self._kind_of(row)
        place = self.counts.get(kind, 0)
        self.counts[kind] = place + 1
        stride = 1 << (place // MAX_STEP_REPORTS).bit_length()
        if stride > 1 and 2 * place == stride * MAX_STEP_REPORTS:
            places = [k for k, other in enumerate(rows) if not is_epoch(other) and self._kind_of(other) == kind]
            dropped = set(places[1::2])
            rows[:] = [other for k, other in enumerate(rows) if k not in dropped]
        if place % stride:
            self._dropped_last[kind] = row
        else:
            self._dropped_last.pop(kind, None)
            rows.append(row)

    def last_reports(self) -> list[Row]:
        """The latest of each kind, if that was dropped. It holds the training's final numbers."""
        return list(self._dropped_last.values())


class Reports(Sequence[Row]):
    """Rows held in flat arrays, at about a tenth of the size of their dicts. Infinity is NaN, as in a journal."""

    def __init__(self, rows: Iterable[Mapping[str, float | None]]) -> None:
        kinds: dict[tuple[str, ...], int] = {}
        self._kinds, self._starts, self._numbers = array("I"), array("I"), array("d")
        for row in rows:
            self._kinds.append(kinds.setdefault(tuple(row), len(kinds)))
            self._starts.append(len(self._numbers))
            self._numbers.extend([math.nan if n is None or math.isinf(n) else n for n in row.values()])
        self._names = list(kinds)

    def __len__(self) -> int:
        return len(self._kinds)

    def _row(self, kind: int, start: int) -> Row:
        names = self._names[kind]
        pairs = zip(names, self._numbers[start : start + len(names)], strict=True)
        return {name: number if number == number else math.nan for name, number in pairs}  # equal rows compare equal

    def __iter__(self) -> Iterator[Row]:
        return map(self._row, self._kinds, self._starts, strict=True)

    @overload
    def __getitem__(self, place: int) -> Row: ...

    @overload
    def __getitem__(self, place: slice) -> list[Row]: ...

    def __getitem__(self, place: int | slice) -> Row | list[Row]:
        if isinstance(place, slice):
            return list(map(self._row, self._kinds[place], self._starts[place], strict=True))
        return self._row(self._kinds[place], self._starts[place])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and list(self) == list(other)

    def __repr__(self) -> str:
        return f"Reports({list(self)})"

    def tolist(self) -> list[Row]:
        return list(self)
