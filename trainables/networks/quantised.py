"""Quantisation-aware fine-tuning of a ResNet-18 with 41 bit widths (eml-thesis 4.2.2).

The thesis does not say what the 41 are. Here they are the weights of the 21 layers, then the inputs of all layers
but the first. Given only 21 widths, the inputs are left as they are.
"""

from collections.abc import Mapping
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional
from torchvision.models.resnet import BasicBlock, conv1x1, conv3x3

from thalweg.errors import InputError
from thalweg.trainables.data import cache
from thalweg.trainables.networks import loop
from thalweg.trainables.networks.resident import ResidentData
from thalweg.trainables.networks.trainable import Network

# The weights that release 0.1.0 left in caches and run folders name a block's layers differently.
RENAMED_LAYERS = {
    ".body.0.0.": ".conv1.",
    ".body.0.1.": ".bn1.",
    ".body.2.0.": ".conv2.",
    ".body.2.1.": ".bn2.",
    ".shortcut.": ".downsample.",
}
LAYERS = 21
ALMOST_HALF = 0.4999  # of a level: what lies this far outside the range still rounds into it


def quantise(x: Tensor, low: Tensor, high: Tensor, bits: int) -> Tensor:
    """Rounds to 2^bits levels from `low` to `high` (eq. 4.3), with a straight-through gradient."""
    top = 2**bits - 1
    scale = ((high - low) / top).clamp_min(1e-12).float().reshape(1)
    zero = (-low / scale).round().clamp(0, top).int()
    if x.is_cuda:
        return torch.fake_quantize_per_tensor_affine(x, scale, zero, 0, top)
    # On a CPU that kernel takes one number at a time, and would be half the cost of a trial.
    lowest, highest = -zero.item() - ALMOST_HALF, top - zero.item() + ALMOST_HALF
    levels = functional.hardtanh(x * (1 / scale).item(), lowest, highest)
    levels.detach().round_()  # in place, so that the gradient does not see it
    return levels * scale.item()


class Quantised(nn.Module):
    """A layer whose weights and inputs are quantised once their widths are set."""

    input_top: Tensor
    weight_bits: int | None = None
    input_bits: int | None = None

    def __init__(self, layer: nn.Conv2d | nn.Linear) -> None:
        super().__init__()
        self.layer = layer
        self.register_buffer("input_top", torch.ones(()))

    def forward(self, x: Tensor) -> Tensor:
        weight: Tensor = self.layer.weight
        if self.weight_bits is None and self.training:
            # A static range, calibrated while pre-training. Inputs follow a ReLU, so it starts at zero.
            sample = x[:16].detach().flatten()[:: x[:16].numel() // 4000 | 1]  # an odd stride, to meet every channel
            self.input_top.lerp_(sample.float().quantile(0.999), 0.1)
        if self.weight_bits is not None:
            weight = quantise(weight, *torch.aminmax(weight.detach()), self.weight_bits)
        if self.input_bits is not None:
            x = quantise(x.float(), torch.zeros_like(self.input_top), self.input_top, self.input_bits)
        if isinstance(self.layer, nn.Linear):
            return functional.linear(x, weight, self.layer.bias)
        if self.layer.kernel_size == (1, 1):
            # The same as striding, where oneDNN's backward pass overruns a buffer on narrow channels-last inputs.
            down, across = self.layer.stride
            return functional.conv2d(x[:, :, ::down, ::across], weight)
        return functional.conv2d(x, weight, None, self.layer.stride, self.layer.padding)


def _block(inputs: int, outputs: int, stride: int) -> BasicBlock:
    block = BasicBlock(inputs, outputs, stride)
    block.conv1, block.conv2 = Quantised(block.conv1), Quantised(block.conv2)
    if stride > 1:
        block.downsample = nn.Sequential(Quantised(conv1x1(inputs, outputs, stride)), nn.BatchNorm2d(outputs))
    return block


def resnet18(channels: int, width: int, classes: int, first_stride: int) -> nn.Sequential:
    """torchvision's blocks under a stem for small images. Its own `resnet18` fixes the width at 64."""
    stem = nn.Sequential(Quantised(conv3x3(channels, width, first_stride)), nn.BatchNorm2d(width))
    layers: list[nn.Module] = [stem, nn.ReLU()]
    for stage in range(4):
        outputs, stride = (2 * width, 2) if stage else (width, 1)
        layers += [_block(width, outputs, stride), _block(outputs, outputs, 1)]
        width = outputs
    return nn.Sequential(*layers, nn.AdaptiveAvgPool2d(1), nn.Flatten(), Quantised(nn.Linear(width, classes)))


def _current_name(name: str) -> str:
    for old, new in RENAMED_LAYERS.items():
        name = name.replace(old, new)
    return name


class QuantisedResNet(Network):
    """Pre-trains on all training rows, once for each node's cache, and fine-tunes a copy in each trial."""

    def __init__(
        self,
        data: str,
        width: int = 64,
        first_stride: int = 1,
        pretrain_epochs: int = 50,
        pretrain_lr: float = 1e-4,
        **options: Any,
    ) -> None:
        super().__init__(data, **options)
        self.width, self.first_stride = width, first_stride
        self.pretraining = pretrain_epochs, pretrain_lr

    def _fresh(self) -> nn.Module:
        return resnet18(self.data.shape[0], self.width, self.data.classes, self.first_stride)

    def prepare(self) -> None:
        super().prepare()
        recipe = (self.entry, self.sizes[1], self.width, self.first_stride, self.pretraining)
        folder = cache.ensure(cache.entry_name("resnet18", [], *recipe), self._pretrain)
        self._pretrained = self.read_weights((folder / "weights.pt").read_bytes())

    def read_weights(self, weights: bytes) -> dict[str, Tensor]:
        return {_current_name(name): tensor for name, tensor in super().read_weights(weights).items()}

    def _pretrain(self, folder: Path) -> None:
        data = ResidentData(cache.load(self.entry), self.data.device, None, self.sizes[1])
        epochs, rate = self.pretraining
        with torch.random.fork_rng():
            torch.manual_seed(0)
            model = self._fresh().to(data.device, memory_format=torch.channels_last)  # type: ignore[call-overload]
            optimiser = torch.optim.Adam(model.parameters(), rate, fused=True)
            list(loop.train(model, optimiser, data, loop.Plan(epochs, 128, shuffle=True, bfloat16=self.bfloat16)))
        torch.save(model.state_dict(), folder / "weights.pt")

    def build(self, chosen: Mapping[str, Any]) -> nn.Module:
        model = self._fresh()
        model.load_state_dict(self._pretrained)
        layers = [module for module in model.modules() if isinstance(module, Quantised)]
        bits = chosen["bits"]
        if np.shape(bits) not in ((LAYERS,), (2 * LAYERS - 1,)):
            raise InputError(f"bits must list {LAYERS} widths for the weights, or {2 * LAYERS - 1} with the inputs'.")
        for layer, weight_bits, input_bits in zip_longest(layers, bits[:LAYERS], [None, *bits[LAYERS:]]):
            layer.weight_bits, layer.input_bits = weight_bits, input_bits
        return model

    def optimiser_for(self, chosen: Mapping[str, Any]) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.model.parameters(), chosen["lr"], fused=True)
