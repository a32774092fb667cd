"""Whole runs on a real local Ray, each in a process of its own."""

import contextlib
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

from tests.conftest import ROOT
from tests.experiments.runs.test_runs import summary, wandb_rows
from thalweg.experiments.execution.tune import resources
from thalweg.experiments.runs import journal
from thalweg.experiments.runs.record import Record

pytestmark = pytest.mark.slow

SPACE = "space={x:{type:float,low:-1,high:1}}"


def finish(process, status=0):
    output, errors = process.communicate(timeout=240)
    assert process.returncode == status, errors
    return output, errors


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.1)


def results(folder):
    folder = Path(folder)
    return [event for event, _ in journal.read(folder) if event["type"] == "result"] if journal.has_run(folder) else []


def survivors(processes):
    return [p for p in psutil.wait_procs(processes, timeout=5)[1] if p.status() != psutil.STATUS_ZOMBIE]


def test_the_main_job_without_data_and_its_resume(spawn):
    output, errors = finish(spawn("+experiment=19cnn", "budget=4", "epochs=2", "workers=2", "output_dir=out"))
    assert errors == "" and output.startswith("Data: digits. Change it") and "uses digits instead" in output
    finish(spawn("resume=out", "budget=6", "workers=1"))
    done, seconds = summary("out"), summary("out")["seconds"]
    assert [done[key] for key in ("searcher", "dataset", "scale", "evaluations", "failed")] == [
        "snowpac",
        "digits",
        "cpu",
        6,
        0,
    ]
    assert len(done["best"]["params"]) == 19 and 0 < done["best"]["test_error"] <= 100
    assert sum(seconds[part] for part in ("startup", "searcher", "platform", "idle")) == pytest.approx(
        seconds["non_evaluation"]
    )
    assert [path.name for path in Path("out").glob("*.pt")] == [f"weights-{done['best']['trial']}.pt"]
    assert {"config.yaml", "report.html", "trials.csv"} <= {path.name for path in Path("out").iterdir()}
    rows = wandb_rows("out")
    assert [row["training/step"] for row in rows if "training/train_loss" in row] == list(range(1, 13))
    assert len({result["worker"] for result in results("out")}) <= 3


def test_crashes_timeouts_logs_home_and_placement(spawn):
    Path("data.txt").write_text("2")
    Path("f.py").write_text("""
import ctypes, os, pathlib
def f(how):
    print("HOME", pathlib.Path.home())
    if how == "crash": os.kill(os.getpid(), 9)
    if how == "hang": ctypes.PyDLL(None).sleep(100)  # holds the GIL
    if how == "raise": raise MemoryError("no room")
    return float(open("data.txt").read())
""")
    keys = [
        "space={how:[crash,hang,raise,fine]}",
        "trial_timeout=3",
        "cluster.gpus=1",
        "gpus_per_trial=0.5",
        "cluster.cpus=2",
    ]
    finish(spawn("objective=f.py:f", *keys, "tracker=none", "output_dir=out"))
    points = {point.params["how"]: point for point in Record.read(Path("out")).points}
    assert (
        points["fine"].value == 2
        and points["fine"].last["gpus"] == "0"
        and summary("out")["stop_reason"] == "exhausted"
    )
    assert "process died" in points["crash"].message and "trial_timeout=3" in points["hang"].message
    logs = {how: Path(f"out/logs/{point.number}.log").read_text() for how, point in points.items()}
    assert (
        f"HOME {Path.home()}\n" in logs["fine"] and "MemoryError: no room" in logs["raise"] and "f.py" in logs["hang"]
    )


