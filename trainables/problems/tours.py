"""The travelling salesman's tour, and the files that hold its cities (zero-order-notes)."""

import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from thalweg.errors import InputError
from thalweg.trainables.data.text_files import read_table, read_text
from thalweg.trainables.problems.functions import Vector

MAX_CITIES = 5000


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


def problem_in(path: Path) -> tuple[str, dict[str, Any], dict[str, Any]]:
    """A name for the cities, the keywords of their `Tour`, and its space. The default data_dir gives random ones."""
    if path.is_file() or path.name != "data":
        points, metric = read_cities(path)
    else:
        points, metric = np.random.default_rng(0).random((30, 2)).round(3), "exact"
    space = {"order": {"type": "permutation", "size": len(points)}}
    return path.name if path.is_file() else "30 random points", {"points": points.tolist(), "metric": metric}, space
