"""`thalweg head`, `worker`, `status`, `stop` and `slurm`."""

import argparse
import contextlib
import signal
import time
from collections.abc import Sequence

from thalweg.experiments.execution.cluster import addresses, credentials, local
from thalweg.experiments.execution.cluster import node as ray_node
from thalweg.experiments.execution.cluster.known_nodes import NodeNote, noted_nodes, process_of, running_nodes
from thalweg.experiments.execution.slurm import launch
from thalweg.experiments.study.settings import ClusterConfig


def _serve(node: NodeNote) -> None:
    """Stays in the foreground until the node ends or we are told to."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with contextlib.suppress(KeyboardInterrupt):
            while process_of(node):
                time.sleep(0.5)
    finally:
        ray_node.stop_node(node)


def _status() -> int:
    nodes = running_nodes()
    for node in nodes:
        print(f"{node['role']} of {node['cluster']}: process {node['pid']}, log {node['scratch']}/node.log")
    if not nodes:
        print("No node that was started here is running.")
        return 1
    with local.ray_session(ClusterConfig("attach", nodes[0]["cluster"])):
        import ray

        for node in ray.nodes():
            has = ", ".join(f"{node['Resources'].get(kind, 0):g} {kind}s" for kind in ("CPU", "GPU"))
            print(f"  {node['NodeManagerAddress']}: {has if node['Alive'] else 'gone'}")
    return 0


def _stop() -> int:
    running = len(running_nodes())
    for node in noted_nodes():
        ray_node.stop_node(node)
    print(f"Nodes stopped: {running}.")
    return 0


def _start(options: argparse.Namespace) -> int:
    ip = options.ip and addresses.named_address(options.ip)
    sizes = ray_node.sizes(options.cpus, options.gpus)
    if options.action == "head":
        node = ray_node.start_head(ip or addresses.own_address(), options.port, sizes)
    else:
        node = ray_node.start_worker(options.address, ip, sizes)
    print(f"A {node['role']} of the cluster at {node['cluster']} is running.", flush=True)
    if options.action == "head":
        token = credentials.for_new_cluster().place
        print(f"On each other node, copy {token} and run: ./launch.sh worker {node['cluster']}")
        print("Then add cluster=attach to a run.", flush=True)
    if options.block:
        _serve(node)
    return 0


def main(arguments: Sequence[str]) -> int:
    if arguments[0] == "slurm":
        return launch.run_job(arguments[1:])
    parser = argparse.ArgumentParser("thalweg")
    actions = parser.add_subparsers(dest="action")
    head = actions.add_parser("head", description="Starts a cluster, with this machine as its head.")
    worker = actions.add_parser("worker", description="Joins this machine to a cluster.")
    head.add_argument("--port", type=int, default=addresses.DEFAULT_PORT, help="on which it listens (%(default)s)")
    worker.add_argument("address", help="the head's HOST:PORT")
    for action in (head, worker):
        action.add_argument("--ip", help="this node's address as the others see it, or its interface, such as ib0")
        action.add_argument("--cpus", type=int, help="the cores that trials may use here (all)")
        action.add_argument("--gpus", type=int, help="the GPUs that trials may use here (all)")
        action.add_argument("--block", action="store_true", help="stay in the foreground")
    actions.add_parser("status", description="Shows the nodes of this machine's cluster.")
    actions.add_parser("stop", description="Ends the nodes that head and worker started on this machine.")
    options = parser.parse_args(arguments)
    if options.action == "status":
        return _status()
    return _stop() if options.action == "stop" else _start(options)
