"""`thalweg report`: a run's own report, or a comparison of searchers over seeds in the SNOWPAC thesis's forms."""

from __future__ import annotations

import argparse
import collections
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

from thalweg.errors import InputError
from thalweg.experiments.analysis.summary import csv_text, write_summary
from thalweg.experiments.reports import tables
from thalweg.experiments.reports.web.page import COLOURS, Chart, chart, label, render, value_axis
from thalweg.experiments.reports.web.run_page import write_report
from thalweg.experiments.runs import identity, journal
from thalweg.experiments.runs.own_files import refuse_users_files, write_own
from thalweg.experiments.runs.record import Record

SAME_PROBLEM = ("space", "constraints", "metric", "mode", "dataset", "scale", "trainable", "repeats", "measure")
SIGNIFICANCE = 0.05


def run_folders(paths: Sequence[Path]) -> list[Path]:
    found: dict[Path, None] = {}
    for path in paths:
        journals = [path] if path.name == journal.NAME and path.is_file() else sorted(path.rglob(journal.NAME))
        if not (runs := [file.parent.resolve() for file in journals if journal.has_run(file.parent)]):
            raise InputError(f"There is no run in {path}: no {journal.NAME} is at or below it.")
        found |= dict.fromkeys(runs)
    return list(found)


def _problem_of(record: Record) -> dict[str, Any]:
    keys = SAME_PROBLEM if "trainable" in record.header else (*SAME_PROBLEM, "name")  # all that minimize() knows
    return {key: record.header.get(key) for key in keys}


def _method_of(record: Record) -> str:
    header = record.header
    scheduler = header.get("config", {}).get("scheduler", {}).get("name", "none")
    details = [f"{key}={value}" for key, value in (header.get("options") or {}).items()]
    details += [scheduler] * (scheduler != "none") + ["warm start"] * bool(header.get("earlier"))
    return f"{header['searcher']} ({', '.join(details)})" if details else str(header["searcher"])


