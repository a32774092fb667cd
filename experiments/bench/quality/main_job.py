"""19-CNN on CIFAR-10, cut down to a minute or two a search: searchers and schedulers at equal epochs."""

from __future__ import annotations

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

ENTRANTS = ("random", "snowpac", "auto+auto")  # each is SEARCHER[:OPTION=VALUE][+SCHEDULER]
TRAIN_SIZE, VALIDATION_SIZE, EPOCHS = 768, 400, 6
TRAININGS, SEEDS = 40, 5


def data_set_in(data_dir: Path) -> str:
    """The name under which CIFAR-10 is read from there: as an image folder, or as torchvision lays it out."""
    return "image_folder" if next(data_dir.rglob("*.jpg"), None) else "cifar10"


def _new_search(entrant: str, seed: int, data_dir: Path) -> list[str]:
    method, _, scheduler = entrant.partition("+")
    searcher, *options = method.split(":")
    return [
        *("+experiment=19cnn", "scale=cpu", "cluster=none", "tracker=none"),
        *(f"train_size={TRAIN_SIZE}", f"validation_size={VALIDATION_SIZE}", f"epochs={EPOCHS}"),
        *(f"data={data_set_in(data_dir)}", f"data_dir={data_dir}", f"seed={seed}"),
        *(f"searcher={searcher}", f"scheduler={scheduler or 'none'}"),
        *(f"searcher.{option}" for option in options),
    ]


def _folder_of(entrant: str, output: Path) -> Path:
    """A run folder is never replaced, so changed code gets a folder of its own."""
    key = fingerprint(ALL_PACKAGES, entrant)
    return output / "main_job" / entrant.replace(":", "-").replace("=", "-") / key


def _finished_run(entrant: str, seed: int, epoch_budget: int, data_dir: Path, folder: Path) -> Record:
    """Runs the real command in `folder`, or goes on with the run that is there, until the epochs are spent."""
    if (folder / journal.NAME).exists():
        record = Record.read(folder)
        if record.winner and record.epochs + EPOCHS > epoch_budget:
            return record
        overrides = [f"resume={folder}"]
    else:
        overrides = [*_new_search(entrant, seed, data_dir), f"output_dir={folder}"]
    print(f"{entrant}, seed {seed}", file=sys.stderr)
    with contextlib.redirect_stdout(io.StringIO()):
        status = main.main([*overrides, f"epoch_budget={epoch_budget}", f"budget={epoch_budget}"])
    if status:
        raise InputError(f"The run in {folder} did not finish. The same command goes on from there.")
    return Record.read(folder)


def best_within(record: Record, epochs: int) -> float:
    """The lowest validation error of a whole training, once so many epochs were spent. NaN if there was none."""
    spent, errors = 0, []
    for point in record.finished:
        spent += len(point.last.get("curve", []))
        if spent <= epochs and point.feasible and point.value is not None:
            errors.append(point.value)
    return min(errors, default=np.nan)


def _test_error(record: Record) -> float:
    return record.winner.get("test", {}).get("test_error", np.nan) if record.winner else np.nan


def _mean_and_deviation(values: list[float]) -> str:
    deviation = f" ({np.std(values, ddof=1):.1f})" if len(values) > 1 else ""
    return f"{np.mean(values):.1f}{deviation}"


def measure(options: argparse.Namespace) -> list[list[str]]:
    """`--data-dir` holds CIFAR-10, and `--budget` counts whole trainings. Errors are in percent."""
    os.environ["OMP_NUM_THREADS"] = "1"
    epoch_budget = EPOCHS * (options.budget or TRAININGS)
    marks = [epoch_budget // 2, 3 * epoch_budget // 4, epoch_budget]
    rows = [["entrant", *(f"after {mark} epochs" for mark in marks), "winner's test error", "trials"]]
    for entrant in options.searchers or ENTRANTS:
        records = []
        for seed in range(options.seeds or SEEDS):
            folder = _folder_of(entrant, options.output) / f"seed{seed}"
            records.append(_finished_run(entrant, seed, epoch_budget, options.data_dir, folder))
        columns = [[best_within(record, mark) for record in records] for mark in marks]
        columns.append([_test_error(record) for record in records])
        trials = np.mean([len(record.finished) for record in records])
        rows.append([entrant, *map(_mean_and_deviation, columns), f"{trials:.0f}"])
    return rows
