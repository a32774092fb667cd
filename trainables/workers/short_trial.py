"""What `thalweg check` runs on a node: the start of one trial, and a list of what is installed."""

import importlib.metadata
import os
import platform
import sys
import time
from dataclasses import dataclass

from thalweg.trainables import devices
from thalweg.trainables.job import Job, Outcome
from thalweg.trainables.workers.host import Host
from thalweg.trainables.workers.isolated import IsolatedHost
from thalweg.verdict import Verdict

TIMED_EPOCHS = 2  # the first has the start-up in it


@dataclass
class ShortTrial:
    """`outcome` has the status "stopped" if it was cut short."""

    outcome: Outcome
    epoch_ends: list[float]  # seconds, on a clock of their own
    device: str


def versions() -> dict[str, str]:
    installed = {str(found.name).lower(): found.version for found in importlib.metadata.distributions()}
    return {"python": platform.python_version(), **installed}


def short_trial(host: Host | IsolatedHost, job: Job, cards: list[str], is_network: bool, may_cut: bool) -> ShortTrial:
    """A training is cut only if its whole length is known. Otherwise the host's time limit ends it."""
    epoch_ends: list[float] = []

    def time_epoch(values: list[float]) -> Verdict:
        epoch_ends.append(time.monotonic())
        return Verdict.STOP if may_cut and len(epoch_ends) >= TIMED_EPOCHS else Verdict.CONTINUE

    os.environ["WANDB_MODE"] = "offline"  # an objective's own run of it belongs on no dashboard
    watch = devices.GpuWatch(cards)
    with watch.looking():
        outcome = host.run(job, time_epoch)
    return ShortTrial(outcome, epoch_ends, _networks_device() if is_network else _users_device(watch))


def _networks_device() -> str:
    device = devices.torch_device()
    return device.gpu or f"the CPU ({device.why_not})"


def _users_device(watch: devices.GpuWatch) -> str:
    if sys.platform != "linux":
        return "a device that cannot be told on this system"
    device = "a GPU" if watch.any_used else "the CPU"
    hint = watch.hint() if watch.cards else None
    return f"{device}. {hint.rstrip('.')}" if hint else device
