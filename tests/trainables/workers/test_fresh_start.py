"""A trial starts as a fresh run of its script would, and leaves nothing behind."""

import gc
import json
import logging
import mmap
import multiprocessing
import os
import signal
import sys
import time
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import psutil
import pytest

import thalweg as tw
from thalweg import Verdict
from thalweg.trainables.job import Goal, Job
from thalweg.trainables.workers.host import Host
from thalweg.trainables.workers.isolated import IsolatedHost

UNTIDY = """
import io, json, logging, os, signal, sys
os.environ["AT_IMPORT"] = "kept"
os.chdir("inner")

def main(params):
    import lazy
    seen = dict(
        folder=os.getcwd(), arguments=sys.argv, path=len(sys.path), handlers=len(logging.getLogger("mine").handlers),
        variables={name: os.environ.get(name) for name in ("AT_IMPORT", "LAZY", "LEAK", "HOME")},
        handler=repr(signal.getsignal(signal.SIGUSR1)),
    )
    print(json.dumps(seen))
    os.chdir("..")
    sys.argv.append("--again")
    sys.path.append("elsewhere")
    os.environ["LEAK"] = "1"
    del os.environ["HOME"]
    logging.getLogger("mine").addHandler(logging.NullHandler())
    signal.signal(signal.SIGUSR1, signal.SIG_IGN)
    signal.signal(signal.SIGALRM, lambda *_: None)
    signal.alarm(100)
    sys.stdout.close()
    sys.stdout = io.StringIO()
    return 1
"""


def host_of(code, folder, kind=Host, **options):
    (folder / "train.py").write_text(code)
    description = {"_target_": "thalweg.trainables.user.code.Function", "objective": "train.py:main"}
    return kind(description, Goal(), folder, **options)


def test_every_trial_sees_the_process_as_the_scripts_imports_left_it(here, monkeypatch):
    monkeypatch.setenv("LAZY", "not yet")
    (here / "inner").mkdir()
    (here / "lazy.py").write_text("import os; os.environ['LAZY'] = 'kept'")
    arguments, stream = list(sys.argv), sys.stdout
    host = host_of(UNTIDY, here)
    assert [host.run(Job(trial, 0, {"x": 1}, 0)).value for trial in range(3)] == [1, 1, 1]

    first, *later = (json.loads((here / f"{trial}.log").read_text()) for trial in range(3))
    assert later == [first, first]
    assert (first["folder"], first["arguments"]) == (str(here / "inner"), ["train.py"])
    assert first["variables"] == {"AT_IMPORT": "kept", "LAZY": "kept", "LEAK": None, "HOME": os.environ["HOME"]}
    assert (Path.cwd(), sys.argv, sys.stdout, signal.alarm(0)) == (here, arguments, stream, 0)
    assert "AT_IMPORT" not in os.environ and not logging.getLogger("mine").handlers


def test_changes_by_nested_and_dynamic_imports_are_kept_but_not_those_by_a_reload(here):
    code = """
import importlib, importlib.util, os
def main(params):
    assert importlib.util.find_spec("outer") and not importlib.util.find_spec("absent")
    outer = importlib.import_module("outer")
    runs = int(os.environ["OUTER_RUNS"])
    importlib.reload(outer)
    return runs + int(os.environ["NESTED"])
"""
    (here / "outer.py").write_text("import os, nested; os.environ['OUTER_RUNS'] += '1'")
    (here / "nested.py").write_text("import os; os.environ.update(NESTED='10', OUTER_RUNS='0')")
    host, finders = host_of(code, here), list(sys.meta_path)
    with mock.patch.dict(os.environ):
        assert [host.run(Job(trial, 0, {"x": 1}, 0)).value for trial in range(3)] == [11, 11, 11]
    assert sys.meta_path == finders


def test_minimize_undoes_a_trials_changes_and_keeps_its_callers(here):
    import torch

    def objective(p):
        clean = torch.is_grad_enabled() and Path.cwd() == here
        torch.set_grad_enabled(False)
        os.chdir("/")
        return float(os.environ.get("FROM_CALLBACK", 0)) if clean else None

    def callback(trial):
        os.environ["FROM_CALLBACK"] = str(trial.number + 1)

    try:
        result = tw.minimize(objective, {"x": tw.Float(0, 1)}, "random", 3, callbacks=[callback], output_dir="out")
    finally:
        del os.environ["FROM_CALLBACK"]
    assert [trial.value for trial in result.trials] == [0, 1, 2] and (here / "out" / "summary.json").exists()


