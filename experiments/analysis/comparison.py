"""Runs of one problem, grouped by their set-up and compared at an equal effort."""

import collections
import itertools
import math
import os
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import stats

from thalweg.errors import InputError
from thalweg.experiments.analysis.set_up import method_of, problem_of
from thalweg.experiments.runs import identity, journal
from thalweg.experiments.runs.record import Record
from thalweg.searchers.space.parameters import Array

SIGNIFICANCE = 0.05
UNITS = ("evaluations", "epochs", "seconds")
_BUDGETS = {"evaluations": "budget", "epochs": "epoch_budget", "seconds": "time_budget"}
_LIMITED = ("budget", "epochs", "time", "callback")  # a run that ended for another reason has nothing more to find
_UNFINISHED = (None, "interrupted", "failures")


def usual_unit(records: Sequence[Record]) -> str:
    """That in which the runs were limited, or which a scheduler saves."""
    if all(record.time_budget is not None for record in records) and any(r.reason == "time" for r in records):
        return "seconds"
    counts_epochs = any(record.epoch_budget or record.scheduled for record in records)
    return "epochs" if counts_epochs and all(record.epochs for record in records) else "evaluations"


def efforts(record: Record, unit: str) -> list[float]:
    """What had been spent when each of the finished trials ended."""
    if unit == "evaluations":
        return list(range(1, len(record.finished) + 1))
    if unit == "seconds":
        return [point.last["t"] for point in record.finished]
    paid = (
        sum(end.epochs[repeat] - result.get("inherited", 0) for repeat, result in end.results.items())
        for end in record.endings
    )
    totals = dict(zip((ending.number for ending in record.endings), itertools.accumulate(paid), strict=True))
    return [totals[point.number] for point in record.finished]


def best_after(record: Record, unit: str, marks: Array) -> Array:
    """NaN before the first result."""
    curve = np.array([None, *record.best_so_far()], dtype=float)
    return curve[np.searchsorted(efforts(record, unit), marks, side="right")]


class Comparison:
    """All runs are cut at the effort that each finished one reached. An unfinished one that is shorter is left out."""

    def __init__(self, title: str, records: Sequence[Record], unit: str | None = None) -> None:
        if records[0].objectives.several:
            raise InputError("Runs with several objectives have no one value to compare. Report each on its own.")
        self.title, self.sign, self.metric = title, records[0].sign, records[0].goal.metric or "value"
        self.unit, self.remarks = unit or usual_unit(records), list[str]()
        self.length = self._common_length(records)
        groups: dict[str, list[Record]] = collections.defaultdict(list)
        for record in records:
            if record.reason in _UNFINISHED and self._spent(record) < self.length:
                self.remarks.append(
                    f"{record.folder} is unfinished, at {self._spent(record):g} {self.unit}, and is left out."
                )
            else:
                groups[method_of(record)].append(record)
        self.bests = {name: np.array([self._best(record) for record in group]) for name, group in groups.items()}
        self.groups = {name: groups[name] for name in sorted(groups, key=self._rank)}

    def _spent(self, record: Record) -> float:
        return efforts(record, self.unit)[-1]

    def _common_length(self, records: Sequence[Record]) -> float:
        limited = [record for record in records if record.reason in _LIMITED]
        limited = limited or [record for record in records if record.reason in _UNFINISHED]
        spent = [self._spent(record) for record in limited or records]
        budgets = {getattr(record, _BUDGETS[self.unit]) for record in limited}
        reason = {"evaluations": "budget", "epochs": "epochs", "seconds": "time"}[self.unit]
        if not limited or (len(budgets) == 1 and all(record.reason == reason for record in limited)):
            return max(spent)  # each had the same, even if a last training did not fit
        if len(set(spent)) > 1:
            self.remarks.append(f"The runs differ in length, so all are compared after {min(spent):g} {self.unit}.")
        return min(spent)

    def _best(self, record: Record) -> float:
        if record.best is not None and self._spent(record) <= self.length:
            return record.best.values[0]
        return float(best_after(record, self.unit, np.array([self.length]))[0])

    def _found(self, name: str) -> Array:
        return self.bests[name][~np.isnan(self.bests[name])]

    def _rank(self, name: str) -> float:
        return float(self.sign * self._found(name).mean()) if len(self._found(name)) else math.inf

    def mean_curve(self, name: str, marks: Array) -> Array:
        """Over the runs that have found something by the end."""
        curves = np.array([best_after(record, self.unit, marks) for record in self.groups[name]])
        return curves[has].mean(axis=0) if (has := ~np.isnan(curves[:, -1])).any() else curves[0]

    def numbers(self, name: str) -> dict[str, Any]:
        group, values = self.groups[name], self._found(name)
        outside = [record.timing.split()["non_evaluation"] / len(record.finished) for record in group]
        return {
            "problem": self.title,
            "searcher": name,
            "runs": len(group),
            "runs_with_a_result": len(values),
            **{unit: self.length if unit == self.unit else None for unit in UNITS},
            "mean": float(values.mean()) if len(values) else None,
            "deviation": float(values.std(ddof=1)) if len(values) > 1 else None,
            "non_evaluation_seconds_per_step": float(np.mean(outside)),
            "non_evaluation_percent": 100 * float(np.mean([record.timing.share for record in group])),
        }

    def verdicts(self) -> list[str]:
        """Each set-up against the one with the best mean, by Welch's t-test."""
        lines = list(self.remarks)
        for name, group in self.groups.items():
            if len({record.header["seed"] for record in group}) < len(group):
                lines.append(f"{name} has two runs with one seed, so its spread is understated.")
        order = [name for name in self.groups if len(self._found(name))]
        for other in order[1:]:
            a, b = self._found(order[0]), self._found(other)
            if min(len(a), len(b)) < 2:
                lines.append(f"{order[0]} and {other}: one run cannot tell a difference from noise.")
                continue
            p = float(a[0] == b[0])
            if np.ptp(a) or np.ptp(b):
                moments = (figure for sample in (a, b) for figure in (sample.mean(), sample.std(ddof=1), len(sample)))
                p = stats.ttest_ind_from_stats(*moments, equal_var=False).pvalue
            finding = f"is better than {other}" if p < SIGNIFICANCE else f"and {other} are within the noise"
            lines.append(f"{order[0]} {finding} (p = {p:.2g}).")
        return lines


def by_problem(records: Sequence[Record], may_differ: bool) -> dict[str, list[Record]]:
    """By a title for each. Problems that share a name are told apart by their folders."""
    problems: dict[str, list[Record]] = {}
    for record in records:
        if not may_differ and (change := next(identity.differences(problem_of(records[0]), problem_of(record)), None)):
            change = "the objective has other code" if change.startswith("code was") else change
            raise InputError(
                f"These runs are of different problems: in {record.folder}, {change}. "
                "Compare one problem at a time, or add --mixed for a column each."
            )
        problems.setdefault(journal.to_json(problem_of(record)), []).append(record)
    groups = list(problems.values())
    titles = [" on ".join(filter(None, (each[0].header.get("name"), each[0].header.get("dataset")))) for each in groups]
    root = os.path.commonpath([str(record.folder) for record in records])
    return {
        f"{title} (as {os.path.relpath(str(group[0].folder), root)})" if titles.count(title) > 1 else title: group
        for title, group in zip(titles, groups, strict=True)
    }
