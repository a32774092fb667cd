"""The real W&B client, online to a stand-in server on loopback."""

import subprocess
import sys
from pathlib import Path

import pytest

import thalweg as tw
from tests.experiments.execution.tune.test_on_ray import wait_for
from tests.experiments.reports.wandb.wandb_server import DEFAULT_ENTITY, KEY
from tests.experiments.runs.test_runs import summary, wandb_rows

SEARCH = ("objective=f.py:f", "space={x:{low:0.0,high:1.0}}", "searcher=sobol", "cluster=none")
TWO_EPOCHS = "import thalweg\ndef f(p):\n    thalweg.report(p['x'] + 1)\n    thalweg.report(p['x'])\n"


@pytest.fixture(autouse=True)
def objective(here):
    Path("f.py").write_text(TWO_EPOCHS)


def wandb_command(*words):
    subprocess.run([sys.executable, "-m", "wandb", *words], check=True, capture_output=True)


def offline_evaluations(folder):
    return [row["evaluation"] for row in wandb_rows(folder) if "status" in row]


def training_steps(server):
    (run,) = server.runs.values()
    return [row["training/step"] for row in run.history if "training/epoch" in row]


def test_the_server_of_wandb_login_gets_each_row_of_a_resumed_run_once(command, server, monkeypatch):
    monkeypatch.delenv("WANDB_API_KEY")
    monkeypatch.delenv("WANDB_BASE_URL")
    wandb_command("login", "--host", server.url, KEY)
    with monkeypatch.context() as first_shell:
        first_shell.setenv("WANDB_PROJECT", "mine")
        first_shell.setenv("WANDB_SWEEP_ID", "of-a-parent")
        status, output, errors = command(*SEARCH, "budget=3", "output_dir=out")
    assert "W&B: online" in output and (status, errors) == (0, "")
    assert command("resume=out", "budget=5")[0] == 0
    assert server.evaluations(DEFAULT_ENTITY, "mine") == [1, 2, 3, 4, 5] and not offline_evaluations("out")
    assert training_steps(server) == list(range(1, 11)) and {"report", "winner"} <= server.artifacts


@pytest.mark.parametrize(("switch", "logged"), [("offline", [1, 2]), ("disabled", [])])
def test_nothing_is_sent_once_wandb_is_switched_off(command, server, switch, logged):
    wandb_command(switch)
    assert command(*SEARCH, "budget=2", "output_dir=out")[0] == 0
    assert server.requests == [] and offline_evaluations("out") == logged


@pytest.mark.parametrize("status", [401, 503])
def test_a_refused_key_or_a_failing_server_at_the_start_gives_an_offline_run(command, server, monkeypatch, status):
    monkeypatch.setenv("WANDB_INIT_TIMEOUT", "1")
    server.status = status
    code, _, errors = command(*SEARCH, "budget=2", "output_dir=out")
    assert code == 0 and offline_evaluations("out") == [1, 2]
    assert errors.count("\n") == 1 and "logs offline" in errors and KEY not in errors


def test_a_key_that_is_revoked_midway_gives_an_offline_run_while_the_search_goes_on(command, server, monkeypatch):
    monkeypatch.setattr("thalweg.experiments.reports.wandb.tracker.START_DELAY", 0, raising=False)
    Path("f.py").write_text("""
import glob, time
def f(p):
    deadline = time.monotonic() + 180
    while open("out/journal.jsonl").read().count('"result"') == 2 and not glob.glob("out/wandb/offline-run-*"):
        assert time.monotonic() < deadline
        time.sleep(0.1)
    return p["x"]
""")
    server.breaks = 1, 401
    status, _, errors = command(*SEARCH, "budget=3", "output_dir=out")
    assert status == 0 and errors.count("\n") == 1 and "401" in errors
    assert [row["status"] for row in wandb_rows("out") if "status" in row] == ["complete"] * 3


def test_after_an_outage_an_upload_sends_the_missing_rows_to_the_runs_own_project(command, server, monkeypatch):
    server.breaks = 4, 503  # between the two epochs of the second trial
    with monkeypatch.context() as first_shell:
        first_shell.setenv("WANDB_FINISH_TIMEOUT", "5")
        first_shell.setenv("WANDB_ENTITY", "team")
        status, _, errors = command(*SEARCH, "budget=3", "tracker.project=mine", "output_dir=out")
    assert status == 0 and "thalweg upload" in errors and offline_evaluations("out") == [1, 2, 3]
    assert server.evaluations("team", "mine") == [1]
    server.status = None
    assert command("upload", "out")[0] == 0
    assert server.evaluations("team", "mine") == [1, 2, 3] and training_steps(server) == [1, 2, 3, 4, 5, 6]
    (run,) = server.runs.values()
    assert sum("trials" in row for row in run.history) == 1


def test_a_sweep_program_is_not_handed_its_parents_wandb_service(command, monkeypatch):
    """It would join that service and skip its own exit hook, so that its last rows came too late."""
    monkeypatch.setenv("WANDB_SERVICE", "of the parent")
    Path("train.py").write_text("import os; print('loss:', len(os.environ.get('WANDB_SERVICE', '')))")
    Path("sweep.yaml").write_text("{program: train.py, metric: {name: loss}, parameters: {x: {values: [1, 2]}}}")
    assert command("space=sweep.yaml", "budget=1", "cluster=none", "tracker=none", "output_dir=out")[0] == 0
    assert summary("out")["best"]["value"] == 0


def test_a_run_that_was_deleted_is_sent_again_under_a_new_id(command, server):
    assert command(*SEARCH, "budget=2", "output_dir=out")[0] == 0
    server.deleted |= {path[2] for path in server.runs}
    server.runs.clear()
    assert command("resume=out", "budget=3")[::2] == (0, "")
    assert server.evaluations(DEFAULT_ENTITY, "thalweg") == [1, 2, 3]


def test_choices_among_dicts_and_mixed_lists_reach_the_table(command, server):
    Path("space.yaml").write_text("x: [0.5]\nopt: [{lr: 1}, {beta: a}]\nlayers: [[64, M], [1]]\n")
    keys = "objective=f.py:f", "space=space.yaml", "searcher=grid", "cluster=none"
    assert command(*keys, "output_dir=out")[::2] == (0, "") and {"report", "winner"} <= server.artifacts


def test_an_epoch_arrives_while_its_trial_runs_and_only_once(command, server):
    def train(params):
        for epoch in (1, 2, 3):
            tw.report(batch_loss=9.0)
            tw.report(loss=params["x"] + epoch, accuracy=0.5)
            if epoch == 2 and not server.evaluations(DEFAULT_ENTITY, "thalweg"):
                wait_for(lambda: any(row.get("curves/trial_0") for run in server.runs.values() for row in run.history))

    assert not tw.minimize(
        train, {"x": tw.Float(0, 1)}, budget=2, metric="loss", tracker="wandb", output_dir="out"
    ).failed
    assert command("upload", "out")[0] == command("upload", "out", "--project", "copy")[0] == 0
    first, copy = (run.history for run in server.runs.values())
    for name in ("training/accuracy", "training/batch_loss"):
        sent = [(row["training/trial"], row["training/epoch"]) for row in first if name in row]
        assert sent == [(trial, epoch) for trial in (0, 1) for epoch in (1, 2, 3)]
    assert len(copy) == len(first)
