"""The one training loop."""

import ctypes
import math
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional

from thalweg.trainables.networks.resident import ResidentData, Split

# Reading the loss makes the host wait for a GPU, so there it is checked only this often.
GPU_CHECK_EVERY = 20
# Cross-entropy starts near ln(classes). A batch this far above that never comes back.
DIVERGED_LOSS = 1e6


class Diverged(Exception):
    """The loss has left the range from which training recovers."""


@dataclass(frozen=True)
class Plan:
    """How one training goes through the data."""

    epochs: int
    batch_size: int
    lr_decay: float = 0.0  # the rate at step t is lr / (1 + t * lr_decay)
    shuffle: bool = False  # reshuffles each epoch and drops the short last batch
    bfloat16: bool = False
    penalty: Callable[[], Tensor] | None = None


@dataclass
class Position:
    """How much of a plan is done."""

    epochs: int = 0
    steps: int = 0


def fast_at_bfloat16(device: torch.device) -> bool:
    if device.type == "cuda":
        return torch.cuda.get_device_capability(device)[0] >= 8
    checks = ("_is_amx_tile_supported", "_is_avx512_bf16_supported")
    return any(getattr(torch.cpu, check, bool)() for check in checks)


def keep_freed_memory() -> None:
    """Stops glibc handing every large activation back to the kernel, to be faulted in again a step later."""
    mallopt = getattr(ctypes.CDLL(None), "mallopt", None) if sys.platform == "linux" else None
    if mallopt:
        trim_threshold, mmap_threshold = -1, -3
        mallopt(trim_threshold, 2**30)
        if not mallopt(mmap_threshold, 2**30):  # an older glibc allows 32 MB at most
            mallopt(mmap_threshold, 2**25)


def _batches(split: Split, plan: Plan) -> Iterator[tuple[Tensor, Tensor]]:
    count = len(split.x)
    size = min(plan.batch_size, count)
    if plan.shuffle:
        for rows in torch.randperm(count, device=split.x.device)[: count - count % size].split(size):
            yield split.x.index_select(0, rows), split.y[rows]
    else:
        for first in range(0, max(count - 1, 1), size):  # batch norm cannot train on a last batch of one
            yield split.x[first : first + size], split.y[first : first + size]


def train(
    model: nn.Module, optimiser: torch.optim.Optimizer, data: ResidentData, plan: Plan, position: Position | None = None
) -> Iterator[float]:
    """Trains an epoch at a time, giving the mean loss after each. It starts at `position`, and moves that on."""
    check_every = 1 if data.device.type == "cpu" else GPU_CHECK_EVERY
    position = position or Position()
    rate, step = optimiser.defaults["lr"], position.steps
    while position.epochs < plan.epochs:
        model.train()
        total, first_step = torch.zeros((), device=data.device), step
        for stored, labels in _batches(data.train, plan):
            for group in optimiser.param_groups:
                group["lr"] = rate / (1 + step * plan.lr_decay)
            with torch.autocast(data.device.type, torch.bfloat16, enabled=plan.bfloat16):
                logits = model(data.inputs(stored))
            loss = functional.cross_entropy(logits.float(), labels)
            if step % check_every == 0 and not loss.item() < DIVERGED_LOSS:
                raise Diverged
            optimiser.zero_grad()
            (loss + plan.penalty() if plan.penalty else loss).backward()
            optimiser.step()
            total += loss.detach()
            step += 1
        if not math.isfinite(mean := total.item() / (step - first_step)):
            raise Diverged
        position.epochs, position.steps = position.epochs + 1, step
        yield mean


@torch.no_grad()
def error_rate(model: nn.Module, data: ResidentData, split: Split, bfloat16: bool) -> float:
    """The share misclassified, in percent."""
    model.eval()
    size = 250 if data.device.type == "cpu" else 2000
    wrong = torch.zeros((), dtype=torch.int64, device=data.device)
    with torch.autocast(data.device.type, torch.bfloat16, enabled=bfloat16):
        for stored, labels in zip(split.x.split(size), split.y.split(size), strict=True):
            wrong += (model(data.inputs(stored)).argmax(dim=1) != labels).sum()
    return 100 * wrong.item() / len(split.y)
