"""Sentences on the results of a run that cannot win it: a warm start's, and those outside a revised space."""

import operator
from collections.abc import Iterator, Mapping
from typing import Any

from thalweg.experiments.runs.record import Record


def on_trials_outside(record: Record) -> Iterator[str]:
    if outside := [point for point in record.points if point.outside and not point.is_voided]:
        text = (
            f"{len(outside)} of the {record.revised_at} earlier trials are outside the revised space and cannot win. "
            f"Trial {outside[0].number} is one: {outside[0].outside}."
        )
        lacks_value = outside[0].outside.startswith("it has no value")
        yield text + " A parameter that is added with start= has that value in the earlier trials." * lacks_value


def on_better_results(record: Record) -> Iterator[str]:
    """Names the best result of each kind that the winner, or the front, does not match."""
    bars = [record.signed_values(point) for point in ([record.best] if record.best else record.front)]
    verdict = "would be on the front" if record.objectives.several else "is better than any winner of this search"

    def signed(values: list[float]) -> list[float]:
        return list(map(operator.mul, record.signs, values, strict=True))

    def is_better(values: list[float], constraints: list[float]) -> bool:
        is_matched = any(all(map(operator.le, bar, signed(values), strict=True)) for bar in bars)
        return not is_matched and all(limit <= 0 for limit in constraints)

    rows = [
        (row["value"] if isinstance(row["value"], list) else [row["value"]], row)
        for row in record.earlier
        if row["value"] is not None and "approximate" not in row
    ]
    if rows := [(values, row) for values, row in rows if is_better(values, row.get("constraints") or [])]:
        values, row = min(rows, key=lambda pair: signed(pair[0]))
        yield (
            f"A result of warm_start {verdict}: {_listed(values)} at {_shown(row['params'])}. "
            "To let earlier trials win, go on with their run and revise=true."
        )
    outside = [point for point in record.finished if point.outside and point.status == "complete"]
    if outside := [point for point in outside if is_better(point.values, point.constraints)]:
        point = min(outside, key=record.signed_values)
        yield f"Trial {point.number} {verdict}, with {_listed(point.values)}, but it cannot win: {point.outside}."


def _listed(values: list[float]) -> str:
    return ", ".join(f"{value:.6g}" for value in values)


def _shown(params: Mapping[str, Any]) -> str:
    return f"{', '.join(f'{name}={value}' for name, value in params.items()):.400}"
