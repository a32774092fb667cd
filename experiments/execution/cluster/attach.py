"""Joins a cluster that is already running."""

import contextlib
import os

import psutil

from thalweg.errors import InputError
from thalweg.experiments.execution.cluster import addresses, credentials
from thalweg.experiments.execution.cluster.known_nodes import running_nodes
from thalweg.experiments.execution.cluster.settings import environment, ray_init
from thalweg.experiments.study.settings import ClusterConfig


def _cluster_of_this_machine() -> str:
    if nodes := running_nodes():
        return nodes[0]["cluster"]
    from ray._private.services import canonicalize_bootstrap_address  # what `ray.init("auto")` would join

    try:
        return str(canonicalize_bootstrap_address("auto"))
    except ConnectionError:
        raise InputError(
            "This machine is no node of a running cluster. Start one with `thalweg head`, join one with "
            "`thalweg worker HOST:PORT`, or run without one: cluster=local."
        ) from None


def _has_a_node() -> bool:
    return any("raylet" in (process.info["name"] or "") for process in psutil.process_iter(["name"]))


def attach(config: ClusterConfig, stack: contextlib.ExitStack) -> None:
    """Connects to the cluster. Checks for common errors first, since Ray would retry for a minute or more."""
    written = config.address or os.environ.get("RAY_ADDRESS") or "auto"
    address = addresses.head_address(_cluster_of_this_machine() if written == "auto" else written)
    try:
        addresses.reach(address)
    except InputError as error:
        raise InputError(f"{error} To run on this machine alone, give cluster=local.") from None
    variables = credentials.for_running_cluster(address).variables
    if not _has_a_node():
        raise InputError(
            f"This machine is no node of the cluster at {address}. Run the search on one of its nodes, "
            f"or make this machine one that takes no trials: thalweg worker {address} --cpus 0 --gpus 0"
        )
    stack.callback(credentials.reread_by_ray)  # so that a later search in this process does not inherit the credentials
    stack.enter_context(environment(variables))
    credentials.reread_by_ray()
    try:
        ray_init(address=address)
    except Exception as error:
        cause = " ".join(str(error.__cause__ or error).split())
        raise InputError(f"The cluster at {address} cannot be joined: {cause:.400}") from None
