"""A data set that stays on the training device in its stored form, and is normalised a batch at a time."""

from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from thalweg.trainables.data.cache import Dataset

# A text column's rarer values share one input.
MAX_ONE_HOT = 100


class Split(NamedTuple):
    """The stored inputs and the labels of the training, validation or test rows."""

    x: Tensor
    y: Tensor

    def head(self, count: int) -> Split:
        return Split(self.x[:count], self.y[:count])


class ResidentData:
    """A data set's splits on one device. On a CPU the tensors are views of the cache's files, which workers share."""

    def __init__(
        self, dataset: Dataset, device: torch.device, train_size: int | None, validation_size: int | None
    ) -> None:
        train, validation = dataset.split(train_size, validation_size)
        x, test_x = dataset.x, dataset.test_x
        self.mean, self.deviation = 0.0, 1.0
        if x.ndim == 2:
            x, test_x = (_table_inputs(rows, dataset.x[train], dataset.categories) for rows in (x, test_x))
        else:
            self.mean, self.deviation = _pixel_moments(x[train])

        def resident(inputs: NDArray[Any], labels: NDArray[Any]) -> Split:
            return Split(torch.from_numpy(inputs).to(device), torch.from_numpy(labels).to(device))

        self.train = resident(x[train], dataset.y[train])
        self.validation = resident(x[validation], dataset.y[validation])
        self._test = lambda: resident(test_x, dataset.test_y)
        self.device, self.classes = device, len(dataset.classes)
        self.shape = tuple(self.inputs(self.train.x[:1]).shape[1:])

    @property
    def test(self) -> Split:
        return self._test()

    def inputs(self, stored: Tensor) -> Tensor:
        """Network inputs. Images are stored channels-last already, so the permutation moves nothing."""
        if stored.ndim == 2:
            return stored
        return stored.permute(0, 3, 1, 2).float().sub_(self.mean).div_(self.deviation)


def _pixel_moments(images: NDArray[Any]) -> tuple[float, float]:
    counts = sum(torch.bincount(block.flatten(), minlength=256) for block in torch.from_numpy(images).split(1000))
    share, levels = np.asarray(counts) / images.size, np.arange(256)
    mean = float(share @ levels)
    return mean, float(share @ (levels - mean) ** 2) ** 0.5 or 1.0


def _table_inputs(rows: NDArray[Any], train: NDArray[Any], categories: list[int]) -> NDArray[Any]:
    """Numbers standardised by the training rows, with gaps at the mean, and text one-hot."""
    blocks = []
    for column, seen, count in zip(rows.T, train.T.astype(float), categories, strict=True):
        seen = seen[~np.isnan(seen)]
        if count:
            commonest = np.argsort(-np.bincount(seen.astype(int), minlength=count), kind="stable")[:MAX_ONE_HOT]
            blocks.append(column[:, None] == commonest)
        else:
            centre, spread = (seen.mean(), seen.std() or 1.0) if len(seen) else (0.0, 1.0)
            blocks.append(np.nan_to_num((column[:, None] - centre) / spread))
    return np.hstack(blocks).astype(np.float32)
