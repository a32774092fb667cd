"""The sweeper under submitit's own launcher, in its local mode."""

import os
import subprocess
import sys

import pytest

import thalweg as tw
from tests.conftest import ROOT

pytest.importorskip("hydra_plugins.hydra_submitit_launcher")

APP = """
import os, signal, time
import hydra, submitit, thalweg as tw
from thalweg.experiments.integrations.hydra import launcher
launcher.LONGEST_BACK_OFF = 0.01
{prelude}
@hydra.main(config_path=".", config_name="config")
def main(config):
    {body}
main()
"""


def sweep(here, body, *overrides, prelude=""):
    (here / "app.py").write_text(APP.format(body=body, prelude=prelude))
    (here / "config.yaml").write_text("x: 0\n")
    keys = [
        "hydra/sweeper=thalweg",
        "hydra/launcher=submitit_local",
        "hydra.sweep.dir=out",
        "hydra.sweeper.searcher=grid",
    ]
    variables = os.environ | {"PYTHONPATH": str(ROOT)}
    command = [sys.executable, "app.py", "-m", *keys, *overrides]
    return subprocess.run(command, capture_output=True, text=True, env=variables, timeout=200)


def test_a_job_of_two_tasks_is_scored_by_the_first_and_both_share_its_folder(here):
    body = """rank = submitit.JobEnvironment().global_rank
    (tw.checkpoint_dir() / str(rank)).write_text("weights")
    deadline = time.monotonic() + 60
    while len(os.listdir(tw.checkpoint_dir())) < 2 and time.monotonic() < deadline:
        time.sleep(0.05)
    time.sleep(rank)
    return config.x + 100 * rank"""
    done = sweep(here, body, "x=choice(1)", "hydra.launcher.tasks_per_node=2")
    assert done.returncode == 0, done.stderr
    result = tw.load("out")
    assert result.best_value == 1 and sorted(os.listdir(result.best_checkpoint)) == ["0", "1"]


def test_a_dead_job_does_not_make_its_neighbour_run_twice(here):
    body = """if hydra.core.hydra_config.HydraConfig.get().job.num == 0:
        deadline = time.monotonic() + 60
        while not os.path.exists("starts") and time.monotonic() < deadline:
            time.sleep(0.05)
        os.kill(os.getpid(), signal.SIGKILL)
    print("start", file=open("starts", "a"), flush=True)
    time.sleep(8)
    return config.x"""
    prelude = "submitit.core.core.Job._results_timeout_s = 1"
    done = sweep(here, body, "x=1,2", prelude=prelude)
    assert [trial.status for trial in tw.load("out").trials] == ["failed", "complete"], done.stderr
    assert (here / "starts").read_text() == "start\n"


REFUSAL = """
calls, submit = [], submitit.AutoExecutor.map_array
def refusing(*arguments):
    calls.append(1)
    if len(calls) > 1 and len(calls) <= {until}:
        raise submitit.core.utils.FailedJobError("sbatch: error: QOSMaxSubmitJobPerUserLimit")
    return submit(*arguments)
submitit.AutoExecutor.map_array = refusing
"""


def test_a_refusal_by_sbatch_is_tried_again_and_then_ends_a_sweep_that_can_go_on(here):
    done = sweep(here, "return config.x", "x=1,2,3", "hydra.sweeper.n_jobs=2", prelude=REFUSAL.format(until=99))
    assert done.returncode and "QOSMaxSubmitJobPerUserLimit" in done.stderr and tw.load("out").failed == 0
    again = REFUSAL.format(until=2).replace("calls, submit = []", "calls, submit = [1]")
    assert sweep(here, "return config.x", "x=1,2,3", prelude=again).returncode == 0
    assert sorted(trial.value for trial in tw.load("out").trials) == [1, 2, 3]
