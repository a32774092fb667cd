"""Reads the value, the measured constraints and the other metrics out of whatever an objective returns."""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from typing import Any

from thalweg.errors import unknown
from thalweg.trainables.job import FatalError, Goal, Outcome, metric_in
from thalweg.trainables.reports import Row
from thalweg.values import as_list, as_mapping, as_number, as_scalar, is_array, is_frame


def numbers_in(metrics: Mapping[Any, Any]) -> Row:
    return {str(name): number for name, value in metrics.items() if (number := as_float(value)) is not None}


def as_float(value: Any) -> float | None:
    """A single number in any library's form. A truth counts as 0 or 1."""
    if (number := as_number(value)) is not None:
        return number
    scalar = as_scalar(value)
    if isinstance(scalar, (str, bytes, complex)) or is_array(scalar):
        return None
    try:
        return float(scalar)  # a truth, or another library's number
    except TypeError, ValueError, OverflowError, RuntimeError:
        return None


def as_metrics(answer: Any) -> Mapping[Any, Any] | None:
    """Named numbers: a mapping, a named tuple, a dataclass, a pandas Series or a DataFrame of one row."""
    if dataclasses.is_dataclass(answer) and not isinstance(answer, type):
        return {field.name: getattr(answer, field.name) for field in dataclasses.fields(answer)}
    if is_frame(answer) and hasattr(answer, "iloc") and len(answer) == 1:
        answer = answer.iloc[0]
    return as_mapping(answer)


def _is_value_and_constraints(pair: tuple[Any, ...], goal: Goal) -> bool:
    """`loss, accuracy` and `loss, metrics` are common ways to end a function, and neither holds constraints."""
    value, second = pair
    if goal.measured:
        return True
    if as_metrics(second) is not None or as_list(second) is None:
        return False
    two_lone_numbers = as_float(second) is not None and getattr(value, "shape", None) == getattr(second, "shape", ())
    return not two_lone_numbers


def _named(answer: Any, goal: Goal) -> Mapping[Any, Any] | None:
    """The answer as metrics by name, or None if it should be a bare number."""
    metrics = as_metrics(answer)
    if not isinstance(answer, tuple) or (metrics is not None and metric_in(metrics, goal)):
        return metrics
    if len(answer) == 2 and _is_value_and_constraints(answer, goal):
        return {goal.metric or "value": answer[0], "constraints": answer[1]}
    if metrics is None and len(answer) > 1:
        raise FatalError(
            f"The objective returned {len(answer)} things, {answer!r:.120}, and it is not clear which is the score. "
            "Return that alone, or a dict and name one key with metric=. Measured constraints go in a list: "
            "value, [c1, c2]."
        )
    return metrics


def _limits(given: Any) -> list[float | None]:
    if given is None:
        return []
    if (named := as_metrics(given)) is not None:
        given = list(named.values())
    listed = as_list(given)
    return [as_float(limit) for limit in ([given] if listed is None else listed)]


def _no_such_metric(names: list[str], goal: Goal) -> FatalError:
    message = f"The objective gave the metrics {', '.join(names[:40]) or '(none)'}. Name one with metric=."
    return FatalError(message if goal.metric is None else f"{unknown('metric', goal.metric, names)} {message}")


def interpret(answer: Any, reported: Mapping[str, Any], goal: Goal, outcome: Outcome) -> None:
    """Fills in `outcome`. `reported` has the last report, which stands in for what the answer lacks."""
    limits: list[float | None] = []
    if answer is None and reported:
        answer = reported
    if goal.names:
        _interpret_several(answer, reported, goal, outcome)
        return
    if type(answer) is not float and (named := _named(answer, goal)) is not None:
        metrics = {**reported, **named} if goal.metric else dict(named)
        limits = _limits(metrics.pop("constraints", reported.get("constraints")))
        outcome.error = as_float(metrics.pop("half_width", None))
        outcome.metrics = numbers_in(metrics)
        if (name := metric_in(metrics, goal)) is None:
            raise _no_such_metric(list(map(str, metrics)), goal)
        answer = metrics[name]
        outcome.metrics.pop(name, None)
    elif reported:
        limits = _limits(reported.get("constraints"))
    outcome.values = _settle([answer], limits, outcome)


def objectives_by_name(answer: Any, goal: Goal) -> dict[str, Any]:
    """The metrics of an answer with several objectives, which may list them in order, bare or under `value`."""
    metrics = as_metrics(answer)
    if metrics is None or (isinstance(answer, tuple) and not set(goal.names) & set(metrics)):
        metrics = {"value": answer}
    metrics = dict(metrics)
    key = next((key for key in ("value", "values") if key in metrics and key not in goal.names), None)
    if key is not None and not set(goal.names) <= set(metrics):
        given = metrics.pop(key)
        listed = as_list(given)
        if listed is None and (given is None or not math.isfinite(as_float(given) or 0.0)):
            listed = [given] * len(goal.names)  # one way to say that the trial failed
        if listed is None or len(listed) != len(goal.names):
            raise FatalError(
                f"There are {len(goal.names)} objectives, and the objective gave {given!r:.100}. "
                f"Return {len(goal.names)} numbers in order, or a dict."
            )
        metrics |= zip(goal.names, listed, strict=True)
    return metrics


def _interpret_several(answer: Any, reported: Mapping[str, Any], goal: Goal, outcome: Outcome) -> None:
    metrics = {**reported, **objectives_by_name(answer, goal)}
    limits = _limits(metrics.pop("constraints", None))
    for name in goal.names:
        if name not in metrics:
            given = [str(name) for name in metrics]
            raise FatalError(
                f"The objective gave the metrics {', '.join(given[:40])}, and not {name}. "
                f"Name the objectives among them, as in metric=[{', '.join(given[: len(goal.names)])}]."
            )
    outcome.values = _settle([metrics.pop(name) for name in goal.names], limits, outcome)
    outcome.metrics = numbers_in(metrics)


def _finite(numbers: Iterable[float | None]) -> list[float]:
    return [number for number in numbers if number is not None and math.isfinite(number)]


def _settle(answers: list[Any], limits: list[float | None], outcome: Outcome) -> list[float]:
    """Completes the outcome and gives the answers as numbers, or else says why it failed and gives none."""
    values = _finite(map(as_float, answers))
    if len(values) < len(answers):
        wrong = next(answer for answer in answers if not _finite([as_float(answer)]))
        outcome.message = f"The objective gave {wrong!r:.200} in place of a finite number"
    elif len(_finite(limits)) < len(limits):
        outcome.message = f"A measured constraint is not a finite number: {limits!r:.200}"
    else:
        outcome.status, outcome.constraints = "complete", _finite(limits)
        return values
    return []
