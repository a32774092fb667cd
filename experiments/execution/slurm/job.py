"""Reads the current job's details from SLURM's variables and `scontrol`. Failures of `scontrol` are ignored."""

import contextlib
import os
import re
import socket
import subprocess

# The variables through which SLURM passes sbatch's options to the job.
_OPTIONS = {
    "SLURM_JOB_NUM_NODES": "nodes",
    "SLURM_JOB_PARTITION": "partition",
    "SLURM_JOB_ACCOUNT": "account",
    "SLURM_JOB_QOS": "qos",
    "SLURM_JOB_RESERVATION": "reservation",
    "SLURM_NTASKS": "ntasks",
    "SLURM_NTASKS_PER_NODE": "ntasks-per-node",
    "SLURM_CPUS_PER_TASK": "cpus-per-task",
    "SLURM_CPUS_PER_GPU": "cpus-per-gpu",
    "SLURM_GPUS": "gpus",
    "SLURM_GPUS_PER_NODE": "gpus-per-node",
    "SLURM_GPUS_PER_TASK": "gpus-per-task",
    "SLURM_MEM_PER_NODE": "mem",
    "SLURM_MEM_PER_CPU": "mem-per-cpu",
    "SLURM_MEM_PER_GPU": "mem-per-gpu",
}


def node_name() -> str:
    return os.environ.get("SLURMD_NODENAME") or socket.gethostname()


def node_count() -> int:
    return int(os.environ.get("SLURM_JOB_NUM_NODES", 1))


def _show(kind: str, name: str) -> list[dict[str, str]]:
    """Parses `scontrol show` into one dict per job or node. A value with spaces is cut to its first word."""
    with contextlib.suppress(OSError, subprocess.SubprocessError):
        command = ["scontrol", "--oneliner", "show", kind, name]
        shown = subprocess.run(command, capture_output=True, text=True, errors="replace", timeout=20, check=True)
        return [dict(reversed(re.findall(r"(?<!\S)(\w+)=(\S*)", line))) for line in shown.stdout.splitlines()]
    return []


def another_node() -> str | None:
    """The address at which SLURM itself reaches another node of the job."""
    if node_count() == 1 or "SLURM_JOB_NODELIST" not in os.environ:
        return None
    others = [node for node in _show("node", os.environ["SLURM_JOB_NODELIST"]) if node.get("NodeName") != node_name()]
    return others[0].get("NodeAddr") if others else None


def sbatch_options() -> list[str]:
    """The sbatch options that request the same resources as the current job."""
    options = [f"--{option}={os.environ[name]}" for name, option in _OPTIONS.items() if os.environ.get(name)]
    job = next(iter(_show("job", os.environ["SLURM_JOB_ID"])), {})
    known = {name: value for name, value in job.items() if value not in ("", "(null)", "N/A", "Partition_Limit")}
    if "TresPerNode" in known and "SLURM_GPUS_PER_NODE" not in os.environ:
        options.append("--gres=" + re.sub(r"\bgres[:/]", "", known["TresPerNode"]).replace("=", ":"))
    if "Features" in known:
        options.append(f"--constraint={known['Features']}")
    if "TimeLimit" in known:
        options.append(f"--time={known['TimeLimit']}")
    if known.get("OverSubscribe") == "NO":
        options.append("--exclusive")
    return options
