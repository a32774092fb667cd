"""Turns a program's output into the lines that a terminal shows, one after another."""

import re
from dataclasses import dataclass

MAX_LINE = 2**20  # a longer line is cut to its end
MAX_FRAME = 2000  # the same limit for an overwritten line

_ESCAPE = r"\x1b(?:\[[0-?]{0,60}[ -/]?[@-~]|\][^\x07\x1b\n]{0,2000}(?:\x07|\x1b\\)|[()][\w]|[0-9=>A-Z])"
_CONTROL = re.compile(rf"({_ESCAPE}|\x08+|[\x00-\x07\n-\x1f\x7f\ufeff])")
_UNFINISHED_ESCAPE = re.compile(r"\x1b(?:\[[0-?]{0,60}[ -/]?|\][^\x07\x1b\n]{0,2000}\x1b?|[()])?\Z")
_TO_FIRST_COLUMN = ("\r", "\x1b[G", "\x1b[0G", "\x1b[1G", "\x1b[H", "\x1b8", "\x1b[u")
_CURSOR_LEFT = re.compile(r"\x1b\[(\d{0,9})D")


@dataclass(frozen=True, slots=True)
class Line:
    text: str
    overwritten: bool = False  # the line was later overwritten, like a frame of a progress bar


class Terminal:
    """Drops colours and other escape codes, and follows carriage returns and backspaces.

    Text that is written over a line replaces all of it. A real terminal would leave the end of a longer line
    standing, and so show `0.25` over `0.1234` as `0.2534`.
    """

    def __init__(self) -> None:
        self._text = ""
        self._cursor = 0
        self._held_back = ""

    def feed(self, output: str) -> list[Line]:
        """Returns the lines that `output` completes. The stream may be split into chunks anywhere."""
        output, self._held_back = self._held_back + output, ""
        if unfinished := _UNFINISHED_ESCAPE.search(output):
            output, self._held_back = output[: unfinished.start()], unfinished[0]
        lines = []
        for index, piece in enumerate(_CONTROL.split(output)):
            if index % 2 == 0:
                lines += self._write(piece)
            elif piece in ("\n", "\v", "\f"):
                lines += self.end_line()
            elif piece in _TO_FIRST_COLUMN:
                self._cursor = 0
            elif piece[0] == "\b":
                self._cursor = max(self._cursor - len(piece), 0)
            elif left := _CURSOR_LEFT.fullmatch(piece):
                self._cursor = max(self._cursor - int(left[1] or 1), 0)
        return lines

    def end_line(self) -> list[Line]:
        """The line under the cursor, unless it is blank."""
        text, self._text, self._cursor = self._text, "", 0
        return [Line(text)] if text.strip() else []

    def _write(self, text: str) -> list[Line]:
        if not text:
            return []
        frame = _end_of(self._text, MAX_FRAME) if self._cursor < len(self._text) else ""
        # A line that is edited in place is emitted at every edit, so it is kept short.
        kept = _end_of(self._text[: self._cursor], MAX_FRAME) if frame else self._text
        self._text = _end_of(kept + text, MAX_LINE)
        self._cursor = len(self._text)
        return [Line(frame, overwritten=True)] if frame.strip() else []


def _end_of(text: str, limit: int) -> str:
    # The cut may fall inside a name. The "_" keeps the remainder from matching another name.
    return text if len(text) <= limit else "_" + text[-limit // 2 :]
