"""Each trainer's example, against the real library."""

import importlib.util
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.conftest import ROOT

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("library", ["lightning", "transformers", "keras", "xgboost", "lightgbm"])
def test_it_stops_trials_survives_a_kill_and_keeps_the_winners_weights(here, library):
    if importlib.util.find_spec(library) is None:
        pytest.skip(f"needs {library}, from the extra `trainers`")
    variables = {"PYTHONPATH": f"{ROOT}:{ROOT / 'examples' / 'trainers'}", "KERAS_BACKEND": "torch"}
    command = [sys.executable, Path(__file__).with_name("run_example.py"), f"tune_{library}"]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | variables, timeout=300)
    assert done.returncode == 0, done.stderr[-3000:]
    found = json.loads(done.stdout.splitlines()[-1])
    assert not found["lost"] and found["restored"] == 3
    assert {is_stopped for is_stopped, *_ in found["unbroken"]} == {True, False}
    for resumed, unbroken in zip(found["resumed"], found["unbroken"], strict=True):
        assert resumed == pytest.approx(unbroken, rel=1e-6)
    reported, reloaded, lowest_epoch = found["scores"]
    assert reloaded == pytest.approx(reported, rel=1e-5) and reported <= lowest_epoch
