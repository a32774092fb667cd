"""Real trainings that were recorded at random points. A search gets the nearest one that it has not had yet."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from thalweg.errors import InputError


def task_names(data_dir: Path) -> list[str]:
    """Each is FAMILY-TASK."""
    if not (names := sorted(path.stem for path in (data_dir / "recorded").glob("*.npz"))):
        raise InputError(f"There are no recorded tasks in {data_dir / 'recorded'}. Give --data-dir.")
    return names


def _is_unordered(entry: Any) -> bool:
    return isinstance(entry, list) and isinstance(entry[0], (str, bool))


class RecordedTask:
    """`space` has a list of values for each parameter, or its `low`, `high`, `log` and `int`."""

    def __init__(self, data_dir: Path, name: str) -> None:
        with np.load(data_dir / "recorded" / f"{name}.npz") as file:
            self.space: dict[str, Any] = json.loads(str(file["space"]))
            self._x, self._weights, self._loss = file["x"], file["weights"], file["loss"].astype(float)
        self.name, self.family, self.epochs = name, name.partition("-")[0], self._loss.shape[1]
        self._unordered = np.array([_is_unordered(entry) for entry in self.space.values()])
        truths = np.nan_to_num(self._loss[:, -1].mean(axis=1), nan=np.inf)
        self._regrets = np.minimum(truths, np.median(truths)) - truths.min()
        self.worst_regret = float(self._regrets.max())  # the median point's
        self.worst_loss = float(np.nanmax(self._loss))

    def _position(self, params: Mapping[str, Any]) -> list[float]:
        position = []
        for name, entry in self.space.items():
            if isinstance(entry, list):
                position.append(entry.index(params[name]) / (1 if _is_unordered(entry) else len(entry) - 1))
            else:
                value, low, high = map(math.log if entry["log"] else float, (params[name], entry["low"], entry["high"]))
                position.append((value - low) / (high - low))
        return position

    def nearest(self, params: Mapping[str, Any], taken: dict[str, int]) -> int:
        """`taken` has the row of each point that the search has had, and gains this one's."""
        if (key := repr(params)) not in taken:
            gaps = self._x - self._position(params)
            distances = np.square(np.where(self._unordered, np.abs(gaps) > 1e-3, gaps) * self._weights).sum(axis=1)
            distances[list(taken.values())] += 1e6
            taken[key] = int(distances.argmin())
        return taken[key]

    def curve(self, row: int, seed: int) -> NDArray[np.float64]:
        """The losses of one of the row's training seeds. NaN is a diverged training."""
        return self._loss[row, :, np.random.default_rng([seed, row]).integers(self._loss.shape[2])]

    def regret(self, row: int) -> float:
        """The mean over training seeds, above the task's lowest."""
        return float(self._regrets[row])
