"""How busy 32 workers stay on sleeping trials of 2.5 to 7.5 s, from when all have started until the last is asked."""

import argparse
import tempfile
from pathlib import Path

from thalweg.experiments.bench.platform import driver
from thalweg.experiments.runs.record import Record

WORKERS = 32


def busy_share(record: Record) -> float:
    results = [point.last for point in record.finished]
    first = max(result["t"] - result["seconds"] for result in results if result.get("cold"))
    last = max(result["t"] - result["seconds"] for result in results)
    working = sum(max(min(r["t"], last) - max(r["t"] - r["seconds"], first), 0.0) for r in results)
    return float(working / (record.timing.workers * (last - first)))


def measure(options: argparse.Namespace) -> list[list[str]]:
    rows = [["searcher", "workers busy", "ms a step", "worker processes started"]]
    for name in options.searchers or ("auto", "hord", "prosrs", "snowpac"):
        overrides = [
            *driver.sphere(10, sleep=5),
            f"searcher={name}",
            f"budget={options.budget or 450}",
            f"workers={WORKERS}",
        ]
        with tempfile.TemporaryDirectory() as folder:
            record = driver.run_to_end(overrides, Path(folder))
        started = sum(bool(point.last.get("cold")) for point in record.finished)
        rows.append(
            [name, f"{busy_share(record):.1%}", f"{1000 * record.timing.searcher / record.budget:.1f}", str(started)]
        )
    return rows