def test_asha_marks_stopped_trials_and_they_never_win(spawn):
    Path("f.py").write_text("""
import thalweg as tw
def f(p):
    for epoch in range(1, 11):
        tw.report(loss=abs(p["x"]) + epoch)  # rising, so that every stopped trial would look like the winner
""")
    finish(spawn("objective=f.py:f", SPACE, "scheduler=asha", "budget=30", "tracker=none", "output_dir=out"))
    record = Record.read(Path("out"))
    stopped = [point for point in record.points if point.status == "stopped"]
    assert len(stopped) >= 3 and {len(point.last["curve"]) for point in stopped} <= {1, 3, 9}
    assert record.best.status == "complete" and len(record.best.last["curve"]) == 10 and record.failed == 0
    refining = [point for point in record.points if point.notes["step"] in ("near", "local")]
    assert len(refining) >= 5 and all(len(point.last["curve"]) == 10 for point in refining)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_everything_and_prints_how_to_resume(spawn, number):
    code = "import os, time; os.path.exists('a') and (open('asleep', 'w'), time.sleep(300)); open('a', 'w'); print(1)"
    driver = spawn(f'command={sys.executable} -c "{code}" {{x}}', SPACE, "workers=1", "output_dir=out")
    wait_for(Path("asleep").exists)
    family = psutil.Process(driver.pid).children(recursive=True)
    driver.send_signal(number)
    _, errors = finish(driver, 128 + number)
    assert f"run.py resume={Path('out').absolute()}" in errors and "Traceback" not in errors
    assert not survivors(family) and len(results("out")) == 1


def test_two_runs_at_once_and_a_slow_searcher_keeps_its_actors(spawn):
    Path("slow.py").write_text("""
import time, thalweg as tw
class Slow(tw.Searcher):
    def _propose(self):
        time.sleep(0.6)
        return self.rng.random(self.space.dim)
""")
    common = ["trainable=function", "trainable.sleep=0.2", SPACE, "budget=12", "tracker=none", "workers=2"]
    runs = [spawn(*common, "output_dir=a", "repeats=2"), spawn(*common, "output_dir=b", "searcher._target_=slow.Slow")]
    for run in runs:
        finish(run)
    assert (len(results("a")), len(results("b"))) == (24, 12) and len({r["worker"] for r in results("b")}) <= 2


def test_multirun_starts_ray_for_each_job_and_goes_on_later(spawn):
    arguments = ["-m", "trainable=function", SPACE, "budget=3", "tracker=none", "workers=1", "output_dir=out"]
    finish(spawn(*arguments, "searcher=sobol,random"))
    assert [summary(f"out/searcher_{name}")["evaluations"] for name in ("sobol", "random")] == [3, 3]
    assert finish(spawn(*arguments, "searcher=sobol,random"))[0].count("Finished already") == 2


def test_a_killed_driver_or_worker_loses_no_result_and_one_epoch_at_most(spawn):
    output, _ = finish(spawn("bench", "faults", "--seeds", "2", "--budget", "12"))
    counts = {name: int(count) for name, count in re.findall(r"\| ([a-z ]+) \| (\d+) \|", output)}
    assert counts["runs that ended at exactly the budget"] == counts["runs"]
    assert counts["results lost"] == counts["results repeated"] == counts["processes left behind"] == 0
    assert counts["trials that failed or have a wrong score or curve"] == 0
    assert counts["kills"] == 2 and counts["most epochs that a restart repeated"] <= 1


LOSES_ITS_NODE = """
import os, threading, time, thalweg as tw
from thalweg.experiments.bench.platform.toy_cluster import toy_cluster
asleep = os.path.abspath("asleep")

def train(params):
    state = tw.checkpoint_dir() / "epoch"
    assert "out" not in state.parts
    for epoch in range(int(state.read_text()) + 1 if state.exists() else 1, 5):
        if epoch == 3 and not os.path.exists(asleep):
            open(asleep, "w")
            time.sleep(300)
        state.write_text(str(epoch))
        tw.report(epoch)

def kill_node():
    deadline = time.monotonic() + 200
    while not os.path.exists(asleep) and time.monotonic() < deadline:
        time.sleep(0.1)
    nodes.kill_node()
    time.sleep(300)  # the new node ends with the thread that started it

with toy_cluster(cpus=1) as nodes:
    threading.Thread(target=kill_node, daemon=True).start()
    tw.minimize(train, {"x": tw.Float(0, 1)}, budget=1, cluster=nodes.address, checkpoint_every=0, output_dir="out")
"""


def test_a_checkpoint_outlives_a_node_that_shares_no_files(here):
    subprocess.run([sys.executable, "-c", LOSES_ITS_NODE], check=True, timeout=240)
    (result,) = results("out")
    assert result["restored"] == 2 and [row["value"] for row in result["curve"]] == [1, 2, 3, 4]
    assert Path("out/trial-checkpoints/0/epoch").read_text() == "4"


