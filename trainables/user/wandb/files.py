"""Reads the file of a W&B run, also while it is being written. The client has no function for that."""

import json
import struct
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

_BLOCK, _HEADER = 32768, 7
_WHOLE, _LAST = 1, 4


class RunFile:
    """The file is a LevelDB log: records cut into fragments that do not cross a block's end."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._position = _HEADER
        self._fragments = b""

    def new_records(self) -> Iterator[Any]:
        """Yields the records that were completed since the last call."""
        from wandb.proto import wandb_internal_pb2

        with self._path.open("rb") as file:
            while True:
                if (room := _BLOCK - self._position % _BLOCK) < _HEADER:
                    self._position += room
                file.seek(self._position)
                header = file.read(_HEADER)
                if len(header) < _HEADER:
                    return
                _, length, kind = struct.unpack("<IHB", header)
                fragment = file.read(length)
                if len(fragment) < length:
                    return
                self._position += _HEADER + length
                self._fragments += fragment
                if kind in (_WHOLE, _LAST):
                    whole, self._fragments = self._fragments, b""
                    yield wandb_internal_pb2.Record.FromString(whole)  # type: ignore[attr-defined]


def records(path: Path) -> Iterator[Any]:
    return RunFile(path).new_records()


def name_of(item: Any) -> str:
    return str(item.key or ".".join(item.nested_key))


def row_of(items: Iterable[Any]) -> dict[str, Any]:
    return {name_of(item): json.loads(item.value_json) for item in items if item.value_json}


def rows(path: Path, summary: bool = False) -> Iterator[dict[str, Any]]:
    """Yields the logged rows in order, or with `summary` the summary updates."""
    for record in records(path):
        if row := row_of(record.summary.update if summary else record.history.item):
            yield row
