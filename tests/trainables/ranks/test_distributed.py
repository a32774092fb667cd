"""Real distributed trainings, two trials at once, with a stop and a kill."""

import importlib.util
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.conftest import ROOT
from thalweg.trainables.ranks.processes import is_alive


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