def test_an_open_hydra_and_open_figures_do_not_reach_the_next_trial():
    import hydra
    import matplotlib

    matplotlib.use("agg")
    from matplotlib import pyplot

    def objective(p):
        hydra.initialize()
        pyplot.figure()
        return len(pyplot.get_fignums())

    pyplot.close("all")
    assert [trial.value for trial in tw.minimize(objective, {"x": tw.Float(0, 1)}, "random", 3).trials] == [1, 1, 1]


def test_a_wandb_run_left_open_is_neither_the_next_trials_nor_the_trackers(spawn):
    Path("f.py").write_text("""
import os, time, wandb
def f(params):
    time.sleep(1)  # so that the tracker's run is open
    os.environ["WANDB_NAME"] = str(params["x"])
    wandb.init(config=params)
    return wandb.config["x"] + float(wandb.run.name)
""")
    driver = spawn("objective=f.py:f", "space={x:[1,2,3]}", "cluster=none", "output_dir=out")
    assert driver.communicate(timeout=200)[1] == "" and driver.returncode == 0
    rows = [line.split(",") for line in Path("out/trials.csv").read_text().splitlines()[1:]]
    assert sorted((int(row[5]), float(row[2])) for row in rows) == [(1, 2), (2, 4), (3, 6)]


@pytest.mark.parametrize("scheduler", [None, "asha"])
def test_cyclic_garbage_is_freed_between_trials(scheduler):
    used = []

    def objective(p):
        model = [mmap.mmap(-1, 30 * 2**20)]  # the heap might reuse what earlier tests have freed
        model[0][:: mmap.PAGESIZE] = b"w" * (len(model[0]) // mmap.PAGESIZE)
        model.append(model)
        used.append(psutil.Process().memory_info().rss)
        for _ in range(3):
            tw.report(p["x"])

    gc.disable()  # as good as what Python does with objects that have lived through a training
    try:
        tw.minimize(objective, {"x": tw.Float(0, 1)}, "random", 6, scheduler=scheduler)
    finally:
        gc.enable()
    assert max(used) - used[0] < 45 * 2**20


def test_an_isolated_trial_has_its_own_modules_and_may_crash_hang_or_be_stopped(here):
    code = """
import os, subprocess, time, thalweg as tw
calls = []
def main(how):
    calls.append(how)
    open("child", "w").write(str(subprocess.Popen(["sleep", "60"]).pid))
    if how == "crash": os.kill(os.getpid(), 9)
    if how == "hang": time.sleep(60)
    tw.report(5)
    return len(calls)
"""

    def stop(value):
        return Verdict.STOP

    host = host_of(code, here, IsolatedHost, timeout=3)
    assert [host.run(Job(k, 0, {"how": "fine"}, 0)).value for k in range(2)] == [1, 1]
    stopped = host.run(Job(2, 0, {"how": "fine"}, 0), stop)
    assert (stopped.status, stopped.value) == ("stopped", 5)
    assert "SIGKILL" in host.run(Job(3, 0, {"how": "crash"}, 0)).message
    assert "trial_timeout=3" in host.run(Job(4, 0, {"how": "hang"}, 0)).message
    time.sleep(0.2)
    child = int((here / "child").read_text())
    assert not psutil.pid_exists(child) or psutil.Process(child).status() == psutil.STATUS_ZOMBIE


def test_minimize_isolates_a_closure():
    calls = []
    result = tw.minimize(lambda p: calls.append(p) or len(calls), {"x": tw.Float(0, 1)}, budget=2, isolate=True)
    assert [trial.value for trial in result.trials] == [1, 1] and not calls


def test_strict_warnings_and_a_start_method_stay_inside_their_trial(monkeypatch):
    monkeypatch.setattr(multiprocessing.context._default_context, "_actual_context", None)

    def objective(p):
        strict = np.geterr()["divide"] == "raise" or warnings.filters[0][0] == "error"
        multiprocessing.set_start_method("spawn")
        warnings.simplefilter("error")
        np.seterr(all="raise")
        tw.report(strict + p["x"] ** 2)
        sys.exit(0)

    with np.errstate(under="raise"):  # the caller's own, which must not trip the searcher's arithmetic
        result = tw.minimize(objective, {"x": tw.Float(-1, 1)}, budget=12)
    assert [trial.value for trial in result.trials] == [trial.params["x"] ** 2 for trial in result.trials]
