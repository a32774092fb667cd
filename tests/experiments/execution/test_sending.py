import importlib.util
import json
import subprocess
import sys
import threading

import pytest

import thalweg as tw
from thalweg.trainables.workers.pickling import pickled

LOCK = threading.Lock()


def test_a_function_of_a_module_that_was_loaded_by_path_reaches_another_process(here, monkeypatch):
    (here / "code.py").write_text("SCALE = 3\ndef inner(x): return SCALE * x\ndef outer(x): return inner(x) + 1\n")
    spec = importlib.util.spec_from_file_location("loaded.by_path", here / "code.py")
    monkeypatch.setitem(sys.modules, spec.name, module := importlib.util.module_from_spec(spec))
    spec.loader.exec_module(module)
    (here / "code.py").unlink()
    script = "import pickle, sys; print(pickle.load(sys.stdin.buffer)(2))"
    parcel = pickled(lambda x: module.outer(x))
    assert subprocess.run([sys.executable, "-c", script], input=parcel, capture_output=True).stdout == b"7\n"


def test_what_can_be_imported_is_sent_by_name():
    assert len(pickled([json.decoder.JSONDecoder, tw.report])) < 200


@pytest.mark.parametrize(
    ("objective", "choices"),
    [(lambda p: LOCK.locked() + 1, [1, 2]), (lambda p: 1, [LOCK, None])],
    ids=["own", "choice"],
)
def test_what_cannot_be_sent_runs_here_with_a_warning(objective, choices):
    with pytest.warns(UserWarning, match="cannot be sent to another process.*one at a time"):
        result = tw.minimize(objective, {"a": tw.Choice(choices)}, "grid", 2, workers=4)
    assert [trial.value for trial in result.trials] == [1, 1]


def test_eight_trials_run_in_two_rounds_of_four_on_the_users_ray(here):
    """Each trial waits for three others, so fewer at once would fail. The closure holds an object of the user's Ray."""
    (here / "beside.py").write_text("def double(x):\n    return 2 * x\n")
    script = """
import os, time, ray, beside, thalweg as tw
from thalweg.experiments.study.settings import ClusterConfig
from thalweg.experiments.execution.cluster import local

def objective_for(offset):
    def objective(params):
        open(f"begun/{params['n']}", "x").close()
        wanted, deadline = 4 if len(os.listdir("begun")) <= 4 else 8, time.monotonic() + 120
        while len(os.listdir("begun")) < wanted:
            assert time.monotonic() < deadline
            time.sleep(0.05)
        time.sleep(0.2)
        return beside.double(params["n"]) + ray.get(offset, timeout=60)
    return objective

os.mkdir("begun")
with local.ray_session(ClusterConfig(cpus=2)):
    offset = ray.put(100)
    result = tw.minimize(objective_for(offset), {"n": tw.Int(1, 8)}, "grid", 8, workers=4)
    print(sorted(trial.value for trial in result.trials), ray.get(offset))
"""
    printed = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert printed == f"{[100.0 + 2 * n for n in range(1, 9)]} 100\n"
