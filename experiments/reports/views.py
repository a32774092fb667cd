"""The files that are derived from a journal. Each is up to date or absent, but for a running search's report."""

from pathlib import Path

import numpy as np

from thalweg.experiments.analysis.summary import write_summary
from thalweg.experiments.runs.own_files import discard_own
from thalweg.experiments.runs.record import Record

NAMES = ("summary.json", "best.yaml", "trials.csv", "report.html")
# An interrupted run exits within 10 s, so a larger one leaves its report to `thalweg report`.
MOST_TRIALS_IN_A_HURRY = 5000


def write(record: Record, folder: Path) -> None:
    write_summary(record, folder)
    if record.reason != "interrupted" or len(record.points) <= MOST_TRIALS_IN_A_HURRY:
        from thalweg.experiments.reports.web.run_page import write_report  # slow to import

        with np.errstate(all="ignore"):  # the user's script may have made these errors
            write_report(record, folder)


def discard(folder: Path) -> None:
    for name in NAMES:
        discard_own(folder / name)
