"""A built-in network's checkpoint: all that a restarted training needs to end exactly as an unbroken one would."""

import dataclasses
from pathlib import Path

import torch
from torch import nn

from thalweg.trainables.networks.loop import Position
from thalweg.trainables.networks.models import PooledDropout
from thalweg.trainables.running import checkpoint_dir, current_checkpoint, epochs_done, remark, saving

NAME = "state.pt"


def restore(model: nn.Module, optimiser: torch.optim.Optimizer, device: torch.device) -> Position:
    """Loads the trial's checkpoint, if it has one."""
    return _load(checkpoint_dir() / NAME, model, optimiser, device) if epochs_done() else Position()


def save(model: nn.Module, optimiser: torch.optim.Optimizer, position: Position, device: torch.device) -> None:
    """Before an epoch's report. A training goes on without a checkpoint sooner than fail for it."""
    if current_checkpoint() is None:
        return
    state = {
        "model": model.state_dict(),
        "optimiser": optimiser.state_dict(),
        "pools": {name: layer.origin for name, layer in model.named_modules() if isinstance(layer, PooledDropout)},
        "position": dataclasses.asdict(position),
        "random": torch.get_rng_state(),
        "gpu_random": torch.cuda.get_rng_state(device) if device.type == "cuda" else None,
    }
    try:
        with saving() as folder:
            torch.save(state, folder / NAME)
    except (OSError, RuntimeError) as error:  # PyTorch calls a full disk a RuntimeError
        remark(f"A checkpoint could not be saved ({error}), and the training goes on without it.")


def _load(path: Path, model: nn.Module, optimiser: torch.optim.Optimizer, device: torch.device) -> Position:
    state = torch.load(path, weights_only=True, map_location="cpu")
    model.load_state_dict(state["model"])
    optimiser.load_state_dict(state["optimiser"])
    for name, layer in model.named_modules():
        if isinstance(layer, PooledDropout) and state["pools"][name] is not None:
            layer.draw_pool(state["pools"][name])
    torch.set_rng_state(state["random"])
    if device.type == "cuda" and state["gpu_random"] is not None:
        torch.cuda.set_rng_state(state["gpu_random"], device)
    return Position(**state["position"])
