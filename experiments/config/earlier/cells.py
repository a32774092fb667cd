"""Converts a table's cells to parameter values."""

import ast
import bisect
import json
import math
import re
import warnings
from typing import Any

from thalweg.errors import InputError
from thalweg.experiments.config.earlier.tables import ValueTable
from thalweg.searchers.space.parameters import OUTSIDE, Choice, Parameter, Range, is_number
from thalweg.searchers.space.plain_form import text_of
from thalweg.trainables.data.text_files import MISSING, Table

EMPTY: Any = object()

_TRUTHS = {True: {"true", "yes", "1", "1.0", "wahr", "vrai"}, False: {"false", "no", "0", "0.0", "falsch", "faux"}}
# A spreadsheet keeps 15 digits, so a value may differ slightly from a listed choice or lie just outside a bound.
_TOLERANCE = 1e-9
_MAX_LIST_LENGTH = 500_000


def _loose(text: str) -> str:
    return text.replace(" ", "").casefold()


def _list_in(text: str) -> Any:
    """Parses a list as printed by JSON, Python or NumPy. The text is never executed."""
    if len(text) > _MAX_LIST_LENGTH:
        return None
    for parse, source in ((json.loads, text), (json.loads, _with_commas(text)), (ast.literal_eval, text)):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return parse(source)
        except ValueError, SyntaxError, TypeError, RecursionError, MemoryError:
            continue
    return None


def _with_commas(text: str) -> str:
    return "[" + ",".join(re.sub(r"\.(?!\d)", ".0", item) for item in text.strip("[]").split()) + "]"


class Column:
    """Reads one parameter from a table. A readable cell that lies outside the space is returned unchanged."""

    def __init__(self, table: Table, column: int, parameter: Parameter) -> None:
        self._table, self._column, self._parameter = table, column, parameter
        self._exact: dict[str, Any] = {}
        self._similar: dict[str, Any] = {}
        self._numbers: list[float] = []
        if isinstance(parameter, Choice):
            self._learn_spellings(parameter)

    def _learn_spellings(self, choice: Choice) -> None:
        """A spreadsheet turns True into TRUE and 0.10 into 0,1."""
        self._exact = {value: value for value in choice.values if isinstance(value, str)}
        for value, form in zip(choice.values, choice.catalogue.forms, strict=True):
            spellings = [text_of(form), str(value)] if isinstance(form, str) or len(repr(form)) < 1000 else []
            for spelling in spellings:
                self._exact.setdefault(spelling, value)
            for spelling in _TRUTHS[value] if isinstance(value, bool) else spellings:
                self._similar.setdefault(_loose(spelling), value)
        self._numbers = sorted(value for value in choice.values if is_number(value) and abs(value) < 1e308)

    def value(self, row: int) -> Any:
        """The parameter's value in `row`. An empty cell gives EMPTY, or None if that is one of the choices."""
        table, parameter = self._table, self._parameter
        text = table.text_at(row, self._column)
        cell = table.cells[row][self._column] if isinstance(table, ValueTable) else text
        if text and not isinstance(cell, str) and (own := parameter.recognised(cell)) is not OUTSIDE:
            return own
        if isinstance(parameter, Choice) and not parameter.size:
            return self._choice(row, text, parameter)
        if text.casefold() in MISSING:
            return EMPTY
        if isinstance(parameter, Range) and not parameter.size:
            if (number := table.number(row, self._column)) is not None:
                ends = (parameter.low, parameter.high)
                return next((end for end in ends if math.isclose(number, end, rel_tol=_TOLERANCE)), number)
        elif isinstance(items := _list_in(text), (list, tuple)):
            return items
        raise InputError(
            f"{table.place(row)}: '{text:.60}' is no value for '{table.header[self._column]}'. "
            "Correct it or delete the row."
        )

    def _choice(self, row: int, text: str, choice: Choice) -> Any:
        if text in self._exact:
            return self._exact[text]
        if self._numbers and (number := self._table.number(row, self._column)) is not None:
            above = bisect.bisect_left(self._numbers, number)
            for listed in self._numbers[max(above - 1, 0) : above + 1]:
                if math.isclose(number, listed, rel_tol=_TOLERANCE):
                    return listed
        if _loose(text) in self._similar:
            return self._similar[_loose(text)]
        if text.casefold() in MISSING:
            return None if choice.holds(None) else EMPTY
        return (_list_in(text) or text) if text.startswith(("[", "(", "{")) else text
