"""Failures of the machines and the libraries under a search, which are no point's."""

import contextlib
import os
import signal
import subprocess
import sys
import tempfile
import types
from pathlib import Path

import pytest

import thalweg as tw
from tests.conftest import ROOT
from tests.experiments.execution.tune.test_on_ray import finish, results, wait_for
from thalweg.experiments.execution.cluster import local, settings
from thalweg.experiments.execution.tune import backend, gpus, shipping
from thalweg.experiments.runs import journal
from thalweg.experiments.study.settings import ClusterConfig, Settings
from thalweg.searchers.space import Space
from thalweg.trainables import devices
from thalweg.trainables.evaluation import Goal, Job, Outcome, evaluate
from thalweg.trainables.ranks.processes import is_alive
from thalweg.trainables.user.process import program

KEYS = ("objective=f.py:f", "space={n:[1,2,3]}", "searcher=grid", "tracker=none", "output_dir=out")


def test_a_point_that_crashes_the_search_twice_is_then_tried_in_its_own_process(spawn):
    Path("f.py").write_text("import os\ndef f(n):\n    return os.kill(os.getpid(), 9) if n == 2 else n\n")
    finish(spawn(*KEYS, "cluster=none"), -9)
    finish(spawn("resume=out"), -9)
    assert "isolate=true" in finish(spawn("resume=out"))[0]
    assert {trial.params["n"]: trial.value for trial in tw.load("out").trials} == {1: 1, 2: None, 3: 3}


def test_a_forked_orphan_does_not_keep_the_journals_lock(here):
    code = "import os, time\nfrom pathlib import Path\nfrom thalweg.experiments.runs.journal import Journal\n"
    code += "held = Journal(Path('.'))\nif os.fork() == 0:\n    print(os.getpid(), flush=True); time.sleep(60)\n"
    with subprocess.Popen(
        [sys.executable, "-c", code], stdout=subprocess.PIPE, env={"PYTHONPATH": str(ROOT)}
    ) as parent:
        orphan = int(parent.stdout.readline())
        parent.wait(60)
        try:
            assert is_alive(orphan) and not journal.is_being_written(here)
        finally:
            os.kill(orphan, signal.SIGKILL)


def test_a_dropped_connection_ends_the_run_as_an_interrupt_does(spawn):
    Path("f.py").write_text("import os, time\ndef f(n):\n    os.kill(os.getpid(), 1)\n    time.sleep(60)\n")
    usual = {"preexec_fn": lambda: signal.signal(signal.SIGHUP, signal.SIG_DFL)}
    finish(spawn(*KEYS, "cluster=none", **usual), 128 + signal.SIGHUP)
    assert tw.load("out").stop_reason == "interrupted"


def test_slurm_outside_a_job_names_sbatch(command):
    status, _, errors = command("command=echo {n}", *KEYS[1:], "cluster=slurm")
    assert status == 2 and "sbatch" in errors


LOADS_BADLY = """
import os
if len(os.listdir("loads")) in (0, 1):
    open(f"loads/{os.getpid()}", "w")
    raise RuntimeError("CUDA out of memory. Tried to allocate 2.00 GiB")
def f(n):
    return n
"""


@pytest.mark.slow
def test_a_worker_that_finds_no_room_while_it_loads_is_tried_again(spawn):
    Path("f.py").write_text(LOADS_BADLY)
    Path("loads").mkdir()
    finish(spawn(*KEYS, "cluster.gpus=1", "cluster.cpus=2", "gpus_per_trial=0.5"))
    assert sorted(result["value"] for result in results("out")) == [1, 2, 3]


OWN_RAY = """
import os, ray, thalweg as tw
ray.init(num_cpus=2, num_gpus=1, include_dashboard=False, object_store_memory=2**27, resources={"TPU": 0})
def f(p):
    return {"value": len(os.environ["CUDA_VISIBLE_DEVICES"]), "niceness": os.nice(0)}
trial = tw.minimize(f, {"x": tw.Float(0, 1)}, budget=1, gpus_per_trial=0).trials[0]
assert trial.value == 0 and (trial.metrics["niceness"] == os.nice(0) or os.geteuid() or os.nice(0) > 4), trial
"""


