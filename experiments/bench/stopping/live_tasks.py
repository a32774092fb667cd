"""The tasks that have learning curves: small models that are really trained, and lcbench's fitted curves."""

import functools
import math
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from thalweg.experiments.bench.harness.suites import LCBENCH_TASKS, YAHPO_SPACES
from thalweg.searchers.space import Params
from thalweg.searchers.space.parameters import Choice, Float, Int
from thalweg.trainables.problems.benchmark import small_data, yahpo
from thalweg.trainables.problems.benchmark.small_network import Recipe, train
from thalweg.trainables.problems.benchmark.small_trees import Boosting, boost

EPOCHS = 27

type Training = Callable[[Params, int, np.random.Generator], Iterator[float]]


@dataclass(frozen=True)
class CurveTask:
    """A space, and a training that gives its validation loss after each epoch."""

    space: dict[str, Any]
    training: Training
    guess: float  # the loss of a model that has learnt nothing
    epochs: int = EPOCHS
    noisy: bool = True

    def curve(self, params: Params, seed: int) -> Iterator[float]:
        """Each point has its own initial weights and order of rows. A training ends when its loss overflows."""
        rng = np.random.default_rng([seed, zlib.crc32(repr(sorted(params.items())).encode())])
        losses = self.training(params, self.epochs, rng)
        for _ in range(self.epochs):
            with np.errstate(all="ignore"):
                loss = next(losses)
            yield loss
            if not math.isfinite(loss):
                return


def network(data: Callable[[], small_data.Split], counts_errors: bool = False, **fixed: Any) -> Training:
    def training(params: Params, epochs: int, rng: np.random.Generator) -> Iterator[float]:
        split = data()
        for trained in train(split, Recipe(**fixed, **params), epochs, rng):
            yield (trained.error_rate if counts_errors else trained.loss)(split.x_valid, split.y_valid)

    return training


def trees(data: Callable[[], small_data.Split]) -> Training:
    return lambda params, epochs, rng: boost(data(), Boosting(**params), epochs, rng)


_NETWORK = {
    "width": Int(8, 64, log=True),
    "layers": Int(1, 3),
    "batch": Int(32, 192, log=True),
    "forgetting": Float(0.01, 1, log=True),
    "init": Float(0.03, 5, log=True),
}
_SGD = {**_NETWORK, "rate": Float(1e-4, 10, log=True), "decay": Float(1e-6, 0.1, log=True)}
_ADAM = {**_NETWORK, "rate": Float(1e-5, 1, log=True), "decay": Float(1e-4, 3, log=True)}
_DROPOUT = {"dropout": Float(0, 0.8)}
_ACTIVATION = {"activation": Choice(["relu", "tanh"])}
_TREES = {
    "rate": Float(1e-3, 3, log=True),
    "depth": Int(1, 5),
    "l2": Float(1e-3, 300, log=True),
    "l1": Float(1e-3, 30, log=True),
    "rows": Float(0.1, 1),
    "columns": Float(0.03, 0.6, log=True),
    "longest_step": Float(0.1, 30, log=True),
}

# Every second task is kept out of development.
LIVE = {
    "digits_sgd": CurveTask(
        _SGD | _DROPOUT | {"input_noise": Float(0, 1.5)},
        network(small_data.digits, optimiser="sgd", schedule="cosine"),
        guess=math.log(10),
    ),
    "digits_adam": CurveTask(
        _ADAM | _DROPOUT | {"input_noise": Float(0, 1.5)},
        network(functools.partial(small_data.digits, 1400), counts_errors=True, optimiser="adam", schedule="steps"),
        guess=0.9,
    ),
    "friedman_adam": CurveTask(
        _ADAM | _ACTIVATION | {"square_forgetting": Float(1e-4, 0.3, log=True)},
        network(small_data.friedman, optimiser="adam", schedule="linear"),
        guess=1.0,
    ),
    "cancer_trees": CurveTask(_TREES, trees(small_data.breast_cancer), guess=math.log(2)),
    # The last two mislead. In one, those that lead early go on to overfit.
    "mislabelled": CurveTask(
        _ADAM | _DROPOUT | {"rate": Float(1e-3, 0.1, log=True), "init": Float(0.03, 1, log=True)},
        network(small_data.mislabelled_digits, optimiser="adam", schedule="constant"),
        guess=math.log(10),
    ),
    # In the other, nothing is learnt until the rate has warmed up, and the best settle only as it decays.
    "spirals": CurveTask(
        _SGD | _ACTIVATION | {"rate": Float(3e-3, 3, log=True), "warm_up": Float(0, 0.6)},
        network(small_data.spirals, optimiser="sgd", schedule="cosine"),
        guess=math.log(3),
    ),
}
LCBENCH = [f"lcbench_{task}" for task in LCBENCH_TASKS]


def curve_task(name: str, data_dir: Path) -> CurveTask:
    if name in LIVE:
        return LIVE[name]
    model = yahpo.Task(data_dir, *name.split("_"))

    def training(params: Params, epochs: int, rng: np.random.Generator) -> Iterator[float]:
        return iter(model.training(params, np.arange(1, epochs + 1))[0].tolist())

    return CurveTask(YAHPO_SPACES["lcbench"], training, guess=100.0, epochs=yahpo.LCBENCH_EPOCHS, noisy=False)
