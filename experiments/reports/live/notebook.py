"""What Jupyter shows: progress that is updated in place, and a result. Plain HTML, so it needs no extension."""

import contextlib
import functools
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from thalweg.experiments.analysis.advice import Advice
from thalweg.experiments.analysis.summary import causes_of_failure
from thalweg.experiments.reports.live.progress import Display, brief, count, duration, expected_trials, settings, status
from thalweg.experiments.runs.record import Point, Record

PAUSE = 0.25  # seconds between updates, at least
MOST_TRIALS, MOST_FRONT, MOST_PARAMETERS, MOST_CAUSES = 5, 10, 12, 3


def in_notebook() -> bool:
    """Whether this is a kernel, as in Jupyter, Colab or VS Code. IPython in a terminal is none."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return getattr(shell, "kernel", None) is not None


@functools.cache
def _parts() -> Any:
    import jinja2  # a script that only asks `in_notebook` need not wait for it

    loader = jinja2.FileSystemLoader(Path(__file__).with_name("templates"))
    environment = jinja2.Environment(loader=loader, autoescape=True)
    environment.filters |= {"brief": brief, "duration": duration}
    return environment.get_template("notebook.html").module


def _progress_bundle(record: Record, has_ended: bool) -> dict[str, str]:
    line = f"{count(record)}  {status(record, has_ended)}"
    best = settings(record.leader.params) if record.leader else ""
    page = _parts().progress(len(record.finished), expected_trials(record), line, best)
    return {"text/plain": line, "text/html": str(page)}


@contextlib.contextmanager
def progress_in_notebook(record: Record) -> Iterator[Display]:
    from IPython.display import display

    handle, shown = display(_progress_bundle(record, has_ended=False), raw=True, display_id=True), 0.0

    def update(record: Record, point: Point) -> None:
        nonlocal shown
        if time.monotonic() > shown + PAUSE or point.seconds > PAUSE:
            shown = time.monotonic()
            handle.update(_progress_bundle(record, has_ended=False), raw=True)

    try:
        yield Display(update, print)
    finally:
        handle.update(_progress_bundle(record, has_ended=True), raw=True)


def result_html(record: Record, stop_reason: str, advice: Sequence[Advice]) -> str:
    if record.objectives.several:
        front = sorted(record.front, key=record.signed_values)
        points = front[:: -(-len(front) // MOST_FRONT) or 1]
    else:
        ranked = sorted((point for point in record.finished if point.feasible), key=record.signed)
        chosen = filter(None, [record.best, record.recommended, *ranked[:MOST_TRIALS]])
        points = list({point.number: point for point in chosen}.values())[:MOST_TRIALS]
    names = [name for name in record.header["space"] if any(name in point.params for point in points)]
    return str(
        _parts().result(
            record=record,
            stop_reason=stop_reason,
            points=points,
            metrics=record.goal.value_names,
            names=names[:MOST_PARAMETERS],
            unshown=len(names[MOST_PARAMETERS:]),
            causes=causes_of_failure(record)[:MOST_CAUSES],
            advice=advice,
        )
    )
