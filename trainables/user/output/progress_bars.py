"""Recognises the progress bars of tqdm, Rich and Keras, and where one epoch's frames end."""

import re
from dataclasses import dataclass

_TQDM = re.compile(
    r"(?:(?<!\d)\d{1,3}%\|[^|]{0,500}\| *(?P<count>[\d.]+)\w?/\S+|(?<![\w.])(?P<open_count>\d+)[a-z]{1,9}) \[\d+:\d\d"
)
_KERAS_OR_RICH = re.compile(
    r"(?<![\d/])(?P<count>\d+)/(?:\d+|Unknown) (?:[━╸╺]{5}|\[[=>.]{5})|[━╸╺]{5} +(?P<after>\d+)[/%]"
)
_EPOCH = re.compile(r"\bepoch[ :=#\[]{0,3}(\d{1,9})", re.IGNORECASE)


@dataclass(frozen=True, slots=True)
class Bar:
    text: str  # without the bar itself, whose percentage would be misread as the value of its label
    count: float
    after: str = ""  # what another stream printed on the bar's line


def bar_in(line: str) -> Bar | None:
    if found := _TQDM.search(line):
        statistics, _, after = line[found.end() :].partition("]")
        if "[" in statistics:  # the postfix has brackets of its own
            statistics, _, after = line[found.end() :].rpartition("]")
        label = line[: found.start()].rstrip(": ")
        count = re.match(r"\d*", found["count"] or found["open_count"])
        return Bar(f"{label} ; {statistics}", float(count[0] or 0) if count else 0, after.strip())
    if found := _KERAS_OR_RICH.search(line):
        return Bar(line, float(found["count"] or found["after"]))
    return None


def epoch_in(line: str) -> int | None:
    found = _EPOCH.search(line)
    return int(found[1]) if found else None
