"""What the cluster's nodes have, what a trial asks for, and how many trials fit."""

import math
import re
import socket
from collections.abc import Mapping
from typing import Any

from thalweg.errors import InputError

type Request = Mapping[str, float]  # such as {"CPU": 1, "GPU": 0.5}
type Nodes = Mapping[str, Mapping[str, float]]  # what each has, by its id


def node_resources() -> dict[str, dict[str, float]]:
    """Of each living node, by its id."""
    import ray

    return {node["NodeID"]: node["Resources"] for node in ray.nodes() if node["Alive"]}


def address_of(node: str) -> str:
    import ray

    return next((str(found["NodeManagerAddress"]) for found in ray.nodes() if found["NodeID"] == node), node)


def total(nodes: Nodes, name: str) -> float:
    return sum(node.get(name, 0) for node in nodes.values())


def share(parts: int) -> float:
    """1 / parts, rounded down to Ray's resolution."""
    return math.floor(1e4 / parts) / 1e4


def described(request: Request) -> str:
    return " and ".join(f"{amount:g} {name}" for name, amount in request.items())


def on_node(node: str) -> Any:
    """The scheduling strategy that puts a task or an actor there."""
    from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

    return NodeAffinitySchedulingStrategy(node, soft=False)


def node_is_gone(cause: str) -> bool:
    """Whether the node of an actor that died, as Ray describes that death, has gone too.

    Ray notices a dead actor at once and a dead node seconds later, so the node is asked directly.
    """
    import ray

    if re.search(r"node (has died|was)|never ran|unavailable", cause, flags=re.IGNORECASE):
        return True
    if (address := re.search(r"\bip: (\S+)", cause)) is None:
        return False
    ports = [
        node["NodeManagerPort"] for node in ray.nodes() if node["Alive"] and node["NodeManagerAddress"] == address[1]
    ]
    try:
        for port in ports:  # a machine may have several nodes
            socket.create_connection((address[1], port), timeout=2).close()
    except OSError:
        return True
    return not ports


def slots(nodes: Nodes, request: Request) -> int:
    """How many trials fit at once. A trial cannot span nodes, nor a fraction span cards."""

    def fits(have: float, need: float) -> float:
        return math.floor(have) * math.floor(1 / need + 1e-9) if need < 1 else have // need

    return int(sum(min(fits(node.get(name, 0), need) for name, need in request.items()) for node in nodes.values()))


def request_of(cpus: float, gpus: float) -> dict[str, float]:
    request = {name: float(amount) for name, amount in (("CPU", cpus), ("GPU", gpus)) if amount}
    if not request or any(amount < 1e-4 or (amount > 1 and amount % 1) for amount in request.values()):
        raise InputError("cpus_per_trial and gpus_per_trial must be fractions up to 1 or whole numbers, not both 0.")
    return request


def trial_resources(
    nodes: Nodes,
    cpus: float | None,
    gpus: float | None,
    wants_gpu: bool,
    workers: int | None,
) -> dict[str, float]:
    """What each trial asks of Ray. By default a GPU if it can use one, and the cores that `workers` leave it."""
    cores = total(nodes, "CPU")
    if gpus is None:
        gpus = float(wants_gpu and any(node.get("GPU") for node in nodes.values()))
    if cpus is None and workers and workers > cores > 0:
        cpus = share(math.ceil(workers / cores))
    elif cpus is None:
        cpus = max(cores // workers, 1) if workers else 1
    request = request_of(cpus, gpus)
    if not slots(nodes, request):
        most = {name: max(node.get(name, 0) for node in nodes.values()) for name in ("CPU", "GPU")}
        raise InputError(
            f"A trial asks for {cpus:g} CPUs and {gpus:g} GPUs, and no node has that: the most is {most['CPU']:g} "
            f"and {most['GPU']:g}. Lower cpus_per_trial or gpus_per_trial, or add a node first."
        )
    return request
