"""`thalweg upload`: sends W&B the rows of runs' journals that it lacks."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from thalweg.experiments.reports.wandb.settings import kept_names
from thalweg.experiments.reports.wandb.tracker import Tracker
from thalweg.experiments.runs.folder import run_folders
from thalweg.experiments.runs.record import Record
from thalweg.experiments.study.settings import TrackerConfig


def main(arguments: Sequence[str]) -> int:
    parser = argparse.ArgumentParser("thalweg upload", description="Sends runs' journals to W&B.")
    parser.add_argument("folders", nargs="+", type=Path, help="runs, or folders that hold runs")
    parser.add_argument("--project", help="in the place of the run's own")
    parser.add_argument("--entity", help="in the place of the run's own")
    parser.add_argument("--run-per-trial", action="store_true", help="also make a W&B run for each trial")
    options = parser.parse_args(arguments)

    for folder in run_folders(options.folders):
        stored = Record.read(folder).header.get("config", {}).get("tracker", {}) | kept_names(folder)
        config = TrackerConfig(
            project=options.project or stored.get("project"),
            entity=options.entity or stored.get("entity"),
            run_per_trial=options.run_per_trial or stored.get("run_per_trial", False),
        )
        tracker = Tracker(config, folder, afterwards=True)
        if not tracker.close(patience=None):
            return 1
        where = tracker.destination
        print(f"{folder}: sent to {where.place}" if where.mode == "online" else f"{folder}: not sent. W&B is {where}.")
    return 0
