"""YAHPO Gym's models of real tuning runs (Pfisterer et al.): realistic objectives that answer at once."""

import functools
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from thalweg.errors import InputError
from thalweg.trainables.problems.functions import Vector

LCBENCH_EPOCHS = 52
_LCBENCH = ("batch_size", "learning_rate", "momentum", "weight_decay", "num_layers", "max_units", "max_dropout")
_RPART = ("cp", "maxdepth", "minbucket", "minsplit")
_IMPUTE = "num.impute.selected.cpo"


@functools.cache
def _load(folder: Path) -> tuple[Any, dict[str, dict[str, int]]]:
    import onnxruntime

    if not (folder / "model.onnx").exists():
        raise InputError(f"{folder / 'model.onnx'} is missing. Give --data-dir, a folder that holds yahpo/.")
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    model = onnxruntime.InferenceSession(folder / "model.onnx", options)
    return model, json.loads((folder / "encoding.json").read_text())


class Task:
    """One data set of `lcbench` (funnel-shaped networks) or `rbv2_rpart` (decision trees)."""

    def __init__(self, data_dir: Path, family: str, task: str) -> None:
        self.family, self.task = family, task
        self._model, self._codes = _load(data_dir / "yahpo" / family)

    def _predict(self, categories: list[Any], numbers: list[Any]) -> Vector:
        columns = np.broadcast_arrays(*map(np.atleast_1d, categories + numbers))
        inputs = {
            "x_cat": np.column_stack(columns[: len(categories)]).astype(np.int32),
            "x_cont": np.column_stack(columns[len(categories) :]).astype(np.float32),
        }
        return np.asarray(self._model.run(None, inputs)[0], dtype=float)

    def training(self, params: Mapping[str, Any], epochs: Any) -> tuple[Vector, Vector]:
        """An lcbench network's error in percent, and its training seconds, after each of `epochs`."""
        task = self._codes["OpenML_task_id"][self.task]
        outputs = self._predict([task], [epochs, *(params[name] for name in _LCBENCH)])
        return 100 - outputs[:, 1], outputs[:, 0]

    def errors(self, params: Mapping[str, Any]) -> Vector:
        """The final error in percent. Parameters may be arrays."""
        if self.family == "lcbench":
            return self.training(params, LCBENCH_EPOCHS)[0]
        impute = [self._codes[_IMPUTE][f"impute.{name}"] for name in np.atleast_1d(params["impute"])]
        numbers = [*(params[name] for name in _RPART), 1, 10]  # all of the data; the last repetition
        return 100 - 100 * self._predict([self._codes["task_id"][self.task], impute], numbers)[:, 0]
