"""Networks as trainables: parameters in, validation error in percent out."""

import io
import math
import os
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from thalweg.errors import InputError
from thalweg.trainables.data import cache
from thalweg.trainables.devices import Device, torch_device
from thalweg.trainables.evaluation import remark, report, trial_seed
from thalweg.trainables.networks import loop, models, parallel, settings, state
from thalweg.trainables.networks.resident import ResidentData

# Epochs before the last are scored on this many validation rows: enough for a curve, at a fifth of the cost.
CURVE_ROWS = 2000


def _note_on(device: Device) -> str | None:
    if device.gpu is None and os.environ.get("CUDA_VISIBLE_DEVICES", "") not in ("", "-1"):
        return f"Warning: a trial that was given a GPU trains on the CPU, since {device.why_not}."
    if device.gpu and (cards := torch.cuda.device_count()) > 1 and parallel.cards_to_use() == 1:
        return f"Note: a trial sees {cards} GPUs and trains on one. By default, Ray runs a trial on each."
    return None


class Network:
    """Trains a model on the parameters that it is called with. A subclass says how to `build` it.

    `data` is an entry of the cache. After a call, `model`, `optimiser` and `plan` are those that it used.
    """

    silent = True
    worth_bfloat16 = True
    error_name: str | None = None  # if the error is one of several objectives

    def __init__(
        self,
        data: str,
        epochs: int | None = None,
        train_size: int | None = None,
        validation_size: int | None = None,
        shuffle: bool = False,
        precision: str = "auto",
    ) -> None:
        if precision not in ("auto", "float32", "bfloat16"):
            raise InputError(f"trainable.precision must be auto, float32 or bfloat16, not {precision!r}.")
        self.entry, self.epochs, self.shuffle, self.precision = data, epochs, shuffle, precision
        self.sizes = train_size, validation_size

    def prepare(self) -> None:
        """Uses a GPU if one is visible: Ray hides all but those that it gave the trial."""
        found = torch_device()
        device = torch.device("cuda" if found.gpu else "cpu")
        self._device_note = _note_on(found)
        torch.set_num_threads(int(os.environ.get("OMP_NUM_THREADS") or torch.get_num_threads()))
        torch.set_flush_denormal(True)  # weights decaying towards zero would slow a CPU many times over
        loop.keep_freed_memory()
        self.data = ResidentData(cache.load(self.entry), device, *self.sizes)
        fast = self.worth_bfloat16 and loop.fast_at_bfloat16(device)
        self.bfloat16 = self.precision == "bfloat16" or (self.precision == "auto" and fast)
        torch.optim.SGD([nn.Parameter(torch.zeros(1))]).zero_grad()  # its lazy imports take a second or two

    def build(self, chosen: Mapping[str, Any]) -> nn.Module:
        raise NotImplementedError

    def optimiser_for(self, chosen: Mapping[str, Any]) -> torch.optim.Optimizer:
        # Dampened as in eq. 5.7. Without it a step is 1 / (1 - momentum) times too long.
        return torch.optim.SGD(
            self.model.parameters(),
            lr=chosen["lr"],
            momentum=chosen["momentum"],
            dampening=chosen["momentum"],
            weight_decay=chosen["weight_decay"],
            fused=True,
        )

    def penalty(self, chosen: Mapping[str, Any]) -> Callable[[], Tensor] | None:
        return None

    def extra_results(self) -> dict[str, Any]:
        return {}

    def _start(self, params: Mapping[str, Any]) -> dict[str, Any]:
        chosen = settings.resolve(type(self).__name__, params, self.epochs)
        self.model = self.build(chosen).to(self.data.device, memory_format=torch.channels_last)  # type: ignore[call-overload]
        return chosen

    def __call__(self, params: Mapping[str, Any]) -> dict[str, Any]:
        data = self.data
        if self._device_note:
            remark(self._device_note)
        with torch.random.fork_rng(devices=[data.device] if data.device.type == "cuda" else []):
            torch.manual_seed(trial_seed())
            chosen = self._start(params)
            self.optimiser = self.optimiser_for(chosen)
            schedule = (chosen["epochs"], chosen["batch_size"], chosen["lr_decay"])
            self.plan = loop.Plan(*schedule, self.shuffle, self.bfloat16, self.penalty(chosen))
            position = state.restore(self.model, self.optimiser, data.device)
            spread = parallel.on_its_cards(self.model)
            try:
                for loss in loop.train(spread, self.optimiser, data, self.plan, position):
                    rows = data.validation if position.epochs == self.plan.epochs else data.validation.head(CURVE_ROWS)
                    error = loop.error_rate(spread, data, rows, self.bfloat16)
                    state.save(self.model, self.optimiser, position, data.device)
                    report({self.error_name: error} if self.error_name else error, train_loss=loss)
            except loop.Diverged:
                return {self.error_name or "value": 100 * (1 - 1 / data.classes), "diverged": 1, **self.extra_results()}
        return {self.error_name or "value": error, **self.extra_results()}

    def weights(self) -> bytes:
        buffer = io.BytesIO()
        torch.save({name: tensor.cpu() for name, tensor in self.model.state_dict().items()}, buffer)
        return buffer.getvalue()

    def read_weights(self, weights: bytes) -> dict[str, Tensor]:
        return dict(torch.load(io.BytesIO(weights), weights_only=True, map_location="cpu"))

    def score_test(self, params: Mapping[str, Any], weights: bytes) -> dict[str, float]:
        if not len((test := self.data.test).y):
            return {}
        self._start(params)
        self.model.load_state_dict(self.read_weights(weights))
        return {"test_error": loop.error_rate(self.model, self.data, test, self.bfloat16)}


