"""19-CNN on CIFAR-10 at its default scale for a CPU: searchers and schedulers at an equal number of trainings."""

import argparse
import contextlib
import io
import os
import sys
from pathlib import Path

import numpy as np

from thalweg.errors import InputError
from thalweg.experiments.bench.harness.fingerprint import ALL_PACKAGES, fingerprint
from thalweg.experiments.cli import main
from thalweg.experiments.runs import journal
from thalweg.experiments.runs.record import Record

ENTRANTS = ("snowpac", "hord_isp", "auto", "tpe", "random")  # each is SEARCHER[:OPTION=VALUE][+SCHEDULER]
TRAININGS, SEEDS = 60, 3
SCALE = ("scale=cpu",)
EPOCHS = 3  # of a training at that scale


def data_set_in(folder: Path) -> str:
    """The name under which CIFAR-10 is read from there: as an image folder, or as torchvision lays it out."""
    return "image_folder" if next(folder.rglob("*.jpg"), None) else "cifar10"


def data_in(data_dir: Path) -> list[str]:
    folder = copies if (copies := data_dir / "cifar10-jpeg").is_dir() else data_dir
    return [f"data={data_set_in(folder)}", f"data_dir={folder}"]


def _new_search(entrant: str, seed: int, data_dir: Path) -> list[str]:
    method, _, scheduler = entrant.partition("+")
    searcher, *options = method.split(":")
    return [
        *("+experiment=19cnn", *SCALE, "cluster=none", "tracker=none", *data_in(data_dir), f"seed={seed}"),
        *(f"searcher={searcher}", f"scheduler={scheduler or 'none'}"),
        *(f"searcher.{option}" for option in options),
    ]


def _folder_of(entrant: str, output: Path) -> Path:
    """A run folder is never replaced, so changed code gets a folder of its own."""
    key = fingerprint(ALL_PACKAGES, entrant)
    return output / "main_job" / entrant.replace(":", "-").replace("=", "-") / key


def finished_run(entrant: str, seed: int, trainings: int, data_dir: Path, output: Path) -> Record:
    """Runs the real command on one thread, or goes on with the run that is there, until the trainings are spent."""
    os.environ["OMP_NUM_THREADS"] = "1"
    folder, has_scheduler = _folder_of(entrant, output) / f"seed{seed}", "+" in entrant
    if (folder / journal.NAME).exists():
        record = Record.read(folder)
        spent = record.epochs // EPOCHS if has_scheduler else len(record.finished)
        if record.winner and spent >= trainings:
            return record
        overrides = [f"resume={folder}"]
    else:
        overrides = [*_new_search(entrant, seed, data_dir), f"output_dir={folder}"]
    epochs = EPOCHS * trainings
    limits = [f"epoch_budget={epochs}", f"budget={epochs}"] if has_scheduler else [f"budget={trainings}"]
    print(f"{entrant}, seed {seed}", file=sys.stderr)
    with contextlib.redirect_stdout(io.StringIO()):
        status = main.main([*overrides, *limits])
    if status:
        raise InputError(f"The run in {folder} did not finish. The same command goes on from there.")
    return Record.read(folder)


def best_within(record: Record, trainings: int) -> float:
    """The lowest validation error after so many trainings, or NaN. A stopped one counts by its share of the epochs."""
    spent, errors = 0, []
    for point in record.finished:
        spent += len(point.last.get("curve", [])) if point.status == "stopped" else EPOCHS
        if spent <= trainings * EPOCHS and point.feasible and point.value is not None:
            errors.append(point.value)
    return min(errors, default=np.nan)


def _test_error(record: Record) -> float:
    return record.winner.get("test", {}).get("test_error", np.nan) if record.winner else np.nan


def _mean_and_deviation(values: list[float]) -> str:
    deviation = f" ({np.std(values, ddof=1):.1f})" if len(values) > 1 else ""
    return f"{np.mean(values):.1f}{deviation}"


def measure(options: argparse.Namespace) -> list[list[str]]:
    """`--data-dir` holds CIFAR-10, and `--budget` counts whole trainings. Errors are in percent."""
    trainings = options.budget or TRAININGS
    marks = [max(trainings // 3, 1), max(2 * trainings // 3, 1), trainings]
    rows = [["entrant", *(f"after {mark}" for mark in marks), "winner's test error"]]
    for entrant in options.searchers or ENTRANTS:
        seeds = range(options.seeds or SEEDS)
        records = [finished_run(entrant, seed, trainings, options.data_dir, options.output) for seed in seeds]
        columns = [[best_within(record, mark) for record in records] for mark in marks]
        columns.append([_test_error(record) for record in records])
        rows.append([entrant, *map(_mean_and_deviation, columns)])
    return rows
