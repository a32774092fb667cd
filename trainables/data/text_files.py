"""Reads text and tables as people save them: any usual encoding, separator, decimal mark or title line."""

import codecs
import collections
import csv
import gzip
import io
import itertools
import math
import re
import unicodedata
import zlib
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from thalweg.errors import InputError, unknown
from thalweg.trainables.data.encodings import from_utf8_or_windows

MAX_BYTES = 2**30
MISSING = {"", "?", "-", "na", "n/a", "#n/a", "nan", "null", "none"}

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_TOTAL = re.compile(r"((grand )?totals?|sum|summe):?", re.IGNORECASE)
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
# A number under each decimal mark, with the other mark, a space or an apostrophe between thousands.
_NUMBER = {
    mark: re.compile(rf"[+-]?(([1-9]\d{{0,2}}([{other} ']\d{{3}})+|\d+)([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d+)?")
    for mark, other in (".,", ",.")
}


def read_text(path: Path, limit: int = MAX_BYTES) -> str:
    """The file's text with Unix line ends."""
    try:
        with gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb") as file:
            raw = file.read(limit + 1) if path.stat().st_size <= limit else b" " * (limit + 1)
    except FileNotFoundError:
        raise InputError(f"The file {path} does not exist. Check the path.") from None
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path} cannot be read ({error}). Give a complete, readable file.") from None
    if len(raw) > limit:
        raise InputError(f"{path} is larger than {limit // 2**20} MB, the limit for this kind of file.")
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and raw[:200].count(0) > len(raw[:200]) // 4:
        encoding = "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
    text = raw.decode(encoding, errors="replace")
    if "\0" in text.rstrip("\0") or raw.startswith(b"PK\3\4"):
        raise InputError(f"{path} is not a text file. Save it as plain text, such as CSV.")
    if encoding.startswith("utf-8") and "\ufffd" in text:
        text = from_utf8_or_windows(raw, path)
    text = unicodedata.normalize("NFC", text.replace("\ufeff", "").rstrip("\0\x1a"))
    return text.replace("\r\n", "\n").replace("\r", "\n")


def fold(name: str) -> str:
    """A name without its case, spacing and punctuation between words."""
    return re.sub(r"[\s_\-]+", "", name).casefold()


def _tidy(cell: str) -> str:
    """A number's text without the signs that spreadsheets put around it."""
    cell = cell.replace("\u2212", "-").replace("\u2019", "'").replace("\xa0", " ").replace("\u202f", " ")
    cell = re.sub(r"\s*[$€£]\s*", "", cell).removeprefix("'")
    return f"-{cell[1:-1]}" if cell.startswith("(") and cell.endswith(")") else cell


@dataclass
class Table:
    path: Path
    header: list[str]
    rows: list[list[str]]
    lines: list[int]  # where each row stands in the file
    separator: str

    def place(self, row: int) -> str:
        return f"{self.path}, line {self.lines[row]}"

    def find(self, name: str) -> int | None:
        """The column called `name`, whatever its case or spacing."""
        for spelling in (str, fold):
            found = [k for k, title in enumerate(self.header) if spelling(title) == spelling(name)]
            if len(found) > 1:
                raise InputError(f"{self.path} has {len(found)} columns called '{name}'. Rename all but one.")
            if found:
                return found[0]
        return None

    def index(self, name: str) -> int:
        if (found := self.find(name)) is None:
            raise unknown(f"column of {self.path}:", name, self.header)
        return found

    @cached_property
    def _decimal_mark(self) -> str | None:
        """The mark that the file's unambiguous numbers use."""
        cells = (_tidy(cell) for row in self.rows[:5000] for cell in row)
        marks = {fits[0] for c in cells if len(fits := [m for m in ".," if _NUMBER[m].fullmatch(c)]) == 1}
        return marks.pop() if len(marks) == 1 else None

    def number(self, row: int, column: int) -> float | None:
        """The cell as a number: NaN if it is missing, None if it is text."""
        cell = self.rows[row][column]
        if cell.casefold() in MISSING:
            return math.nan
        if self.separator == "," and self._decimal_mark != "," and _PLAIN.fullmatch(cell):
            return float(cell)
        cell = _tidy(cell)
        divisor, cell = (100, cell[:-1].strip()) if cell.endswith("%") else (1, cell)
        readings = {
            mark: float(re.sub(rf"[^\d{mark}eE+-]", "", cell).replace(",", "."))
            for mark in ".,"
            if _NUMBER[mark].fullmatch(cell)
        }
        if len(set(readings.values())) < 2:
            return next((value / divisor for value in readings.values()), None)
        if self._decimal_mark is None and ("," in cell or self.separator == ";"):
            raise InputError(
                f"{self.place(row)}: '{cell}' could be {readings['.']:g} or {readings[',']:g}. "
                "Save the file without thousands separators and with a decimal point."
            )
        return readings[self._decimal_mark or "."] / divisor

    def text_at(self, row: int, column: int) -> str:
        """The cell without the apostrophe that keeps a spreadsheet from reading it as a formula."""
        cell = self.rows[row][column]
        return cell[1:] if re.match(r"'[=+\-@]", cell) else cell