def test_on_a_ray_of_the_users_a_trial_without_a_gpu_sees_none(here):
    with contextlib.ExitStack() as stack:
        local.seclude(scratch := Path(tempfile.mkdtemp(prefix="tw-", dir=local.short_temp())), stack)
        quiet = {name: value for name, value in settings.QUIET.items() if "USAGE" in name}
        variables = os.environ | settings.private_home(scratch) | quiet
        variables |= {"CUDA_VISIBLE_DEVICES": "0", "PYTHONPATH": str(ROOT), "RAY_TMPDIR": str(scratch)}
        subprocess.run([sys.executable, "-c", OWN_RAY], env=variables, check=True, timeout=200)


def test_a_script_on_ray_client_is_refused(monkeypatch):
    import ray.util.client

    monkeypatch.setattr(ray, "is_initialized", lambda: True)
    monkeypatch.setattr(type(ray.util.client.ray), "is_connected", lambda self: True)
    with pytest.raises(tw.InputError, match="Ray Client"), local.ray_session(ClusterConfig()):
        pass


@pytest.mark.parametrize(("is_apple", "workers"), [(True, 4), (False, 1)])
def test_apples_chip_does_not_limit_the_workers_and_a_real_gpu_says_that_it_does(monkeypatch, is_apple, workers):
    monkeypatch.setattr(backend, "_is_apple", lambda: is_apple)
    monkeypatch.setattr(local, "ray_session", lambda config: contextlib.nullcontext())
    monkeypatch.setattr(backend.resources, "node_resources", lambda: {"mac": {"CPU": 4, "GPU": 1}})
    machines = backend.RayCluster(Settings(space=Space({"x": tw.Float(0, 1)}), workers=4))
    assert machines.workers == workers and ("room for 1 of workers=4" in "".join(machines.notes)) != is_apple


def test_a_card_that_takes_one_process_is_not_shared_again_and_not_left_for_the_cpu(monkeypatch):
    import torch

    message = "CUDA error: CUDA-capable device(s) is/are busy or unavailable"
    packing, nodes = gpus.Packing({"CPU": 1, "GPU": 1}, True, None), {"n": {"CPU": 8, "GPU": 1}}
    for _ in range(3):
        packing.learn(Outcome("complete", gpu_share=0.05))
    packing.repack(nodes)
    assert packing.request["GPU"] == 0.25 and packing.was_crowded(Outcome(message=message), packing.request)
    packing.repack(nodes)
    assert packing.request["GPU"] == 1

    def busy(*arguments, **options):
        raise RuntimeError(message)

    for owner, name, value in [
        (torch.cuda, "is_available", lambda: True),
        (torch.cuda, "get_device_name", lambda: "A"),
    ]:
        monkeypatch.setattr(owner, name, value)
    monkeypatch.setattr(torch, "ones", busy)
    assert devices.torch_device().gpu == "A"


def test_timing_waits_only_for_the_cards_that_a_trial_used(monkeypatch):
    waited = []
    cuda = types.SimpleNamespace(is_initialized=lambda: True, device_count=lambda: 3, synchronize=waited.append)
    cuda.memory_reserved = lambda card: 2**20 * (card == 1)
    monkeypatch.setitem(sys.modules, "torch.cuda", cuda)
    assert evaluate(lambda params: 1.0, Job(0, 0, {}, 0), Goal()).value == 1 and waited == [1]


def test_hidden_files_reach_other_nodes_and_secrets_do_not(here):
    for name in (".project-root", ".env", ".netrc", ".git-credentials", "train.py"):
        (here / name).touch()
    assert [path.name for path in shipping.project_files(here)] == [".project-root", "train.py"]


def test_without_prctl_a_programs_leftovers_are_ended_and_do_not_hold_its_trial(here, monkeypatch):
    source = Path(program._SUPERVISOR).read_text()
    (here / "supervisor.py").write_text(source.replace('sys.platform == "linux"', "False"))
    monkeypatch.setattr(program, "_SUPERVISOR", str(here / "supervisor.py"))
    script = "from subprocess import Popen\nfor own in (False, True):\n"
    script += "    print(Popen(['sleep', '300'], start_new_session=own).pid)"
    lines = []
    options = {"timeout": 120, "merge_streams": True, "on_poll": lambda: None}
    program.run_program(
        [sys.executable, "-c", script], os.environ, on_line=lambda line, _: lines.append(line), **options
    )
    leftover, daemon = (int(line.text) for line in lines)
    os.kill(daemon, signal.SIGKILL)
    wait_for(lambda: not is_alive(leftover), 30)
