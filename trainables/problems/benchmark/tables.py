"""Tables of real trainings: the loss and the training time at every point of a grid, for a few training seeds.

`fcnet` is from HPOlib (Klein and Hutter, 2019), `mlp` from HPOBench (Eggensperger et al., 2021) and `cell` from
NAS-Bench-201 (Dong and Yang, 2020). A table is an .npz file of these arrays:

space    JSON that maps each parameter to its values, in the order of the axes
loss     an axis for each parameter, and a last one for the training seed
seconds  the same shape as `loss`
size     the same again, if the table has it: the model's weights
"""

import functools
import json
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from thalweg.errors import InputError
from thalweg.trainables.problems.functions import Vector


@dataclass(frozen=True)
class Table:
    """The trainings of one kind of network on one data set."""

    values: dict[str, list[Any]]
    loss: Vector
    seconds: Vector
    size: Vector | None = None

    @property
    def lowest_mean_loss(self) -> float:
        return float(self.loss.mean(axis=-1).min())

    def mean_loss(self, params: Mapping[str, Any]) -> float:
        """What a point is worth: its loss, averaged over the training seeds."""
        return float(self.loss[self.place(params)].mean())

    def train(self, params: Mapping[str, Any], rng: np.random.Generator) -> tuple[float, float]:
        """The loss and the seconds of one training, with a random seed."""
        place = (*self.place(params), int(rng.integers(self.loss.shape[-1])))
        return float(self.loss[place]), float(self.seconds[place])

    def place(self, params: Mapping[str, Any]) -> tuple[int, ...]:
        return tuple(values.index(params[name]) for name, values in self.values.items())


@functools.cache
def read_table(data_dir: Path, task: str) -> Table:
    path = data_dir / "tables" / f"{task}.npz"
    if not path.exists():
        raise InputError(f"{path} is missing. Give --data-dir, a folder that holds tables/.")
    try:
        with np.load(path) as arrays:
            values = json.loads(str(arrays["space"]))
            size = arrays["size"].astype(float) if "size" in arrays else None
            table = Table(values, arrays["loss"].astype(float), arrays["seconds"].astype(float), size)
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} must be an .npz file with the arrays space, loss and seconds: {error}") from None
    grid = tuple(len(levels) for levels in values.values())
    if table.loss.shape[:-1] != grid or table.seconds.shape != table.loss.shape:
        raise InputError(f"In {path}, loss and seconds must have the shape {grid} and a last axis for the seeds.")
    return table
