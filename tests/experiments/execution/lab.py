"""Hosts for a cluster: network namespaces that have no route out and share no data folder."""

import os
import site
import subprocess
import sys

import psutil

from tests.conftest import ROOT

HEAD = "192.0.2.1:6379"  # of a range that is reserved for examples
# So that a node that is cut off is given up in seconds.
IMPATIENT = {
    "RAY_health_check_period_ms": "1000",
    "RAY_health_check_timeout_ms": "4000",
    "RAY_health_check_failure_threshold": "3",
}


class Lab:
    """Host k has the address 192.0.2.k. The bridge that joins them is in host 1."""

    def __init__(self, folder):
        self.folder, self.hosts = folder, []
        # launch.sh would otherwise install a second environment.
        (folder / "venv" / "bin").mkdir(parents=True)
        for name, body in {
            "pip": "",
            "python": f'[ "$1" = -m ] || exec "{sys.executable}" "$@"',
            "thalweg": f'exec "{sys.executable}" "{ROOT / "run.py"}" "$@"',
        }.items():
            (folder / "venv" / "bin" / name).write_text(f"#!/bin/sh\n{body}\n")
            (folder / "venv" / "bin" / name).chmod(0o755)

    def name(self, k):
        return f"thalweg-{os.getpid()}-{k}"

    def ip(self, k, words):
        subprocess.run(["ip", "-n", self.name(k), *words.split()], check=True)

    def add_host(self, k):
        subprocess.run(["ip", "netns", "add", self.name(k)], check=True)
        self.hosts.append(k)
        (self.folder / str(k)).mkdir()
        (self.folder / str(k) / "ray_bootstrap_config.yaml").write_text("{}")  # or Ray asks for the clouds' metadata
        if k == 1:
            self.ip(1, "link add eth0 type bridge")
        else:
            self.ip(1, f"link add port{k} type veth peer name eth0 netns {self.name(k)}")
            self.ip(1, f"link set port{k} master eth0 up")
            (self.folder / str(k) / "token").write_text(self.token)
            (self.folder / str(k) / "token").chmod(0o600)
        for words in (f"addr add 192.0.2.{k}/24 dev eth0", "link set eth0 up", "link set lo up"):
            self.ip(k, words)

    @property
    def token(self):
        return (self.folder / "1" / "token").read_text()

    def launch(self, k, *arguments, prefix=(), **variables):
        home = self.folder / str(k)
        own = {"THALWEG_VENV": self.folder / "venv", "THALWEG_HOME": home, "THALWEG_CACHE": home / "cache", **IMPATIENT}
        own |= {"HOME": home, "PYTHONUSERBASE": site.getuserbase()}
        return subprocess.Popen(
            ["ip", "netns", "exec", self.name(k), *(prefix or [ROOT / "launch.sh"]), *arguments],
            env={**os.environ, **own, **variables},
            cwd=home,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )

    def join(self, k):
        self.add_host(k)
        return self.launch(k, "worker", HEAD, "--cpus", "1", "--gpus", "1", CUDA_VISIBLE_DEVICES=str(k + 10))

    def processes(self, k):
        pids = subprocess.check_output(["ip", "netns", "pids", self.name(k)], text=True).split()
        return [process for process in psutil.process_iter() if str(process.pid) in pids]

    def kill(self, k):
        """Only what this test started can be in its namespace."""
        for process in self.processes(k):
            try:
                process.kill()
            except psutil.NoSuchProcess:
                continue
