"""Real training libraries. Each program also writes down its true values, with which the reading is compared."""

import importlib.util
import json
import sys
from pathlib import Path

import pytest

from tests.trainables.user.output.reading import read
from thalweg.trainables.evaluation import Goal, Job, evaluate
from thalweg.trainables.user.command import Command

PROGRAMS = Path(__file__).with_name("programs")
PRINTED = {"rel": 5e-3, "abs": 6e-4}  # how far the libraries round


@pytest.mark.parametrize(
    ("library", "metric"),
    [
        *[("keras", "loss"), ("keras", "val_loss"), ("lightning", "val_loss"), ("lightning", "test_loss")],
        *[("transformers", "eval_loss"), ("transformers", "loss"), ("tqdm", "loss"), ("tqdm", "val_loss")],
        *[("xgboost", "valid-rmse"), ("lightgbm", "valid_1's l2")],
    ],
)
def test_captured_output_gives_each_epoch_once(library, metric):
    captured = json.loads((PROGRAMS / "captured.json").read_text(encoding="utf-8"))[library]
    reading, epochs = read("\n".join(captured["output"]), metric)
    assert epochs == pytest.approx(captured["truth"][metric], **PRINTED)
    assert reading.value == epochs[-1]


def run(library, metric, *arguments, **options):
    if importlib.util.find_spec(library) is None:
        pytest.skip(f"{library} is not installed")
    command = Command([sys.executable, str(PROGRAMS / f"with_{library}.py"), *arguments], metric, **options)
    outcome = evaluate(command, Job(0, 0, {"lr": 0.05, "nesterov": True}, 0), Goal(metric))
    assert outcome.status == "complete", outcome.message
    return outcome, json.loads(Path("truth.json").read_text())


@pytest.mark.parametrize(
    ("library", "metric", "extra"),
    [
        *[("keras", "val_loss", []), ("lightning", "val_loss", []), ("transformers", "eval_loss", [])],
        *[("xgboost", "valid-rmse", []), ("lightgbm", "valid_1's l2", []), ("tqdm", "val_loss", ["{--nesterov}"])],
    ],
)
@pytest.mark.slow
def test_a_real_program(here, library, metric, extra):
    outcome, truth = run(library, metric, "--lr", "{lr}", *extra)
    assert [row[metric] for row in outcome.curve] == pytest.approx(truth[metric], **PRINTED)
    assert outcome.value == pytest.approx(truth[metric][-1], **PRINTED)


@pytest.mark.slow
def test_lightnings_rich_bar_shows_only_its_last_epoch(here):
    outcome, truth = run("lightning", "val_loss", "--lr", "{lr}", "--bar=rich")
    assert outcome.value == pytest.approx(truth["val_loss"][-1], **PRINTED)


@pytest.mark.parametrize(
    ("library", "logged", "name"), [("lightning", "val_loss", "val_loss"), ("transformers", "eval/loss", "eval_loss")]
)
@pytest.mark.slow
def test_a_librarys_own_wandb_logger_in_a_sweep(here, library, logged, name):
    outcome, truth = run(library, logged, "--wandb", "--lr={lr}", sweep=True)
    assert [row[logged] for row in outcome.curve] == pytest.approx(truth[name])
    assert outcome.value == pytest.approx(truth[name][-1])
