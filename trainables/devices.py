"""Checks whether a worker's GPUs are usable, and whether a trial uses them."""

import contextlib
import os
import re
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass

import psutil

CARDS_VARIABLE = "THALWEG_TRIAL_GPUS"  # how many whole cards each trial has, if more than one
CONTEXT_BYTES = 600 * 2**20  # GPU memory of the CUDA context in each process, which PyTorch does not count
USED_MEGABYTES = 100  # a GPU counts as used once its memory use has grown by this much
# NVIDIA's, AMD's and Intel's drivers, and that of Windows' Linux subsystem.
_DEVICE_FILE = re.compile(r"/dev/(nvidia|kfd|dri/|dxg)")
_OUT_OF_MEMORY = re.compile(
    r"out of memory|OutOfMemory|RESOURCE_?EXHAUSTED|STATUS_ALLOC_FAILED|cudaErrorMemoryAllocation", re.IGNORECASE
)


def is_taken(message: str) -> bool:
    """Whether the error is that of a card in exclusive-process mode, which another process has."""
    return "busy or unavailable" in message


def lacks_room(message: str) -> bool:
    """Whether the error may be the doing of other processes on the card."""
    return is_taken(message) or bool(_OUT_OF_MEMORY.search(message))


@dataclass(frozen=True)
class Device:
    """What PyTorch trains on in this process."""

    gpu: str | None  # the GPU's name, or None for the CPU
    why_not: str = ""


def torch_device() -> Device:
    """Tests the GPU with a real computation, since one that is too old for the build passes every simpler check."""
    import torch

    if not torch.cuda.is_available():
        has_support = torch.version.cuda or torch.version.hip
        why = "finds no CUDA device, or the driver is too old" if has_support else "was built without CUDA"
        return Device(None, f"PyTorch {torch.__version__} {why}")
    try:
        (torch.ones(2, device="cuda") * 2).sum().item()
        return Device(torch.cuda.get_device_name())
    except (RuntimeError, AssertionError) as error:
        if lacks_room(str(error)):  # the GPU works, so the trial waits for it and does not take the CPU
            return Device(torch.cuda.get_device_name())
        return Device(None, f"PyTorch {torch.__version__} fails on it: {str(error).splitlines()[0]:.200}")


def release_memory() -> float | None:
    """Frees PyTorch's cache, and returns the peak fraction of GPU memory needed since the last call."""
    cuda = sys.modules.get("torch.cuda")
    if cuda is None or not cuda.is_initialized():
        return None
    try:
        needed = cuda.max_memory_reserved() + CONTEXT_BYTES
        cuda.empty_cache()
        cuda.reset_peak_memory_stats()
        return float(needed / cuda.get_device_properties(cuda.current_device()).total_memory)
    except RuntimeError:  # the card is in a failed state
        return None


def _has_device_open(process: psutil.Process) -> bool:
    descriptors = f"/proc/{process.pid}/fd"
    with contextlib.suppress(OSError):
        for descriptor in os.listdir(descriptors):
            with contextlib.suppress(OSError):
                if _DEVICE_FILE.match(os.readlink(f"{descriptors}/{descriptor}")):
                    return True
    return False


def _megabytes_used(cards: list[str]) -> list[float]:
    """The memory in use on each GPU, or [] if nvidia-smi fails."""
    query = ["nvidia-smi", "--query-gpu=memory.used", "--format=csv,noheader,nounits", f"--id={','.join(cards)}"]
    try:
        return [float(line) for line in subprocess.check_output(query, stderr=subprocess.DEVNULL, timeout=10).split()]
    except OSError, ValueError, subprocess.SubprocessError:
        return []


class GpuWatch:
    """Detects whether this process or its children use the GPUs that Ray assigned. Works on Linux only."""

    def __init__(self, cards: list[str]) -> None:
        self.cards = cards
        self.any_used = False
        self._at_start = _megabytes_used(cards) if len(cards) > 1 else []
        self._idle = set(range(len(self._at_start)))

    def _poll(self) -> None:
        cuda, worker = sys.modules.get("torch.cuda"), psutil.Process()
        self.any_used |= bool(getattr(cuda, "is_initialized", bool)())
        self.any_used = self.any_used or any(map(_has_device_open, [worker, *worker.children(recursive=True)]))
        if self._idle and self.any_used:
            for card, (now, before) in enumerate(zip(_megabytes_used(self.cards), self._at_start, strict=False)):
                if now > before + USED_MEGABYTES:
                    self._idle.discard(card)

    @contextlib.contextmanager
    def looking(self) -> Iterator[None]:
        """Polls during the block, because a program's open device files are visible only while it runs."""
        ended, began = threading.Event(), time.monotonic()

        def poll_periodically() -> None:
            while (self._idle or not self.any_used) and not ended.wait(0.2 + (time.monotonic() - began) / 20):
                self._poll()

        watcher = threading.Thread(target=poll_periodically, daemon=True)
        watcher.start()
        try:
            yield
        finally:
            ended.set()
            watcher.join()
        self._poll()

    def hint(self) -> str | None:
        if not self.any_used:
            return (
                "Hint: the objective was given a GPU and did not use it. If it needs none, gpus_per_trial=0 lets more "
                "trials run at once. If it should use one, check that its libraries were built for it."
            )
        if self._idle:
            count = len(self.cards)
            return f"Hint: a trial left {len(self._idle)} of its {count} GPUs idle. Lower gpus_per_trial."
        return None
