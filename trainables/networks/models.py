"""The thesis's networks (snowpac-thesis 7.1, with the layer sizes of HORD's code)."""

import math
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

type PoolOrigin = tuple[Tensor, int, torch.dtype]  # the state of the random numbers, the size and the type


class PooledDropout(nn.Dropout):
    """Element-wise dropout that, on a CPU, cuts each mask from one long random pool.

    Drawing a fresh mask costs more than the convolution before it. A window at a random offset has the same
    distribution within a step, and lines up with an earlier step's about once in a million.
    """

    SLACK = 2**20
    _pool: Tensor | None = None
    origin: PoolOrigin | None = None  # all that a checkpoint needs of the pool

    def draw_pool(self, origin: PoolOrigin) -> Tensor:
        """Leaves the random numbers where the drawing ended."""
        self.origin = random_state, size, dtype = origin
        torch.set_rng_state(random_state)
        self._pool = (torch.rand(size) >= self.p).to(dtype).mul_(1 / (1 - self.p))
        return self._pool

    def forward(self, x: Tensor) -> Tensor:
        if not self.training or self.p in (0, 1) or x.device.type != "cpu":
            return functional.dropout(x, self.p, self.training)
        if self._pool is None or len(self._pool) < x.numel() + self.SLACK:
            self._pool = self.draw_pool((torch.get_rng_state(), x.numel() + self.SLACK, x.dtype))
        offset = int(torch.randint(self.SLACK, ()))
        return x * self._pool.as_strided(x.shape, x.stride(), offset)


def mlp(inputs: int, widths: Sequence[int], classes: int) -> nn.Sequential:
    layers: list[nn.Module] = [nn.Flatten()]
    for width in widths:
        layers += [nn.Linear(inputs, width), nn.ReLU(inplace=True)]
        inputs = width
    return nn.Sequential(*layers, nn.Linear(inputs, classes))


def cnn(shape: Sequence[int], settings: Mapping[str, Any], classes: int) -> tuple[nn.Sequential, int]:
    """Two convolutional blocks and two hidden layers, and the multiply-adds that one image costs."""
    channels, side = shape[0], shape[1]
    layers: OrderedDict[str, nn.Module] = OrderedDict()
    cost = 0
    for k, pool in ((1, 3), (2, 2)):
        name, kernel, stride = f"conv{k}", settings[f"kernel{k}"], settings[f"stride{k}"]
        padding = max(0, math.ceil((kernel - side) / 2))  # only for a map smaller than the kernel
        layers[name] = convolution = nn.Conv2d(channels, settings[name], kernel, stride, padding)
        _initialise(convolution, settings[f"std_{name}"])
        layers[f"norm{k}"] = norm = nn.BatchNorm2d(settings[name])
        nn.init.uniform_(norm.weight)  # as Torch7 did
        side = (side + 2 * padding - kernel) // stride + 1
        cost += side**2 * convolution.weight.numel()
        # ReLU commutes with dropout and max-pooling, so it goes last, where the map is smallest.
        layers[f"dropout_{name}"] = PooledDropout(settings[f"dropout_{name}"])
        layers[f"pool{k}"] = nn.MaxPool2d(min(pool, side))
        layers[f"relu{k}"] = nn.ReLU()
        channels, side = settings[name], side // min(pool, side)
    layers["flatten"] = nn.Flatten()
    width = channels * side**2
    for name in ("fc1", "fc2"):
        layers[name] = linear = nn.Linear(width, settings[name])
        _initialise(linear, settings[f"std_{name}"])
        layers[f"leak_{name}"] = nn.LeakyReLU(settings[f"leak_{name}"])
        layers[f"dropout_{name}"] = PooledDropout(settings[f"dropout_{name}"])
        cost, width = cost + linear.weight.numel(), settings[name]
    layers["output"] = nn.Linear(width, classes)
    return nn.Sequential(layers), cost + width * classes


def _initialise(layer: nn.Conv2d | nn.Linear, deviation: float) -> None:
    nn.init.normal_(layer.weight, std=deviation)
    assert layer.bias is not None
    nn.init.zeros_(layer.bias)
