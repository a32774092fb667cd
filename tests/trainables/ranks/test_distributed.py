"""Real distributed trainings, two trials at once, with a stop and a kill."""

import importlib.util
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import thalweg as tw
from tests.conftest import ROOT
from thalweg.trainables.ranks.processes import is_alive

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("launcher", ["spawn", "torchrun", "lightning"])
def test_rank_zero_counts_once_and_no_rank_is_left(here, launcher):
    if launcher == "lightning" and importlib.util.find_spec("lightning") is None:
        pytest.skip("needs lightning, from the extra `trainers`")
    command = [sys.executable, shutil.copy(Path(__file__).with_name("two_ranks.py"), here), f"by_{launcher}"]
    variables = os.environ | {
        "PYTHONPATH": str(ROOT),
        "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
    }
    done = subprocess.run(command, capture_output=True, text=True, env=variables, timeout=300)
    assert done.returncode == 0, done.stderr[-3000:]
    found = json.loads(done.stdout.splitlines()[-1])
    (status, epochs, value, expected, _), second = found["trials"]
    assert (status, epochs, found["restored"], second[:2]) == ("complete", 6, 3, ["stopped", 2]), found
    assert value == pytest.approx(expected, rel=1e-5) == found["reloaded"]
    ranks = {int(path.name.removeprefix("rank-")): path.read_text() for path in here.glob("rank-*")}
    assert len(ranks) >= 5 and len(set(ranks.values())) == 3 and not any(map(is_alive, ranks))


APP = """
import hydra, two_ranks
@hydra.main(config_path=".", config_name="config")
def main(config):
    two_ranks.by_lightning(dict(config))
main()
"""


def test_lightnings_ddp_runs_one_trial_after_another_in_a_hydra_sweep(here):
    pytest.importorskip("lightning")
    shutil.copy(Path(__file__).with_name("two_ranks.py"), here)
    for name, text in {"app.py": APP, "config.yaml": "x: 0", "killed": ""}.items():
        (here / name).write_text(text)
    keys = ["hydra/sweeper=thalweg", "x=0.1,0.2", "hydra.sweeper.metric=loss", "hydra.sweep.dir=out"]
    subprocess.run([sys.executable, "app.py", "-m", *keys], env=os.environ | {"PYTHONPATH": str(ROOT)}, timeout=300)
    values = {trial.params["x"]: trial.value for trial in tw.load("out").trials}
    assert values == pytest.approx({0.1: 0.8**12, 0.2: 0.6**12}, rel=1e-5)