def test_slots_and_impossible_requests():
    nodes = {"a": {"CPU": 8, "GPU": 2}, "b": {"CPU": 3, "GPU": 1}, "c": {"CPU": 16}}
    assert [resources.slots(nodes, {"CPU": 1, "GPU": gpus}) for gpus in (1, 0.4, 0.25, 2)] == [3, 6, 11, 1]
    assert resources.trial_resources(nodes, None, None, True, None) == {"CPU": 1, "GPU": 1}
    with pytest.raises(ValueError, match="no node has that"):
        resources.trial_resources(nodes, 9, 1, True, None)


def can_seal():
    probe = ["unshare", "--net", "--mount", "true"]
    return (
        bool(shutil.which("unshare") and shutil.which("ip"))
        and subprocess.run(probe, capture_output=True).returncode == 0
    )


@pytest.mark.skipif(not (can_seal() and shutil.which("strace")), reason="needs strace and the right to make namespaces")
def test_a_local_run_calls_no_outside_host(here):
    """Traced where only loopback exists, with none of the switches for Ray and W&B set from outside."""
    trace = ["strace", "-f", "--seccomp-bpf", "-qq", "-e", "trace=connect,bind,sendto", "-s", "0", "-o", "trace"]
    run = [sys.executable, ROOT / "run.py", "trainable=function", SPACE, "budget=2", "workers=1"]
    sealed = ["unshare", "--net", "sh", "-c", 'ip link set lo up && exec "$@"', "sh"]
    subprocess.run(
        [*sealed, *trace, *run],
        check=True,
        capture_output=True,
        env={"HOME": str(here), "PATH": "/usr/sbin:/usr/bin:/sbin:/bin"},
    )
    calls = re.findall(r'(connect|bind|sendto)\(.*?sin6?_port=htons\((\d+)\).*?"(.*?)"', Path("trace").read_text())
    assert len(calls) > 10
    assert {
        (call, port, host) for call, port, host in calls if not re.search(r"127\.0\.0\.1$|^::1$", host) or port == "53"
    } == set()


BREAKS_THE_GPU = """
import os
state = []
def f(x):
    first = not os.path.exists("done") and open("done", "w")
    if first or state:
        state.append("broken")
        raise RuntimeError("CUDA error: device-side assert triggered")
    return x
"""


@pytest.mark.parametrize("where", ["workers=1", "cluster=none"])
def test_a_lasting_gpu_error_fails_one_trial_only(spawn, where):
    Path("f.py").write_text(BREAKS_THE_GPU)
    finish(spawn("objective=f.py:f", SPACE, "budget=3", where, "tracker=none", "output_dir=out"))
    assert [result["status"] for result in results("out")] == ["failed", "complete", "complete"]


def test_sigterm_to_a_whole_job_fails_no_trial(spawn):
    Path("f.py").write_text("""
import os, time
def f(x):
    if os.path.exists("first"):
        open("asleep", "w")
        time.sleep(300)
    open("first", "w")
    return x
""")
    driver = spawn("objective=f.py:f", SPACE, "budget=2", "workers=1", "tracker=none", "output_dir=out")
    wait_for(Path("asleep").exists)
    family = psutil.Process(driver.pid).children(recursive=True)
    for process in [*reversed(family), psutil.Process(driver.pid)]:
        with contextlib.suppress(psutil.NoSuchProcess):
            process.terminate()
    assert finish(driver, 128 + signal.SIGTERM)[1].count("resume=") == 1
    assert not survivors(family)
    Path("first").unlink()
    finish(spawn("resume=out", "cluster=none"))
    assert [result["status"] for result in results("out")] == ["complete", "complete"]


def test_a_search_that_is_left_by_force_gives_the_users_ray_its_cores_back(here):
    script = """
import contextlib, time, ray, thalweg as tw
from thalweg.experiments.study.settings import ClusterConfig
from thalweg.experiments.execution.cluster import local as cluster
def interrupt(trial):
    raise KeyboardInterrupt
with cluster.ray_session(ClusterConfig(cpus=2)):
    with contextlib.suppress(KeyboardInterrupt):
        tw.minimize(lambda p: time.sleep(0.1) or 1.0, {"x": tw.Float(0, 1)}, workers=2, callbacks=[interrupt])
    print(ray.get(ray.remote(num_cpus=2)(lambda: "free").remote(), timeout=100))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "free\n"
