"""`sbatch launch.sh` with real Ray nodes, and stand-ins for srun and scontrol that do as SLURM 22.05 was seen to."""

import os
import shlex
import signal
import subprocess
import sys

import pytest

from tests.conftest import ROOT
from tests.experiments.execution.tune.test_on_ray import SPACE, finish, results, survivors, wait_for
from thalweg.experiments.execution.slurm.job import sbatch_options

pytestmark = pytest.mark.slow

SRUN = """#!/bin/sh
while [ "${1#--}" != "$1" ]; do
    if [ "$1" = --nodes=1 ] && [ -n "$SLURM_GPUS" ]; then
        echo "srun: error: Unable to create step for job 42: Invalid generic resource (gres) specification" >&2
        exit 1
    fi
    case $1 in --exclude=n1) spare_the_first=1;; esac
    shift
done
if [ -z "$spare_the_first" ]; then
    SLURMD_NODENAME=n1 SLURM_LOCALID=0 "$@"
    SLURMD_NODENAME=n2 SLURM_LOCALID=1 ip netns exec "$SECOND_HOST" "$@"
fi
SLURMD_NODENAME=n2 SLURM_LOCALID=0 exec ip netns exec "$SECOND_HOST" "$@"
"""
SCONTROL = """#!/bin/sh
case "$*" in
    *node*) printf 'NodeName=n%s Arch=x86_64 NodeAddr=192.0.2.%s OS=Linux 6.1\\n' 1 1 2 2;;
    --oneliner*) echo "JobId=42 TimeLimit=08:00:00 Features=(null) OverSubscribe=NO Command=$SUBMITTED";;
    *) printf 'JobId=42\\n   Command=%s\\n' "$SUBMITTED";;
esac
"""
SEARCH = ["trainable=function", "trainable.sleep=0.5", SPACE, "searcher=random", "tracker=none"]


@pytest.fixture
def sbatch(lab):
    """Runs a copy of the script from a spool folder, as the first of two nodes."""
    lab.add_host(1)
    (lab.folder / "1" / "token").write_text("a" * 64)
    (lab.folder / "1" / "token").chmod(0o600)
    lab.add_host(2)
    spool = lab.folder / "spool"
    spool.mkdir()

    def submit(*arguments, srun=SRUN, **variables):
        for name, text in {"script": (ROOT / "launch.sh").read_text(), "srun": srun, "scontrol": SCONTROL}.items():
            (spool / name).write_text(text)
            (spool / name).chmod(0o755)
        job = {
            "SLURM_JOB_ID": "42",
            "SLURM_JOB_NUM_NODES": "2",
            "SLURM_JOB_NODELIST": "n[1-2]",
            "SLURMD_NODENAME": "n1",
            "SLURM_CPUS_ON_NODE": "1",
            "SLURM_SUBMIT_DIR": str(lab.folder / "1"),
            "SUBMITTED": f"{ROOT}/launch.sh {' '.join(arguments)}",
            "SECOND_HOST": lab.name(2),
            "PATH": f"{spool}:{os.environ['PATH']}",
            "PYTHONPATH": str(ROOT),
        }
        return lab.launch(1, *arguments, prefix=[spool / "script"], **job, **variables)

    return submit


def add_private_network(lab):
    """It comes first among the first host's interfaces, and the second host cannot reach it."""
    for words in (
        "link add eth1 type bridge",
        "link set port2 master eth1",
        "link add spare type veth peer name loose",
        "link set spare master eth0 up",
        "link set loose up",
        "link set eth1 up",
        "addr flush dev eth0",
        "addr add 198.51.100.1/24 dev eth0",
        "addr add 192.0.2.1/24 dev eth1",
    ):
        lab.ip(1, words)
    wait_for(lambda: subprocess.check_output(["ip", "-n", lab.name(1), "link"]).count(b"state UP") == 5, seconds=10)


def test_every_node_of_a_job_serves_and_a_signal_gives_the_sbatch_command_that_resumes(lab, sbatch):
    add_private_network(lab)
    job, out = sbatch(*SEARCH, "budget=1000", SLURM_GPUS="8"), lab.folder / "1" / "runs" / "slurm-42"

    def hosts():
        return {result["worker"].partition(":")[0] for result in results(out)}

    wait_for(lambda: len(hosts()) == 2 or len(results(out)) > 80 or job.poll() is not None)
    job.send_signal(signal.SIGTERM)
    errors = finish(job, 128 + signal.SIGTERM)[1]
    assert hosts() == {"192.0.2.1", "192.0.2.2"} and not survivors(lab.processes(1) + lab.processes(2))
    again = ["sbatch", "--nodes=2", "--gpus=8", "--time=08:00:00", "--exclusive", f"{ROOT}/launch.sh", f"resume={out}"]
    assert shlex.split(errors.splitlines()[-1]) == again and "Warning" not in errors


def test_a_job_whose_srun_fails_ends_before_its_search(lab, sbatch):
    job = sbatch(*SEARCH, "budget=1", "--ip=eth0", srun="#!/bin/sh\necho 'srun: error: refused' >&2\nexit 1\n")
    errors = finish(job, 2)[1]
    assert "srun: error: refused" in errors and "Only 1 of the job's 2 nodes" in errors
    assert not (lab.folder / "1" / "runs").exists() and not survivors(lab.processes(1))


def test_a_head_takes_the_address_of_the_default_route(lab, sbatch):
    add_private_network(lab)
    lab.ip(1, "route add default dev eth1")
    code = "from thalweg.experiments.execution.cluster.addresses import *; print(own_address(), named_address('eth0'))"
    asked = lab.launch(1, prefix=[sys.executable, "-c", code], PYTHONPATH=str(ROOT))
    assert finish(asked)[0] == "192.0.2.1 198.51.100.1\n"


@pytest.mark.parametrize("written", ["gres:gpu:a100:2", "gres/gpu:a100:2", "gres/gpu:a100=2"])
def test_gpus_that_were_asked_for_as_gres_are_asked_for_again(monkeypatch, tmp_path, written):
    (tmp_path / "scontrol").write_text(f"#!/bin/sh\necho JobId=1 OverSubscribe=OK TresPerNode={written}\n")
    (tmp_path / "scontrol").chmod(0o755)
    monkeypatch.setattr(os, "environ", {"SLURM_JOB_ID": "1", "SLURM_JOB_PARTITION": "gpu", "PATH": str(tmp_path)})
    assert sbatch_options() == ["--partition=gpu", "--gres=gpu:a100:2"]
