"""Ray's own autoscaler, with its provider of pretended nodes, which are processes on this machine."""

import contextlib
import json
import os
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import psutil
import pytest

from tests.experiments.execution.tune.test_on_ray import SPACE, finish, results, wait_for
from thalweg.experiments.execution.cluster import local, settings
from thalweg.experiments.runs.record import Record

pytestmark = pytest.mark.slow

EMPTY = ("initialization", "setup", "head_setup", "worker_setup", "head_start_ray", "worker_start_ray")
NODE = {"CPU": 1, "GPU": 1, "object_store_memory": 100 * 2**20}
CONFIG = {
    "cluster_name": "pretended",
    "max_workers": 3,
    "upscaling_speed": 10,
    "idle_timeout_minutes": 0.05,
    "provider": {
        "type": "fake_multinode",
        "use_node_id_as_ip": True,
        "disable_node_updaters": True,
        "disable_launch_config_check": True,
    },
    "head_node_type": "ray.head.default",
    "available_node_types": {
        "ray.head.default": {"resources": {"CPU": 0}, "node_config": {}, "max_workers": 0},
        "gpu": {"resources": NODE, "node_config": {}, "min_workers": 0, "max_workers": 3},
    },
    **{f"{name}_commands": [] for name in EMPTY},
    "auth": {},
    "docker": {},
    "file_mounts": {},
    "cluster_synced_files": [],
}

TRAINING = """
import os, time, psutil
def f(x):
    open(f"node-{psutil.Process().ppid()}", "w")
    deadline = time.monotonic() + 200
    while not os.path.exists("go") and time.monotonic() < deadline:
        time.sleep(0.1)
    return x
"""


@pytest.fixture
def head():
    """Its address and its process."""
    with contextlib.ExitStack() as stack:
        scratch = Path(tempfile.mkdtemp(prefix="tw-", dir=local.short_temp()))
        local.seclude(scratch, stack)
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = probe.getsockname()[1]
        provider = {**CONFIG["provider"], "gcs_address": f"127.0.0.1:{port}"}
        (scratch / "cluster.yaml").write_text(json.dumps({**CONFIG, "provider": provider}))
        variables = {**os.environ, **settings.QUIET, **settings.private_home(scratch)}
        variables |= {"RAY_FAKE_CLUSTER": "1", "AUTOSCALER_UPDATE_INTERVAL_S": "1", "PYTHONUNBUFFERED": "1"}
        options = [f"--port={port}", "--num-cpus=0", "--include-dashboard=false", f"--temp-dir={scratch}"]
        options += [f"--object-store-memory={100 * 2**20}", f"--autoscaling-config={scratch / 'cluster.yaml'}"]
        ray = [sys.executable, "-m", "ray.scripts.scripts", "start", "--head", *options]
        started = subprocess.Popen([*ray, "--block"], env=variables, stdout=subprocess.PIPE, text=True)
        assert any("Ray runtime started" in line for line in started.stdout)
        yield f"127.0.0.1:{port}", psutil.Process(started.pid)
    started.communicate(timeout=60)


def nodes_of(head_process):
    found = []
    for process in head_process.children(recursive=True):
        with contextlib.suppress(psutil.Error):
            found += [process] * (process.name() == "raylet" and process.status() != psutil.STATUS_ZOMBIE)
    return found


def test_an_empty_cluster_grows_to_the_workers_loses_a_node_and_is_given_back(spawn, head):
    address, head_process = head
    Path("f.py").write_text(TRAINING)
    keys = "workers=2", "budget=6", "cluster=attach", f"cluster.address={address}", "cluster.shared_files=true"
    driver = spawn("objective=f.py:f", SPACE, *keys, "tracker=none", "output_dir=out")
    wait_for(lambda: len(list(Path().glob("node-*"))) == 2 or driver.poll() is not None)
    assert len(nodes_of(head_process)) == 3, driver.communicate(timeout=60)
    # SIGTERM is how a provider takes a node away.
    next(node for node in nodes_of(head_process) if Path(f"node-{node.pid}").exists()).terminate()
    wait_for(lambda: '"lost"' in Path("out/journal.jsonl").read_text() or results("out"))
    Path("go").touch()
    finish(driver)
    assert Record.read(Path("out")).failed == 0 and [result["gpus"] for result in results("out")] == ["0"] * 6
    wait_for(lambda: len(nodes_of(head_process)) == 1)


def test_a_killed_driver_does_not_keep_its_nodes_up(spawn, head):
    address, head_process = head
    Path("f.py").write_text(TRAINING)
    keys = "workers=1", "cluster=attach", f"cluster.address={address}", "cluster.shared_files=true"
    driver = spawn("objective=f.py:f", SPACE, *keys, "tracker=none", "output_dir=out")
    wait_for(lambda: any(Path().glob("node-*")))
    driver.kill()
    wait_for(lambda: len(nodes_of(head_process)) == 1)
