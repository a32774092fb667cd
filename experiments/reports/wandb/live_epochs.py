"""The list of the epochs that were sent while their trials ran. The journal has them only at each trial's end."""

import contextlib
import fcntl
import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple


class LiveEpoch(NamedTuple):
    events: int  # how many of the journal's came before it
    trial: int
    repeat: int
    epoch: int
    report: dict[str, float]


class LiveEpochs:
    """Every sender reads it, so that all put the rows in the same order."""

    def __init__(self, folder: Path) -> None:
        self._path, self._position = folder / "wandb" / "live-epochs.jsonl", 0

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        """While a sender reads on in the journal, so that no epoch is entered behind its place there."""
        with self._path.open("ab") as file:
            fcntl.flock(file, fcntl.LOCK_EX)
            yield

    def unread(self) -> list[LiveEpoch]:
        epochs = []
        with self._path.open("rb") as file:
            file.seek(self._position)
            for line in file:
                self._position += len(line)
                with contextlib.suppress(ValueError, TypeError):  # it was torn by a kill, and never sent
                    epochs.append(LiveEpoch(*json.loads(line)))
        return epochs

    def add(self, epochs: Sequence[LiveEpoch]) -> None:
        with self._path.open("a") as file:
            file.writelines(f"\n{json.dumps(epoch)}" for epoch in epochs)