class Comparison:
    """Runs of one problem, grouped by searcher, and cut at the number of evaluations that all of them reached."""

    def __init__(self, title: str, records: Sequence[Record]) -> None:
        if records[0].objectives.several:
            raise InputError("Runs with several objectives have no one value to compare. Report each on its own.")
        self.title, self.sign, self.metric = title, records[0].sign, records[0].goal.metric or "value"
        self.groups: dict[str, list[Record]] = collections.defaultdict(list)
        for record in records:
            self.groups[_method_of(record)].append(record)
        # A run that reached its target or used up its space has nothing more to find.
        counts = [len(r.finished) for r in records if r.reason not in ("target", "exhausted")]
        self.length = min(counts) if counts else max(len(r.finished) for r in records)
        self.uneven = len(set(counts)) > 1
        self.bests = {name: np.array([self._best(r) for r in group]) for name, group in self.groups.items()}

    def _curve(self, record: Record) -> list[float]:
        curve = [np.nan if value is None else value for value in record.best_so_far()[: self.length]]
        return curve + curve[-1:] * (self.length - len(curve))

    def _best(self, record: Record) -> float:
        whole = record.best is not None and len(record.finished) <= self.length
        return float(record.best.value or 0.0) if whole and record.best else self._curve(record)[-1]

    def numbers(self, name: str) -> dict[str, Any]:
        group, values = self.groups[name], self.bests[name][~np.isnan(self.bests[name])]
        outside = [record.timing.split()["non_evaluation"] / len(record.finished) for record in group]
        return {
            "problem": self.title,
            "searcher": name,
            "runs": len(group),
            "runs_with_a_result": len(values),
            "evaluations": self.length,
            "mean": float(values.mean()) if len(values) else None,
            "deviation": float(values.std(ddof=1)) if len(values) > 1 else None,
            "non_evaluation_seconds_per_step": float(np.mean(outside)),
            "non_evaluation_percent": 100 * float(np.mean([record.timing.share for record in group])),
        }

    def error_cell(self, name: str) -> str:
        """Table 7.1."""
        row = self.numbers(name)
        if row["mean"] is None:
            return "nothing feasible"
        spread, empty = row["deviation"], row["runs"] - row["runs_with_a_result"]
        return (
            f"{row['mean']:.4g} ({'one run' if spread is None else f'{spread:.2g}'})"
            + f", {empty} found nothing" * bool(empty)
        )

    def time_cell(self, name: str) -> str:
        """Table 7.4."""
        return "{non_evaluation_seconds_per_step:.3g} ({non_evaluation_percent:.1f} %)".format(**self.numbers(name))

    def searcher_cell(self, name: str) -> str:
        return f"{np.mean([1000 * r.timing.searcher / len(r.points) for r in self.groups[name]]):.3g}"

    def verdicts(self) -> list[str]:
        """Each searcher against the one with the best mean, by Welch's t-test."""
        lines = [f"The runs differ in length, so all are compared after {self.length} evaluations."] * self.uneven
        for name, group in self.groups.items():
            if len({record.header["seed"] for record in group}) < len(group):
                lines.append(f"{name} has two runs with one seed, so its spread is understated.")
        samples = {name: found for name, values in self.bests.items() if len(found := values[~np.isnan(values)])}
        order = sorted(samples, key=lambda name: self.sign * samples[name].mean())
        for other in order[1:]:
            a, b = samples[order[0]], samples[other]
            if min(len(a), len(b)) < 2:
                lines.append(f"{order[0]} and {other}: one run cannot tell a difference from noise.")
                continue
            p = float(a[0] == b[0])
            if np.ptp(a) or np.ptp(b):
                p = stats.ttest_ind_from_stats(
                    *(f for s in (a, b) for f in (s.mean(), s.std(ddof=1), len(s))), equal_var=False
                ).pvalue
            finding = (
                f"{order[0]} is better than {other}"
                if p < SIGNIFICANCE
                else f"{order[0]} and {other} are within the noise"
            )
            lines.append(f"{finding} (p = {p:.2g}).")
        return lines

    def charts(self) -> list[Chart]:
        curves, boxes, seen = [], [], []
        steps = np.unique(np.linspace(0, self.length - 1, 500).astype(int))
        for k, (name, group) in enumerate(self.groups.items()):
            colour = COLOURS[k % len(COLOURS)]
            mean = np.mean([self._curve(record) for record in group], axis=0)[steps]
            curves.append({"x": steps + 1, "y": mean, "name": label(name), "mode": "lines", "line": {"color": colour}})
            values = [p.value or 0.0 for r in group for p in r.finished[: self.length] if p.status == "complete"]
            boxes.append(
                {
                    "type": "box",
                    "y": values[:: len(values) // 5000 + 1],
                    "name": label(name),
                    "marker": {"color": colour, "size": 3},
                }
            )
            seen += values
        axis = value_axis(self.metric, seen)
        return [
            chart("Mean best so far", curves, "evaluations", axis, showlegend=True),
            chart("All evaluated values", boxes, None, axis),
        ]


def _by_problem(folders: Sequence[Path], mixed: bool) -> list[Comparison]:
    problems: dict[str, list[Record]] = {}
    for folder in folders:
        record = Record.read(folder)
        if not record.finished:
            print(f"{folder} has no results yet and is left out.")
            continue
        first = next(iter(problems.values()), [record])[0]
        if not mixed and (change := next(identity.differences(_problem_of(first), _problem_of(record)), None)):
            raise InputError(
                f"These runs are of different problems: in {folder}, {change}. "
                "Compare one problem at a time, or add --mixed for a column each."
            )
        problems.setdefault(journal.to_json(_problem_of(record)), []).append(record)
    if not problems:
        raise InputError("None of the runs has a result yet.")
    titles = [
        " on ".join(filter(None, (g[0].header.get("name"), g[0].header.get("dataset")))) for g in problems.values()
    ]
    titles = [f"{title} ({k + 1})" if titles.count(title) > 1 else title for k, title in enumerate(titles)]
    return [Comparison(title, group) for title, group in zip(titles, problems.values(), strict=True)]


def compare(folders: Sequence[Path], output: Path, mixed: bool = False) -> str:
    """Writes comparison.html, .md, .csv and .tex, and returns the Markdown."""
    problems = _by_problem(folders, mixed)
    names = list(dict.fromkeys(name for problem in problems for name in problem.groups))
    kinds = {
        "Best value: mean (deviation) over seeds": Comparison.error_cell,
        "Non-evaluation time: seconds a step (share)": Comparison.time_cell,
        "Searcher time: milliseconds a step": Comparison.searcher_cell,
        "Runs": lambda problem, name: str(len(problem.groups[name])),
    }
    header = ["searcher", *(problem.title for problem in problems)]
    made = {
        title: [header, *([name, *(cell(p, name) if name in p.groups else "-" for p in problems)] for name in names)]
        for title, cell in kinds.items()
    }
    verdicts = [f"{problem.title}: {line}" for problem in problems for line in problem.verdicts()]
    text = "".join(f"{title}\n\n{tables.markdown(rows)}\n" for title, rows in made.items())
    text += "".join(f"- {line}\n" for line in verdicts)
    numbers = [problem.numbers(name) for problem in problems for name in problem.groups]
    sheet = csv_text([list(numbers[0]), *(list(row.values()) for row in numbers)])
    page = render(
        "comparison.html", {"sections": [[p.title, p.charts()] for p in problems]}, tables=made, verdicts=verdicts
    )
    latex = "\n".join(f"% {title}\n{tables.latex(rows)}" for title, rows in made.items())
    refuse_users_files([output / f"comparison.{suffix}" for suffix in ("md", "csv", "tex", "html")], "give -o DIR")
    output.mkdir(parents=True, exist_ok=True)
    for suffix, content in {"md": text, "csv": sheet, "tex": latex, "html": page}.items():
        write_own(output / f"comparison.{suffix}", content)
    return text


def main(arguments: Sequence[str]) -> int:
    parser = argparse.ArgumentParser("thalweg report", description="Rebuilds a run's files, or compares several runs.")
    parser.add_argument("folders", nargs="+", type=Path, help="runs, or folders that hold runs")
    parser.add_argument("--output", "-o", type=Path, help="where a comparison goes")
    parser.add_argument("--mixed", action="store_true", help="allow different problems, a column each")
    options = parser.parse_args(arguments)
    folders = run_folders(options.folders)
    if len(folders) == 1:
        record = Record.read(folders[0])
        write_summary(record, folders[0])
        print(f"Report: {write_report(record, folders[0])}")
        return 0
    output = options.output or (options.folders[0] if len(options.folders) == 1 else Path("comparison"))
    print(compare(folders, output, options.mixed))
    print(f"Report: {output / 'comparison.html'}, with the tables beside it as .md, .csv and .tex")
    return 0
