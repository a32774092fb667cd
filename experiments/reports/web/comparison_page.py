"""Several runs as the page shows them, and the files of a comparison. Its tables are in the SNOWPAC thesis's forms."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from thalweg.errors import InputError
from thalweg.experiments.analysis.comparison import UNITS, Comparison, best_after, by_problem, efforts, usual_unit
from thalweg.experiments.analysis.set_up import facts_of
from thalweg.experiments.analysis.summary import csv_text
from thalweg.experiments.reports import tables
from thalweg.experiments.reports.web.charts.basics import COLOURS, Chart, ValueAxis, chart, evenly, label
from thalweg.experiments.reports.web.page import render
from thalweg.experiments.reports.web.run_page import number_text
from thalweg.experiments.reports.web.trial_views import short_texts
from thalweg.experiments.runs.own_files import refuse_users_files, write_own
from thalweg.experiments.runs.record import Record

MOST_SINGLE_CURVES = 8
type Table = list[list[str]]


def _error_cell(problem: Comparison, name: str) -> str:
    """Table 7.1."""
    row = problem.numbers(name)
    if row["mean"] is None:
        return "nothing feasible"
    spread = "one run" if row["deviation"] is None else f"{row['deviation']:.2g}"
    empty = row["runs"] - row["runs_with_a_result"]
    return f"{number_text(row['mean'])} ({spread})" + f", {empty} found nothing" * bool(empty)


def _time_cell(problem: Comparison, name: str) -> str:
    """Table 7.4."""
    return "{non_evaluation_seconds_per_step:.3g} ({non_evaluation_percent:.1f} %)".format(**problem.numbers(name))


def _searcher_cell(problem: Comparison, name: str) -> str:
    return f"{np.mean([1000 * run.timing.searcher / len(run.points) for run in problem.groups[name]]):.3g}"


def _tables_of(problems: Sequence[Comparison]) -> dict[str, Table]:
    names = list(dict.fromkeys(name for problem in problems for name in problem.groups))

    def table(cell: Callable[[Comparison, str], str], titles: Sequence[str]) -> Table:
        rows = ([name, *(cell(p, name) if name in p.groups else "-" for p in problems)] for name in names)
        return [["searcher", *titles], *rows]

    plain = [problem.title for problem in problems]
    full = [
        f"{p.title}: {'lowest' if p.sign > 0 else 'highest'} {p.metric} after {p.length:g} {p.unit}" for p in problems
    ]
    return {
        "Best value: mean (deviation) over seeds": table(_error_cell, full),
        "Non-evaluation time: seconds a step (share)": table(_time_cell, plain),
        "Searcher time: milliseconds a step": table(_searcher_cell, plain),
        "Runs": table(lambda problem, name: str(len(problem.groups[name])), plain),
    }


def _curves_chart(title: str, marks: Any, curves: Mapping[str, Any], unit: str, metric: str) -> Chart:
    axis, traces = ValueAxis(metric, [value for curve in curves.values() for value in curve.tolist()]), []
    for k, (name, curve) in enumerate(curves.items()):
        line = {"color": COLOURS[k % len(COLOURS)], "shape": "hv"}
        traces.append(
            {
                "x": marks,
                "y": list(map(axis.place, curve.tolist())),
                "name": label(name, 60),
                "mode": "lines",
                "line": line,
            }
        )
    return chart(title, traces, unit, axis.settings, showlegend=True, height=360) | {"note": axis.note}


def _marks(length: float, unit: str) -> Any:
    marks = np.linspace(0, length, 400)[1:]
    return marks if unit == "seconds" else np.unique(np.ceil(marks))


def _charts_of(problem: Comparison) -> list[Chart]:
    marks = _marks(problem.length, problem.unit)
    means = {name: problem.mean_curve(name, marks) for name in problem.groups}
    samples = {
        name: evenly([point.values[0] for run in group for point in run.finished if point.status == "complete"], 3000)
        for name, group in problem.groups.items()
    }
    axis = ValueAxis(problem.metric, [value for sample in samples.values() for value in sample])
    boxes = [
        {
            "type": "box",
            "y": list(map(axis.place, sample)),
            "name": label(name),
            "marker": {"color": COLOURS[k % len(COLOURS)], "size": 3},
        }
        for k, (name, sample) in enumerate(samples.items())
    ]
    spread = chart("All evaluated values", boxes, None, axis.settings, height=360) | {"note": axis.note}
    return [_curves_chart("Mean best so far", marks, means, problem.unit, problem.metric), spread]


def _of_each_run(runs: Mapping[str, Record], unit: str) -> list[Chart]:
    """Searches of one model in different spaces are different problems, and still share a chart."""
    goals = {(run.goal.metric or "value", run.sign) for run in runs.values()}
    if len(goals) > 1 or len(runs) > MOST_SINGLE_CURVES:
        return []
    spent = {name: efforts(run, unit)[-1] for name, run in runs.items()}
    marks = _marks(max(spent.values()), unit)
    curves = {
        name: np.where(marks <= np.ceil(spent[name]), best_after(run, unit, marks), np.nan)
        for name, run in runs.items()
    }
    return [_curves_chart("Best so far of each run", marks, curves, unit, goals.pop()[0])]


def _winners(runs: Mapping[str, Record]) -> Table:
    names = list(dict.fromkeys(name for run in runs.values() for name in run.header["space"]))
    rows = [["run", "trial", "value", *names]]
    for title, run in runs.items():
        if best := run.best:
            texts = short_texts(best.params)
            rows.append([title, str(best.number), number_text(best.value), *(texts.get(n, "")[:80] for n in names)])
    return rows


def _differences(runs: Mapping[str, Record]) -> Table:
    facts = {title: facts_of(run) for title, run in runs.items()}
    keys = dict.fromkeys(key for each in facts.values() for key in each)
    differing = [key for key in keys if len({each.get(key) for each in facts.values()}) > 1]
    return [
        ["run", *differing],
        *([title, *(each.get(key, "-")[:120] for key in differing)] for title, each in facts.items()),
    ]


def comparison_view(records: Sequence[Record], may_differ: bool = True) -> dict[str, Any]:
    """With tables and charts for each unit of effort that all runs have."""
    notes = [f"{record.folder} has no results yet and is left out." for record in records if not record.finished]
    if not (records := [record for record in records if record.finished]):
        raise InputError("None of the runs has a result yet.")
    groups, root = by_problem(records, may_differ), os.path.commonpath([str(record.folder) for record in records])
    runs, units = {os.path.relpath(str(record.folder), root): record for record in records}, {}
    for unit in (unit for unit in UNITS if unit != "epochs" or all(record.epochs for record in records)):
        problems = [Comparison(title, group, unit) for title, group in groups.items()]
        sections = [{"title": problem.title, "charts": _charts_of(problem)} for problem in problems]
        sections += [{"title": "Single runs", "charts": charts} for charts in [_of_each_run(runs, unit)] if charts]
        units[unit] = {
            "tables": _tables_of(problems),
            "verdicts": notes + [f"{problem.title}: {line}" for problem in problems for line in problem.verdicts()],
            "sections": sections,
            "numbers": [problem.numbers(name) for problem in problems for name in problem.groups],
        }
    tables_of_runs = {"Winners": _winners(runs), "How the set-ups differ": _differences(runs)}
    return {"units": units, "usual": usual_unit(records), "runs": tables_of_runs}


def write_comparison(records: Sequence[Record], output: Path, may_differ: bool) -> str:
    """Writes comparison.html, .md, .csv and .tex, and returns the Markdown."""
    view = comparison_view(records, may_differ)
    usual = view["units"][view["usual"]]
    text = "".join(f"{title}\n\n{tables.markdown(rows)}\n" for title, rows in usual["tables"].items())
    contents = {
        "md": text + "".join(f"- {line}\n" for line in usual["verdicts"]),
        "csv": csv_text([list(usual["numbers"][0]), *(list(row.values()) for row in usual["numbers"])]),
        "tex": "\n".join(f"% {title}\n{tables.latex(rows)}" for title, rows in usual["tables"].items()),
        "html": render("Runs compared", {"comparison": view}),
    }
    refuse_users_files([output / f"comparison.{suffix}" for suffix in contents], "give -o DIR")
    output.mkdir(parents=True, exist_ok=True)
    for suffix, content in contents.items():
        write_own(output / f"comparison.{suffix}", content)
    return contents["md"]
