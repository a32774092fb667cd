"""Weights & Biases: one run a study, fed from a thread so that it can neither slow a search nor stop it."""

from __future__ import annotations

import netrc
import os
import queue
import sys
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import urlparse

from thalweg.experiments.config.schema import TrackerConfig
from thalweg.experiments.runs.record import Point, Record
from thalweg.experiments.runs.summary import summarise, trial_table

MAX_TABLE_ROWS = 10_000
# Of trials that take no time, about this many are logged besides the improvements: a row costs a millisecond.
MAX_QUICK_ROWS = 2000
# W&B keeps up to 15 s of rows in memory, so after a kill these are sent again.
UNFLUSHED_SECONDS = 20.0


def logged_in() -> bool:
    if os.environ.get("WANDB_API_KEY") or os.environ.get("WANDB_IDENTITY_TOKEN_FILE"):
        return True
    host = urlparse(os.environ.get("WANDB_BASE_URL", "https://api.wandb.ai")).netloc
    try:
        return host in netrc.netrc(os.environ.get("NETRC")).hosts
    except (OSError, netrc.NetrcParseError):
        return False


def resolve_mode(config: TrackerConfig) -> str:
    wanted = config.mode if config.mode != "auto" else os.environ.get("WANDB_MODE", "online")
    if config.name == "none" or wanted == "disabled":
        return "disabled"
    return "online" if wanted in ("online", "run") and logged_in() else "offline"


class Tracker:
    """`sent` is how many finished trials W&B already has."""

    def __init__(self, config: TrackerConfig, record: Record, folder: Path, sent: int = 0) -> None:
        self.config, self.record, self.folder, self.mode = config, record, folder, resolve_mode(config)
        self._sent = sent
        self._updates: queue.SimpleQueue[tuple[int, dict[str, float]] | None] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._guarded, daemon=True)
        self.failure: str | None = None
        if self.mode != "disabled":
            os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
            self._updates.put((len(record.finished), {}))
            self._thread.start()

    @staticmethod
    def already_sent(record: Record) -> int:
        safe = record.timing.wall - (UNFLUSHED_SECONDS if record.reason is None else -1)
        return sum(point.last["t"] < safe for point in record.finished)

    def __call__(self, record: Record, point: Point) -> None:
        if self._thread.is_alive():
            self._updates.put((len(record.finished), record.timing.split()))

    def close(self, patience: float) -> None:
        if self._thread.is_alive():
            self._updates.put(None)
            self._thread.join(patience)

    def _guarded(self) -> None:
        try:
            self._track()
        except Exception as error:
            self.failure = f"{type(error).__name__}: {error}"
            print(
                f"W&B failed ({self.failure:.200}). Send the run later: thalweg upload {self.folder}", file=sys.stderr
            )

    def _start(self, suffix: str = "", **options: Any) -> Any:
        import wandb

        header = self.record.header
        # The driver's own machine statistics say nothing of the trials, and gathering them queries cloud hosts.
        settings = wandb.Settings(
            silent=True,
            console="off",
            x_disable_stats=True,
            x_disable_meta=True,
            x_disable_machine_info=True,
            init_timeout=30,
        )
        return wandb.init(
            id=header["id"] + suffix,
            name=f"{header['searcher']}-seed{header['seed']}{suffix}",
            project=self.config.project or os.environ.get("WANDB_PROJECT") or "thalweg",
            entity=self.config.entity,
            group=f"{header.get('name')}/{header['searcher']}"[:120] + "/trials" * bool(suffix),
            dir=self.folder,
            mode="online" if self.mode == "online" else "offline",
            resume="allow",
            reinit="create_new",
            settings=settings,
            **options,
        )

    def _track(self) -> None:
        record, header = self.record, self.record.header
        shown = (
            "name",
            "searcher",
            "options",
            "dataset",
            "scale",
            "seed",
            "metric",
            "mode",
            "space",
            "constraints",
            "notes",
        )
        config = {key: header.get(key) for key in shown} | {"budget": record.budget}
        run = self._start(job_type="study", config=config, notes=" ".join(header.get("notes", [])) or None)
        run.define_metric("*", step_metric="evaluation")
        run.define_metric("training/*", step_metric="training/step")
        done, epochs, best = 0, 0, None
        while (update := self._updates.get()) is not None:
            for point in record.finished[done : update[0]]:
                done += 1
                if point.feasible and (best is None or record.signed(point) < record.signed(best)):
                    best = point
                curve = [row for result in point.results.values() for row in result.get("curve", [])]
                quick = point.total("seconds") < 1e-3 and done % max(record.budget // MAX_QUICK_ROWS, 1)
                if done > self._sent and (point is best or not quick):
                    for row in _training_rows(point, epochs):
                        run.log(row)
                    run.log(_trial_row(point, done, best, update[1]))
                    if self.config.run_per_trial:
                        self._trial_run(point, curve)
                epochs += len(curve)
        self._conclude(run)

    def _trial_run(self, point: Point, curve: list[dict[str, float]]) -> None:
        run = self._start(f"-{point.number}", job_type="trial", config=point.params)
        for epoch, row in enumerate(curve, start=1):
            run.log({"epoch": epoch, **row})
        run.summary.update({"value": point.value, "status": point.status})
        run.finish(exit_code=int(point.status == "failed"))

    def _conclude(self, run: Any) -> None:
        import wandb

        run.summary.update({"summary": summarise(self.record)})
        if self.record.reason != "interrupted":
            columns, rows = trial_table(self.record, self.record.finished[-MAX_TABLE_ROWS:])
            # A column must have one type, and a choice may mix them.
            mixed = [len({type(cell) for cell in column} - {type(None)}) > 1 for column in zip(*rows, strict=True)]
            rows = [[str(cell) if text else cell for cell, text in zip(row, mixed, strict=True)] for row in rows]
            run.log({"trials": wandb.Table(columns=list(columns), data=rows)})
            for kind, patterns in (
                ("report", ["report.html", "trials.csv"]),
                ("winner", ["summary.json", "weights-*.pt"]),
            ):
                artifact = wandb.Artifact(f"{kind}-{self.record.header['id']}", type=kind)
                for path in (path for pattern in patterns for path in self.folder.glob(pattern)):
                    artifact.add_file(str(path), policy="immutable", skip_cache=True)
                run.log_artifact(artifact)
        run.finish()


def _training_rows(point: Point, first_step: int) -> Iterator[dict[str, Any]]:
    rows = ((epoch, row) for result in point.results.values() for epoch, row in enumerate(result.get("curve", []), 1))
    for step, (epoch, row) in enumerate(rows, start=first_step + 1):
        yield {
            f"training/{name}": value
            for name, value in {**row, "step": step, "epoch": epoch, "trial": point.number}.items()
        }


def _trial_row(point: Point, evaluation: int, best: Point | None, split: dict[str, float]) -> dict[str, Any]:
    sections = {
        "params": point.params,
        "metrics": point.last.get("metrics", {}),
        "constraints": dict(enumerate(point.constraints)),
        "searcher": point.notes,
        "trial_seconds": {
            "evaluation": point.total("seconds"),
            "searcher": point.searcher_seconds,
            "platform": point.total("overhead"),
        },
        "seconds": split,
    }
    row = {"evaluation": evaluation, "trial": point.number, "status": point.status}
    row |= {"value": point.value, "best": best.value if best else None}
    row |= {f"{section}/{name}": value for section, values in sections.items() for name, value in values.items()}
    return {key: value for key, value in row.items() if value is not None}
