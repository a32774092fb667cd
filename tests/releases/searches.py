"""The searches whose folders are stored. Each starts or resumes the folder `run` in the working folder."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import thalweg as tw
from tests.releases import objectives

FIXTURES = Path(__file__).parents[1] / "experiments" / "runs" / "fixtures"
SPACE = {"x": tw.Float(0, 1), "y": tw.Float(0, 1)}


def python(*arguments):
    shutil.copy(objectives.__file__, "objectives.py")
    variables = {**os.environ, "PYTHONPATH": str(Path(tw.__file__).parents[1])}
    done = subprocess.run([sys.executable, *arguments], env=variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def with_checkpoints(budget, training=None):
    keys = {"metric": "loss", "scheduler": "auto", "max_epochs": objectives.EPOCHS, "checkpoint_every": 0}
    return tw.minimize(training or objectives.Training(), SPACE, "auto", budget, output_dir="run", **keys)


def command_with_asha(budget):
    start = ["objective=objectives.py:train", "space={x:{low:0.0,high:1.0},y:{low:0.0,high:1.0}}", "metric=loss"]
    start += ["searcher=random", "scheduler=asha", "cluster=none", "tracker=none", "output_dir=run"]
    python("-m", "thalweg", *(["resume=run"] if Path("run").exists() else start), f"budget={budget}")


def two_objectives(budget):
    keys = {"metric": ["loss", "size"], "mode": ["min", "max"], "output_dir": "run"}
    return tw.minimize(objectives.loss_and_size, SPACE, "auto", budget, **keys)


def hydra_sweep(budget):
    keys = ["hydra/sweeper=thalweg", "hydra.sweep.dir=run", f"hydra.sweeper.n_trials={budget}"]
    python("objectives.py", "-m", *keys, "+x=interval(0,1)", "+y=interval(0,1)")


def agent(budget):
    parameters = {name: {"min": 0.0, "max": 1.0} for name in SPACE}
    sweep = {"method": "bayes", "metric": {"name": "loss"}, "parameters": parameters}
    return tw.agent(sweep, objectives.logging_to_wandb, count=budget, output_dir="run")


# Each folder's search, and the budget with which it was written.
SEARCHES = {
    "auto-killed-early": (with_checkpoints, 27),
    "auto-killed": (with_checkpoints, 27),
    "auto-finished": (with_checkpoints, 27),
    "command-asha": (command_with_asha, 10),
    "two-objectives": (two_objectives, 10),
    "hydra-sweep": (hydra_sweep, 3),
    "agent": (agent, 3),
}

TRIAL_FIELDS = ("number", "params", "status", "value", "values", "constraints", "error", "message", "notes")
TRIAL_FIELDS += ("seconds", "metrics", "curve", "reports")


def contents(result):
    """A `Result` in the types of JSON."""

    def fields(trial):
        values = {name: getattr(trial, name) for name in TRIAL_FIELDS}
        return {name: list(value) if isinstance(value, tuple) else value for name, value in values.items()}

    return {
        "stop_reason": result.stop_reason,
        "best": result.best_trial and result.best_trial.number,
        "recommended": result.recommended and result.recommended.number,
        "front": [trial.number for trial in result.front],
        "metrics": list(result.metrics),
        "epochs": result.epochs,
        "seconds": result.seconds,
        "trials": [fields(trial) for trial in result.trials],
    }