def _records(text: str, separator: str, most: int | None = None) -> list[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    stripped = ((reader.line_num, [cell.strip() for cell in row]) for row in reader)
    return list(itertools.islice((record for record in stripped if any(record[1])), most))


def _separator(text: str) -> str:
    """The separator that splits the most lines into equally many cells. Commas lose ties, as they may be decimal."""

    def agreement(separator: str) -> int:
        widths = collections.Counter(len(row) for _, row in _records(text, separator, 200) if len(row) > 1)
        return max(widths.values(), default=0)

    best = max("\t;|,", key=agreement)
    return best if agreement(best) else " "


def read_table(path: Path, header: bool | None = True) -> Table:
    """Reads a CSV file. With `header=None`, the first row is the header if it contains no number."""
    text = read_text(path)
    declared = re.match(r'"?sep=(.)"?\n', text, flags=re.IGNORECASE)
    text = "\n" + text[declared.end() :] if declared else text
    try:
        separator = declared[1] if declared else _separator(text)
        records = _records(text, separator)
    except csv.Error as error:
        raise InputError(f"{path} is not a CSV file ({error}). Check for an unclosed quote.") from None

    def filled(row: list[str]) -> int:
        return sum(map(bool, row))

    width = max(collections.Counter(len(row) for _, row in records).most_common(1), default=(0, 0))[0]
    usual = max((filled(row) for _, row in records[:50]), default=0)
    # Titles, comments and footers fill a cell or two, however many separators pad them.
    while records and (filled(records[0][1]) <= usual // 2 or records[0][1][0].startswith("# ")):
        del records[0]
    while records and filled(records[-1][1]) == 1 and len(records[-1][1]) < width:
        del records[-1]
    if len(records) > 2 and _TOTAL.fullmatch(records[-1][1][0]) and not _TOTAL.fullmatch(records[-2][1][0]):
        del records[-1]
    if header is None and records:
        header = not any(_NUMBER[mark].fullmatch(_tidy(cell)) for cell in records[0][1] for mark in ".,")
    if len(records) <= bool(header):
        raise InputError(f"{path} has no rows of data.")
    names = records.pop(0)[1] if header else [""] * width
    records = [(line, row) for line, row in records if row != names]  # a header repeated by joining files
    for line, row in records:
        if any(row[len(names) :]):
            raise InputError(
                f"{path}, line {line}, has {len(row)} cells for {len(names)} columns. "
                f"Put quotes around any cell that holds '{separator}'."
            )
        row += [""] * (len(names) - len(row))
    used = [k for k, name in enumerate(names) if name or any(row[k] for _, row in records)]
    rows = [[row[k] for k in used] for _, row in records]
    return Table(path, [names[k] for k in used], rows, [line for line, _ in records], separator)
