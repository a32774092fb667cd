"""Programs that log to W&B, run for real and offline."""

import json
import sys

import pytest

from thalweg.trainables.evaluation import Goal, Job, evaluate
from thalweg.trainables.user.command import Command
from thalweg.trainables.user.wandb.files import RunFile, records
from thalweg.trainables.user.wandb.logged_results import LoggedMetric

SUMMARIES = """
import json, wandb
wandb.login()
defaults = {"opt.lr": 9, "own": 1}
run = wandb.init(resume="must", dir="elsewhere", mode="online", project="mine", id="fixed", config=defaults)
run.define_metric("val/*", summary="min")
run.define_metric("both", summary="min,max")
run.define_metric("mean", summary="mean")
for value in (3, 1, 2.5):
    names = ["plain", "val/loss", "both", "mean", "by_hand", "a.b", "late"]
    run.log({**dict.fromkeys(names, value), "group": {"loss": value}, "text": "x" * 20_000})
    run.summary["overwritten"] = 7
    run.log({"overwritten": value}, commit=False)
    run.log({})
    run.define_metric("late", summary="max")
run.summary["by_hand"] = 0.5
run.summary.update({"only": {"here": 4}})
seen = {"config": dict(run.config), "name": run.name, "id": run.id, "sweep": run.sweep_id, "project": run.project}
json.dump(seen | {"summary": run.summary._as_dict()}, open("seen.json", "w"))
"""


def outcome_of(code, metric, params=None):
    program = Command(
        [sys.executable, "-c", code], metric, sweep=True, agent={"paths": {}, "fields": False, "project": "p"}
    )
    return evaluate(program, Job(0, 0, params or {}, 0), Goal(metric))


def test_a_program_is_scored_by_the_summary_that_wandb_keeps(here, monkeypatch):
    monkeypatch.setenv("WANDB_SERVICE", "of another process")
    outcome = outcome_of(SUMMARIES, "val/loss", {"opt.lr": 1e-5})
    assert (outcome.value, [row["val/loss"] for row in outcome.curve]) == (1, [3, 1, 2.5])
    seen = json.loads((here / "seen.json").read_text())
    assert (seen["config"], seen["project"]) == ({"opt.lr": 1e-5, "own": 1}, "p")
    assert seen["sweep"] and seen["id"] != "fixed" and seen["id"] in seen["name"]

    (path,), summary = (here / "elsewhere").glob("wandb/offline-*/*.wandb"), seen["summary"]
    expected = {name: summary[name] for name in ("plain", "by_hand", "a.b", "overwritten")}
    expected |= {"both": summary["both"]["max"], "both.min": summary["both"]["min"], "mean": summary["mean"]["mean"]}
    expected |= {"group.loss": summary["group"]["loss"], "only.here": 4, "late": summary["late"]["max"]}
    for name, value in expected.items():
        logged = LoggedMetric(name, "max")
        logged.new_epochs([path])
        assert logged.score().value == pytest.approx(value), name

    growing, content, found = here / "growing.wandb", path.read_bytes(), []
    reader = RunFile(growing)
    for size in [*range(0, len(content), 997), len(content)]:
        growing.write_bytes(content[:size])
        found += reader.new_records()
    assert found == list(records(path))


@pytest.mark.parametrize(
    ("code", "value", "epochs"),
    [
        ("print('loss=3'); print('loss=2'); wandb.log({'loss': 1})", 1, [3, 2]),
        ("wandb.log({'loss': 2}); wandb.finish(); wandb.init(); wandb.log({'loss': 1}); leave()", 1, [2, 1]),
    ],
)
def test_programs_that_log_only_their_result_or_start_two_runs_and_finish_none(here, code, value, epochs):
    start = "import os, time, wandb; leave = lambda: time.sleep(1) or os._exit(0); wandb.init()"
    outcome = outcome_of(f"{start}; {code}", "loss")
    assert (outcome.value, [row["loss"] for row in outcome.curve]) == (value, epochs)


def test_a_metric_that_is_never_logged_names_those_that_are(here):
    own_id = "import os, wandb; os.environ['WANDB_RUN_ID'] = 'mine'"
    outcome = outcome_of(f"{own_id}; wandb.init(); wandb.log({{'val': {{'loss': 1}}, 'acc': 2}})", "loss")
    assert outcome.fatal and "It logged val.loss, acc" in outcome.message


def test_early_terminate_ends_a_program_while_it_runs(here, command):
    (here / "sweep.yaml").write_text(
        "program: train.py\nmethod: grid\nmetric: {name: loss}\nparameters: {x: {values: [1, 2, 3]}}\n"
        "early_terminate: {type: hyperband, min_iter: 2, eta: 2}"
    )
    (here / "train.py").write_text(
        "import os, time, wandb\nrun = wandb.init()\nos.makedirs(f'checkpoints/{run.name}')\n"
        "count = len(os.listdir('checkpoints'))\nfor epoch in range(3): run.log({'loss': count})\n"
        "time.sleep(600 * (count == 3))"
    )
    command("space=sweep.yaml", "cluster=none", "tracker=none", "output_dir=out", "trial_timeout=60")
    events = map(json.loads, (here / "out" / "journal.jsonl").read_text().splitlines())
    statuses = [event["status"] for event in events if event["type"] == "result"]
    assert (statuses[0], statuses[2]) == ("complete", "stopped")
