"""Converts a run's printed scores to one unit, so that 900ms compares as less than 1.2s."""

import contextlib
import os
import tempfile
from pathlib import Path

SECONDS = {
    name: size
    for size, names in {
        1e-9: "ns nsec",
        1e-6: "us µs usec",
        1e-3: "ms msec millisecond milliseconds",
        1.0: "s sec secs second seconds",
        60.0: "m min mins minute minutes",
        3600.0: "h hr hrs hour hours",
        86400.0: "d day days",
    }.items()
    for name in names.split()
}
_BYTES = {"B": 1.0, "bytes": 1.0, "kB": 1e3, "KB": 1e3, "MB": 1e6, "GB": 1e9, "TB": 1e12}
_BYTES |= {"KiB": 2.0**10, "MiB": 2.0**20, "GiB": 2.0**30, "TiB": 2.0**40}
_PREFIXES = {"n": 1e-9, "u": 1e-6, "µ": 1e-6, "m": 1e-3, "c": 1e-2, "": 1.0, "k": 1e3, "M": 1e6, "G": 1e9}
_FAMILIES = (
    SECONDS,
    _BYTES,
    *({prefix + base: size for prefix, size in _PREFIXES.items()} for base in ("m", "Hz", "W", "J", "bps")),
)


def is_known_unit(word: str) -> bool:
    """Whether a word after a space is a unit, and not the next word of a sentence."""
    return word == "%" or any(part in family for part in word.split("/") for family in _FAMILIES)


def _ratio(unit: str, wanted: str) -> float | None:
    if unit == wanted:
        return 1.0
    if "/" in unit and "/" in wanted:
        above, below = (_ratio(*pair) for pair in zip(unit.split("/"), wanted.split("/"), strict=True))
        return above / below if above and below else None
    return next((family[unit] / family[wanted] for family in _FAMILIES if unit in family and wanted in family), None)


class CommonUnit:
    """Converts to the first unit seen in the run. A file shares that unit between workers and across resumes."""

    def __init__(self, objective: int = 0) -> None:
        self._unit = ""
        self._file = f"unit-{objective}.txt" if objective else "unit.txt"

    def convert(self, value: float, unit: str, run_folder: Path | None) -> float:
        if not unit:
            return value
        self._unit = self._unit or _shared_unit(unit, run_folder, self._file)
        ratio = _ratio(unit, self._unit)
        if ratio is None:
            raise ValueError(
                f"{value:g} {unit} cannot be compared with earlier scores in {self._unit}. Print one unit."
            )
        return value * ratio


def _shared_unit(unit: str, run_folder: Path | None, file: str) -> str:
    if run_folder is None:
        return unit
    path = Path(run_folder, file)
    # Linking is atomic, and fails if another worker has already written the file.
    with contextlib.suppress(OSError), tempfile.NamedTemporaryFile(dir=run_folder, buffering=0) as draft:
        draft.write(unit.encode())
        os.link(draft.name, path)
    with contextlib.suppress(OSError):
        return path.read_text(encoding="utf-8").strip() or unit
    return unit
