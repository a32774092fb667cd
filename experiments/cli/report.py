"""`thalweg report`."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from thalweg.experiments.analysis.summary import write_summary
from thalweg.experiments.reports.web.run_page import write_report
from thalweg.experiments.runs.folder import run_folders
from thalweg.experiments.runs.own_files import refuse_users_files
from thalweg.experiments.runs.record import Record


def main(arguments: Sequence[str]) -> int:
    parser = argparse.ArgumentParser("thalweg report", description="Rebuilds a run's files, or compares several runs.")
    parser.add_argument("folders", nargs="+", type=Path, help="runs, or folders that hold runs")
    parser.add_argument("--output", "-o", type=Path, help="the folder in which the files go")
    parser.add_argument("--mixed", action="store_true", help="allow different problems, a column each")
    options = parser.parse_args(arguments)
    folders = run_folders(options.folders)
    records = list(map(Record.read, folders))
    if len(folders) == 1:
        if output := options.output:
            refuse_users_files(
                [output / name for name in ("report.html", "summary.json", "trials.csv")], "give another -o"
            )
            output.mkdir(parents=True, exist_ok=True)
        write_summary(records[0], output or folders[0])
        print(f"Report: {write_report(records[0], folders[0], output)}")
        return 0

    from thalweg.experiments.reports.web.comparison_page import write_comparison  # slow to import

    output = options.output or (options.folders[0] if len(options.folders) == 1 else Path("comparison"))
    print(write_comparison(records, output, options.mixed))
    print(f"Report: {output / 'comparison.html'}, with the tables beside it as .md, .csv and .tex")
    return 0
