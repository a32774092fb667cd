"""A user's CSV file as a classification problem."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from thalweg.errors import InputError
from thalweg.trainables.data.cache import Dataset
from thalweg.trainables.data.text_files import MISSING, Table, read_table

MAX_CLASSES = 1000
MIN_ROWS = 12


def _labels(table: Table, column: int) -> list[object]:
    """Normalises a column for comparison: numbers by value, text case-folded, and None where missing."""
    labels: list[object] = []
    for row, cells in enumerate(table.rows):
        number = table.number(row, column)
        labels.append(
            " ".join(cells[column].casefold().split()) if number is None else None if math.isnan(number) else number
        )
    return labels


def _codes(labels: list[object]) -> tuple[list[float], list[object]]:
    """Numbers the labels by first appearance, which unlike alphabetical order does not depend on the encoding."""
    distinct = list(dict.fromkeys(label for label in labels if label is not None))
    code = {label: k for k, label in enumerate(distinct)}
    return [code.get(label, math.nan) for label in labels], distinct


def encode_columns(table: Table, columns: list[int]) -> tuple[NDArray[Any], list[int]]:
    """Returns the columns as floats, with text as integer codes, and each one's category count (0 if numeric)."""
    x, categories = np.empty((len(table.rows), len(columns)), dtype=np.float32), []
    for k, column in enumerate(columns):
        labels = _labels(table, column)
        texts = [row for row, label in enumerate(labels) if isinstance(label, str)]
        numbers = [label for label in labels if isinstance(label, float)]
        if texts and len(texts) < 0.2 * len(numbers) and len(set(numbers)) > 10:
            raise InputError(
                f"{table.path}, line {table.lines[texts[0]]}: '{table.rows[texts[0]][column]}' is not a number, "
                f"but the rest of the column '{table.header[column]}' is. Correct it, or empty the cell."
            )
        codes, distinct = _codes(labels)
        x[:, k] = codes if texts else np.clip(np.array(labels, dtype=float), -1e38, 1e38)
        categories.append(len(distinct) if texts else 0)
    return x, categories


def csv_dataset(path: Path, target: str | None) -> Dataset:
    """Rows without a target are left out, as are columns without a name, which are row numbers."""
    table = read_table(path)
    if target is None:
        raise InputError(f"Name the column to predict with data.target=NAME. {path} has: {', '.join(table.header)}.")
    goal = table.index(target)
    # "none" is a missing number, but may well be a class.
    kept = [k for k, row in enumerate(table.rows) if row[goal].casefold() not in MISSING - {"none"}]
    table.rows, table.lines = [table.rows[k] for k in kept], [table.lines[k] for k in kept]
    y, classes = _codes([label if label is not None else "none" for label in _labels(table, goal)])
    if len(y) < MIN_ROWS:
        raise InputError(f"{path} has {len(y)} rows with a target. At least {MIN_ROWS} are needed.")
    if not 2 <= len(classes) <= min(MAX_CLASSES, len(y) // 2):
        raise InputError(
            f"The column '{table.header[goal]}' of {path} has {len(classes)} different values in {len(y)} rows. "
            "Choose a column of class labels with data.target=NAME; regression needs an objective of your own."
        )
    columns = [k for k, name in enumerate(table.header) if name and k != goal]
    if not columns:
        raise InputError(f"{path} has no column besides '{target}' to predict it from.")
    x, categories = encode_columns(table, columns)
    return Dataset.from_rows(x, np.array(y, dtype=np.int64), list(map(str, classes)), categories)
