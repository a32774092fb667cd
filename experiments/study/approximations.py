"""Teaches a searcher the results of points that are not quite in its space, each at the nearest point that is."""

from collections.abc import Iterator
from typing import NamedTuple

from thalweg.experiments.runs.record import Record
from thalweg.searchers.base import Searcher
from thalweg.searchers.history import key_of
from thalweg.searchers.space import Params, Space
from thalweg.searchers.space.mapping import mapped, scatter_of


class _Result(NamedTuple):
    params: Params
    values: list[float]
    constraints: list[float]
    is_exact: bool

    @property
    def violation(self) -> float:
        return sum(limit for limit in self.constraints if limit > 0)


def teach_approximations(searcher: Searcher, record: Record) -> list[Params]:
    """Gives the points that it has enqueued, as a journal stores them.

    It must teach the same at every resume, since the searcher's state refers to rows of its history.
    """
    space = searcher.space
    results = list(_results(record, space))
    taken = {key_of(space.encode(result.params)) for result in results if result.is_exact}
    chosen: list[_Result] = []
    others = (result for result in results if not result.is_exact)
    for result in sorted(others, key=lambda result: (result.violation, record.sign * result.values[0])):
        if (key := key_of(space.encode(result.params))) not in taken:  # one result a point
            taken.add(key)
            chosen.append(result)
    spread = scatter_of([result.values[0] for result in chosen])
    for result in chosen:
        value = result.values if len(result.values) > 1 else result.values[0]
        searcher.add_approximate(result.params, value, result.constraints or None, spread)

    # The best of them gets a trial that can win, which a model that has its result would see no gain in.
    feasible = [r for r in (*(r for r in results if r.is_exact), *chosen) if r.values and not r.violation]
    enqueued = []
    for place, sign in enumerate(record.signs if feasible else ()):
        _, best = min((sign * result.values[place], k) for k, result in enumerate(feasible))
        if not feasible[best].is_exact:
            searcher.enqueue(feasible[best].params)
            enqueued.append(space.stored(feasible[best].params))
    return enqueued


def _results(record: Record, space: Space) -> Iterator[_Result]:
    """Those of the warm start, and of the trials before the latest revision."""
    for row in record.earlier if record.revisions or any("approximate" in row for row in record.earlier) else ():
        value = row["value"]
        values = value if isinstance(value, list) else [] if value is None else [value]
        yield _Result(space.complete(row["params"]), values, row.get("constraints") or [], "approximate" not in row)
    for point in record.points[: record.revised_at]:
        values = point.values if point.status == "complete" else []
        nearest = mapped(point.params, space.parameters, space).nearest
        if nearest is not None and (values or not point.outside):
            yield _Result(nearest, values, point.constraints, not point.outside)
