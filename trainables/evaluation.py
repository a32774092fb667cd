"""One evaluation: calls a trainable, times it, and turns whatever happens into an Outcome.

A trainable is a callable that takes the parameters and returns a number or a dict of metrics. It may also have
`prepare()`, run once on each worker; `weights()`, which gives its latest model as bytes; and
`score_test(params, weights)`, run for the winner alone.
"""

from __future__ import annotations

import contextvars
import math
import sys
import time
import traceback
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from thalweg.errors import unknown

MAX_CURVE = 10_000
MAX_MESSAGE = 1000


@dataclass(frozen=True, slots=True)
class Job:
    trial: int
    repeat: int
    params: dict[str, Any]
    seed: int
    to_beat: float | None = None  # weights are only sent back for a value at least this good
    stoppable: bool = True  # by a scheduler

    @property
    def log_name(self) -> str:
        return f"{self.trial}-{self.repeat}.log" if self.repeat else f"{self.trial}.log"


@dataclass(frozen=True)
class Goal:
    metric: str | None = None
    mode: str = "min"


@dataclass(slots=True)
class Outcome:
    status: str = "failed"  # or "complete", or "stopped" by the scheduler
    value: float | None = None
    constraints: list[float] = field(default_factory=list)
    error: float | None = None
    metrics: dict[str, float] = field(default_factory=dict)
    curve: list[dict[str, float]] = field(default_factory=list)
    message: str = ""
    seconds: float = 0.0
    worker: str = ""
    gpus: str = ""
    # The rest is for the driver and is not journalled as it stands.
    cold: bool = False  # the first evaluation on its worker
    hopeless: bool = False  # no other point would fare better
    log: str = ""
    weights: bytes | None = None


class Stopped(BaseException):
    """Raised inside `report` to end a trial early. Not an Exception, so that training code lets it pass."""


@dataclass(slots=True)
class _Running:
    job: Job
    goal: Goal
    curve: list[dict[str, float]]
    listener: Callable[[dict[str, float]], None] | None


_running: contextvars.ContextVar[_Running | None] = contextvars.ContextVar("running", default=None)


def report(value: float | None = None, **metrics: Any) -> None:
    """Records an epoch's results from inside an objective, where a scheduler may end the trial.

    Does nothing outside a search, so the same code runs on its own.
    """
    if (running := _running.get()) is None:
        return
    row = _numbers(metrics if value is None else {running.goal.metric or "value": value, **metrics})
    if len(running.curve) >= MAX_CURVE:
        running.curve.pop()
    running.curve.append(row)
    if running.listener:
        running.listener(row)


def trial_seed() -> int:
    """The seed for this evaluation: the run's own, or a different one for each repeat and each noisy trial."""
    running = _running.get()
    return running.job.seed if running else 0


def _number(value: Any) -> float | None:
    if value is None or isinstance(value, (str, bytes)):
        return None
    try:
        return float(value.item() if hasattr(value, "item") else value)
    except (TypeError, ValueError, OverflowError, RuntimeError):
        return None


def _numbers(metrics: Mapping[Any, Any]) -> dict[str, float]:
    return {str(name): number for name, value in metrics.items() if (number := _number(value)) is not None}


def metric_in(metrics: Mapping[str, Any], goal: Goal) -> str | None:
    """The name under which the objective's value stands, if that is clear."""
    if goal.metric is not None:
        return goal.metric if goal.metric in metrics else None
    return "value" if "value" in metrics else next(iter(metrics)) if len(metrics) == 1 else None


def _interpret(answer: Any, goal: Goal, outcome: Outcome) -> None:
    if answer is None and outcome.curve:
        answer = outcome.curve[-1]
    if isinstance(answer, tuple) and len(answer) == 2 and hasattr(answer[1], "__len__"):
        answer = {goal.metric or "value": answer[0], "constraints": answer[1]}
    limits: list[float | None] = []
    if isinstance(answer, Mapping):
        metrics = {**(outcome.curve[-1] if outcome.curve and goal.metric else {}), **answer}
        given, outcome.error = metrics.pop("constraints", ()), _number(metrics.pop("half_width", None))
        given = given.values() if isinstance(given, Mapping) else given if _number(given) is None else [given]
        limits = [_number(limit) for limit in given]
        outcome.metrics = _numbers(metrics)
        if (name := metric_in(metrics, goal)) is None:
            outcome.hopeless = True
            outcome.message = f"The objective gave the metrics {', '.join(map(str, metrics))}. Name one with metric=."
            if goal.metric is not None:
                outcome.message = f"{unknown('metric', goal.metric, metrics)} {outcome.message}"
            return
        answer = metrics[name]
        outcome.metrics.pop(name, None)
    value = _number(answer)
    if value is None or not math.isfinite(value):
        outcome.message = f"The objective gave {answer!r:.200} in place of a finite number"
    elif not all(limit is not None and math.isfinite(limit) for limit in limits):
        outcome.message = f"A measured constraint is not a finite number: {limits}"
    else:
        outcome.status, outcome.value, outcome.constraints = "complete", value, [c or 0.0 for c in limits]


def evaluate(
    trainable: Callable[[dict[str, Any]], Any],
    job: Job,
    goal: Goal,
    listener: Callable[[dict[str, float]], None] | None = None,
    print_errors: bool = False,
) -> Outcome:
    """Runs one job. Only KeyboardInterrupt gets out."""
    outcome = Outcome()
    token = _running.set(_Running(job, goal, outcome.curve, listener))
    params = {name: list(value) if isinstance(value, list) else value for name, value in job.params.items()}
    began = time.perf_counter()
    try:
        try:
            answer = trainable(params)
        finally:
            _synchronise()
            outcome.seconds = time.perf_counter() - began
        _interpret(answer, goal, outcome)
    except (Exception, SystemExit) as error:
        outcome.status, outcome.message = "failed", f"{type(error).__name__}: {error}"[:MAX_MESSAGE]
        if print_errors:
            traceback.print_exc()
    except Stopped:
        outcome.status = "stopped"
    finally:
        _running.reset(token)
    if outcome.value is not None and job.to_beat is not None and hasattr(trainable, "weights"):
        good = outcome.value <= job.to_beat if goal.mode == "min" else outcome.value >= job.to_beat
        if good and all(limit <= 0 for limit in outcome.constraints):
            outcome.weights = trainable.weights()
    return outcome


def _synchronise() -> None:
    """Waits for queued GPU work, so that it is counted as evaluation."""
    torch = sys.modules.get("torch")
    if torch is not None and torch.cuda.is_initialized():
        torch.cuda.synchronize()
