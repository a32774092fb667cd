"""A port of its own for each trial, on which its ranks find each other."""

import contextlib
import os
import secrets
import socket

# Above the ports of Ray's workers, and below those that the system hands out.
PORTS = range(20_000, 29_500)
ATTEMPTS = 20
_COUNTS_OF_TASKS = ("WORLD_SIZE", "SLURM_STEP_NUM_TASKS", "SUBMITIT_LOCAL_NTASKS")


def rendezvous_variables() -> dict[str, str]:
    """torchrun reads PET_MASTER_PORT. A job that a launcher has made one of several tasks keeps their common port."""
    is_one_of_several = any(os.environ.get(name, "1") != "1" for name in _COUNTS_OF_TASKS)
    # A command may go on to other nodes of its SLURM job.
    host = os.environ.get("MASTER_ADDR") or (socket.gethostname() if "SLURM_JOB_ID" in os.environ else "127.0.0.1")
    for _ in range(0 if is_one_of_several and "RAY_RAYLET_PID" not in os.environ else ATTEMPTS):
        port = secrets.choice(PORTS)  # a seeded script would draw the same one in each trial
        with contextlib.suppress(OSError), socket.socket() as probe:
            probe.bind(("127.0.0.1", port))
            return {"MASTER_ADDR": host, "MASTER_PORT": str(port), "PET_MASTER_PORT": str(port)}
    return {}
