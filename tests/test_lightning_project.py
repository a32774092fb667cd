"""A project laid out as lightning-hydra-template is, and set up for the Optuna sweeper, tuned as it stands."""

import csv
import importlib.util
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import thalweg as tw
from tests.conftest import ROOT

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        not all(map(importlib.util.find_spec, ("lightning", "rootutils"))), reason="needs lightning and rootutils"
    ),
]


@pytest.fixture(autouse=True)
def project(here):
    shutil.copytree(ROOT / "examples" / "lightning_project", here, dirs_exist_ok=True)


def best_logged_accuracy(folder):
    with next(folder.glob("**/metrics.csv")).open() as file:
        return max(float(row["val/acc"]) for row in csv.DictReader(file) if row["val/acc"])


@pytest.mark.parametrize("launcher", ["basic", "joblib"])
def test_it_is_tuned_by_changing_its_sweeper(here, launcher):
    arguments = ["-m", "hparams_search=optuna", "hydra/sweeper=thalweg", f"hydra/launcher={launcher}"]
    arguments += ["hydra.sweeper.n_trials=2", "hydra.sweeper.n_jobs=2"]
    subprocess.run(
        [sys.executable, "src/train.py", *arguments], env={**os.environ, "PYTHONPATH": str(ROOT)}, check=True
    )
    (folder,) = here.glob("logs/train/multiruns/*")
    logged = [best_logged_accuracy(folder / job) for job in "01"]
    result = tw.load(folder)
    assert [trial.value for trial in result.trials] == logged and result.best_value == max(logged)


def test_it_is_tuned_as_a_command(command):
    program = f"command={sys.executable} src/train.py model.optimizer.lr={{lr}} hydra.run.dir=logs/{{lr}}"
    search = ["space={lr:[0.01]}", "metric=val/acc_best", "mode=max", "cluster=none", "tracker=none", "output_dir=out"]
    assert command(program, *search)[0] == 0
    assert tw.load("out").best_value == best_logged_accuracy(Path("logs/0.01"))
