"""One evaluation: calls a trainable, times it, and turns whatever happens into an Outcome.

A trainable is a callable that takes the parameters and returns a number or a dict of metrics. It may also have
`prepare()`, run once on each worker; `weights()`, which gives its latest model as bytes; and
`score_test(params, weights)`, run for the winner alone.
"""

import contextlib
import math
import signal
import sys
import time
import traceback
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

from thalweg.trainables.answers import interpret
from thalweg.trainables.job import STOPPED_BY_REQUEST, EpochListener, FatalError, Goal, Job, Killed, Outcome, Stopped
from thalweg.trainables.ranks.group import Ranks
from thalweg.trainables.running import Running, current_job, remark, report, trial_seed
from thalweg.trainables.training import Training
from thalweg.verdict import Verdict

# All that a trainable or its caller needs.
__all__ = [
    "FatalError",
    "Goal",
    "Job",
    "Outcome",
    "Stopped",
    "current_job",
    "evaluate",
    "remark",
    "report",
    "trial_seed",
]

type Trainable = Callable[[dict[str, Any]], Any]
# Entered around the trainable's call alone. It marks the stretch in which a signal may interrupt.
type Guard = Callable[[], AbstractContextManager[Any]]

MAX_MESSAGE, MAX_TRACEBACK, TRACEBACK_FRAMES = 1000, 4000, 12


def evaluate(
    trainable: Trainable,
    job: Job,
    goal: Goal,
    listener: EpochListener | None = None,
    print_errors: bool = False,
    guard: Guard = contextlib.nullcontext,
    for_ranks: Callable[[], Any] = lambda: None,
) -> Outcome:
    """Runs one job. Only KeyboardInterrupt gets out. `for_ranks` gives what a rank needs to call the trainable too."""
    outcome = Outcome()
    training = Training(job, goal, outcome, listener)
    with Running(training, for_ranks) as running:
        try:
            answer = _call(trainable, running.ranks, guard)
            if training.is_stopped_by_request:
                values = training.latest_values()
                outcome.status, outcome.message = "stopped", STOPPED_BY_REQUEST
                outcome.values = values if all(map(math.isfinite, values)) else []
            elif training.verdict is not Verdict.CONTINUE:
                outcome.stop_at(training.latest_values(), training.verdict)
            elif outcome.mishap is None:
                interpret(answer, training.last_word, goal, outcome)
        except KeyboardInterrupt:
            training.close(may_win=False)
            raise
        except Killed as error:
            outcome.signal, outcome.message = error.signal, str(error)[:MAX_MESSAGE]
        except FatalError as error:
            outcome.fatal, outcome.message = True, str(error)[:MAX_MESSAGE]
        except BaseException as error:
            outcome.message = f"{type(error).__name__}: {error}"[:MAX_MESSAGE]
            outcome.signal = getattr(signal, str(getattr(error, "signal_name", "")), None)  # a rank of mp.spawn
            if print_errors:
                with contextlib.suppress(OSError):  # the log may be on a full disk
                    traceback.print_exc()
            else:
                outcome.traceback = traceback.format_exc(-TRACEBACK_FRAMES)[-MAX_TRACEBACK:]
    training.end()
    training.close(may_win := _may_win(outcome, job, goal))
    if may_win and job.to_beat is not None and hasattr(trainable, "weights"):
        outcome.weights = trainable.weights()
    return outcome


def _call(trainable: Trainable, ranks: Ranks, guard: Guard) -> Any:
    """The trainable's answer. What it says or raises once it has been told to end does not count."""
    training, answer, began = ranks.training, None, time.perf_counter()
    try:
        with ranks.objective_running(), guard():
            training.begin()
            answer = trainable(training.job.params)
    except (Exception, SystemExit, Stopped) as error:
        ended_as_a_script = isinstance(error, SystemExit) and not error.code and training.epochs
        if not (training.was_ended or ended_as_a_script or ranks.failure):
            raise
    finally:
        try:
            _synchronise()
        finally:
            training.outcome.seconds = time.perf_counter() - began
    if ranks.failure and not training.was_ended:
        raise RuntimeError(ranks.failure)
    if ranks.has_rivals and (answer is None or training.outcome.overran):
        raise FatalError("Several processes without a rank reported, so the score is not clear. Report from one.")
    return None if training.outcome.overran else answer


def _may_win(outcome: Outcome, job: Job, goal: Goal) -> bool:
    if outcome.status != "complete":
        return False
    if outcome.value is None or job.to_beat is None:
        return True  # only the driver can tell
    good = outcome.value <= job.to_beat if goal.mode == "min" else outcome.value >= job.to_beat
    return good and all(limit <= 0 for limit in outcome.constraints)


def _synchronise() -> None:
    """Waits for queued GPU work, so that it is counted as evaluation."""
    cuda = sys.modules.get("torch.cuda")
    if cuda is not None and cuda.is_initialized():
        for card in range(cuda.device_count()):
            if cuda.memory_reserved(card):  # waiting for any other would open a context there
                cuda.synchronize(card)
