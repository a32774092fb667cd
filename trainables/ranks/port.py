"""A port of its own for each trial, on which its ranks find each other."""

from __future__ import annotations

import contextlib
import os
import secrets
import socket

# Above the ports of Ray's workers, and below those that the system hands out.
PORTS = range(20_000, 29_500)
ATTEMPTS = 20


def rendezvous_variables() -> dict[str, str]:
    """torchrun reads PET_MASTER_PORT. A job that a launcher has made one of several tasks keeps their common port."""
    is_one_of_several = "WORLD_SIZE" in os.environ or os.environ.get("SLURM_STEP_NUM_TASKS", "1") != "1"
    for _ in range(0 if is_one_of_several and "RAY_RAYLET_PID" not in os.environ else ATTEMPTS):
        port = secrets.choice(PORTS)  # a seeded script would draw the same one in each trial
        with contextlib.suppress(OSError), socket.socket() as probe:
            probe.bind(("127.0.0.1", port))
            return {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "PET_MASTER_PORT": str(port)}
    return {}
