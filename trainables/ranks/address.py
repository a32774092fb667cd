"""How a process finds the trial that started it, and which rank of that trial it is."""

import os
import sys
from typing import NamedTuple

TRIAL_VARIABLE = "THALWEG_TRIAL"
RANK_VARIABLES = ("LOCAL_RANK", "NODE_RANK", "WORLD_SIZE")  # which Lightning sets in the process that is rank 0
SEED_VARIABLE = "THALWEG_TRIAL_SEED"


class Address(NamedTuple):
    """A trial's own process, the socket on which that listens, and the trial's secret."""

    pid: int
    token: str
    socket: str

    def __str__(self) -> str:
        return f"{self.pid}:{self.token}:{self.socket}"

    @classmethod
    def inherited(cls) -> Address | None:
        pid, token, socket = [*os.environ.get(TRIAL_VARIABLE, "").split(":", 2), "", ""][:3]
        return cls(int(pid), token, socket) if pid.isdecimal() and socket else None


def process_group_is_up() -> bool:
    distributed = sys.modules.get("torch.distributed")
    return bool(distributed and distributed.is_available() and distributed.is_initialized())


def declared_rank() -> int | None:
    """This process's place in a distributed training, if PyTorch or a launcher has given it one."""
    if process_group_is_up():
        return int(sys.modules["torch.distributed"].get_rank())
    names = ("RANK", "OMPI_COMM_WORLD_RANK", "LOCAL_RANK")
    return next((int(os.environ[name]) for name in names if os.environ.get(name, "").isdecimal()), None)