class Mlp(Network):
    """6-MLP: one hidden layer, with all weights and biases drawn from one normal distribution."""

    worth_bfloat16 = False  # casting the weights costs more than their small products save

    def build(self, chosen: Mapping[str, Any]) -> nn.Module:
        model = models.mlp(math.prod(self.data.shape), [chosen["hidden"]], self.data.classes)
        for parameter in model.parameters():
            nn.init.normal_(parameter, chosen["init_mean"], chosen["init_std"])
        return model


class Dnn(Network):
    """The ProSRS paper's network (appendix C): two hidden layers under L1 and L2 penalties."""

    worth_bfloat16 = False

    def build(self, chosen: Mapping[str, Any]) -> nn.Module:
        return models.mlp(math.prod(self.data.shape), [chosen["hidden1"], chosen["hidden2"]], self.data.classes)

    def penalty(self, chosen: Mapping[str, Any]) -> Callable[[], Tensor]:
        matrices = [parameter for parameter in self.model.parameters() if parameter.ndim == 2]
        l1, l2 = chosen["l1"], chosen["l2"]
        return lambda: torch.stack([l1 * w.abs().sum() + l2 / 2 * w.square().sum() for w in matrices]).sum()


class Cnn(Network):
    """8-CNN, 15-CNN and 19-CNN, which differ only in what is tuned.

    `max_multiply_adds` is a measured limit. With `count_weights`, the results are named `error` and `weights`.
    """

    def __init__(
        self, data: str, max_multiply_adds: float | None = None, count_weights: bool | None = None, **options: Any
    ) -> None:
        super().__init__(data, **options)
        self.max_multiply_adds, self.count_weights = max_multiply_adds, count_weights
        self.error_name = "error" if count_weights else None

    def build(self, chosen: Mapping[str, Any]) -> nn.Module:
        model, self.multiply_adds = models.cnn(self.data.shape, chosen, self.data.classes)
        return model

    def extra_results(self) -> dict[str, Any]:
        # The cost is a product of the parameters, so its logarithm is far easier to model.
        limits = [math.log(self.multiply_adds / self.max_multiply_adds)] if self.max_multiply_adds else []
        results = {"multiply_adds": self.multiply_adds, "constraints": limits}
        if self.count_weights:
            results["weights"] = sum(parameter.numel() for parameter in self.model.parameters())
        return results
