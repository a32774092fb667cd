"""Objectives that answer at once: test functions, tours and queens (zero-order-notes)."""

from __future__ import annotations

import math
import re
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from thalweg.errors import InputError, unknown
from thalweg.trainables import functions
from thalweg.trainables.functions import Vector
from thalweg.trainables.text_files import read_table, read_text

MAX_CITIES = 5000


class TestFunction:
    """A function of `functions.py` on all parameters in order. `sleep` makes it take 0.5 to 1.5 times that long."""

    __test__ = False
    silent = True

    def __init__(self, function: str = "sphere", sleep: float = 0.0) -> None:
        known = {n: f for n, f in vars(functions).items() if getattr(f, "__module__", "") == functions.__name__}
        if function not in known or function.startswith("_"):
            raise unknown("test function", function, known)
        self.function, self.sleep = known[function], sleep

    def __call__(self, params: Mapping[str, Any]) -> float:
        value: float = self.function(np.hstack(list(params.values())).astype(float))
        if self.sleep:
            time.sleep(self.sleep * (0.5 + hash(value) % 1000 / 1000))
        return value


class Queens:
    """How many pairs of queens attack each other. `order` gives each column's row, so only diagonals can."""

    silent = True

    def __call__(self, params: Mapping[str, Any]) -> int:
        rows = np.array(params["order"])
        columns = np.arange(len(rows))
        counts = np.bincount(np.concatenate([rows + columns, rows - columns + 3 * len(rows)]))
        return int(counts @ (counts - 1)) // 2


class Tour:
    """The length of the tour through `points` in `order`. `metric` is "exact", or TSPLIB's name for a rounding."""

    silent = True

    def __init__(self, points: list[list[float]], metric: str = "exact", closed: bool = True) -> None:
        self.points, self.metric, self.closed = np.array(points, dtype=float), metric, closed

    def __call__(self, params: Mapping[str, Any]) -> float:
        order = params["order"]
        stops = self.points[[*order, order[0]] if self.closed else order]
        legs = np.sqrt(((stops[1:] - stops[:-1]) ** 2).sum(axis=1))
        return float(_ROUNDINGS[self.metric](legs).sum())


_ROUNDINGS: dict[str, Any] = {
    "exact": lambda legs: legs,
    "EUC_2D": lambda legs: np.floor(legs + 0.5),
    "CEIL_2D": np.ceil,
    "ATT": lambda legs: np.ceil(legs / math.sqrt(10)),
}


def read_cities(path: Path) -> tuple[Vector, str]:
    """The points of a TSPLIB file or a CSV file, and how their distances are rounded."""
    text = read_text(path, limit=2**24)
    tsplib = re.search(r"NODE_COORD_SECTION|EDGE_WEIGHT_TYPE", text, flags=re.IGNORECASE)
    points, metric = _tsplib(path, text.upper()) if tsplib else (_csv_points(path), "exact")
    if not 3 <= len(points) <= MAX_CITIES:
        raise InputError(f"{path} has {len(points)} points. A tour takes from 3 to {MAX_CITIES}.")
    return np.array(points), metric


def _tsplib(path: Path, text: str) -> tuple[list[list[float]], str]:
    head, _, body = text.partition("NODE_COORD_SECTION")
    fields = dict(re.findall(r"^\W*(\w+)\s*:\s*(\w+)", head, flags=re.MULTILINE))
    metric = fields.get("EDGE_WEIGHT_TYPE", "EUC_2D")
    if metric not in _ROUNDINGS:
        raise InputError(f"{path} has EDGE_WEIGHT_TYPE {metric}. Only EUC_2D, CEIL_2D and ATT are read.")
    points = []
    for number, line in enumerate(body.split("\n")[1:], start=head.count("\n") + 2):
        cells = line.replace(",", ".").replace(";", " ").replace("\u2212", "-").split()
        if cells and re.fullmatch(r"EOF|\w+_SECTION", cells[0]):
            break
        try:
            if cells:
                _, x, y = map(float, cells)
                points.append([x, y])
        except ValueError:
            raise InputError(f"{path}, line {number}: expected a number, x and y, not '{line:.60}'.") from None
    if fields.get("DIMENSION", str(len(points))) != str(len(points)) or not np.isfinite(points).all():
        raise InputError(f"{path} has {len(points)} points, but DIMENSION is {fields.get('DIMENSION')}. Is it cut off?")
    return points, metric


def _csv_points(path: Path) -> list[list[float]]:
    """The columns x and y; without those names, the two numeric ones beside any that just counts the rows."""
    table = read_table(path, header=None)
    rows = range(len(table.rows))
    columns = [k for name in "xy" if (k := table.find(name)) is not None]
    if len(columns) != 2:
        values = {k: [table.number(row, k) for row in rows] for k in range(len(table.header))}
        columns = [k for k, column in values.items() if column.count(None) <= len(rows) // 2]
        if len(columns) == 3 and values[columns[0]] in (list(rows), [row + 1 for row in rows]):
            del columns[0]
    if len(columns) != 2:
        raise InputError(f"{path} has {len(columns)} numeric columns. Name the two coordinates x and y in a header.")
    points = [[table.number(row, k) for k in columns] for row in rows]
    for line, point in zip(table.lines, points, strict=True):
        if not all(value is not None and math.isfinite(value) for value in point):
            raise InputError(f"{path}, line {line}: a coordinate is missing or is not a number.")
    return [[value or 0.0 for value in point] for point in points]
