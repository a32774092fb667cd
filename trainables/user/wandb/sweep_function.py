"""Calls a function as `wandb.agent` does, and scores it by its run's summary."""

import contextlib
import functools
import math
import os
import sys
import tempfile
import traceback
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from thalweg.trainables.evaluation import FatalError, Stopped, report
from thalweg.trainables.user.output.printed_results import nearest_first
from thalweg.trainables.user.wandb import hook
from thalweg.trainables.user.wandb.environment import AgentOptions, SweepRun, sweep_config
from thalweg.trainables.user.wandb.logged_results import LoggedMetric

type Replacement = tuple[Any, str, Any]  # an object, its attribute, and the new value

# A training that diverges may end before it logs the metric, so only this many such runs prove the name wrong.
MOST_MISSES = 3


class NoScoreError(Exception):
    """A run ended without an error but did not log the metric."""


def _reporting(kind: Any, run_id: str, logged: LoggedMetric) -> list[Replacement]:
    """Patches for W&B's Run class that report each logged value as an epoch, so a scheduler can stop the trial."""
    log, leave = kind.log, kind.__exit__

    @functools.wraps(log)
    def log_and_report(run: Any, data: Any, *arguments: Any, **options: Any) -> None:
        log(run, data, *arguments, **options)
        if run.id == run_id and isinstance(data, Mapping) and (value := logged.epoch_in(data)) is not None:
            report(value)

    def leave_quietly(run: Any, *error: Any) -> Any:
        return leave(run, *((None, None, None) if error[0] is Stopped else error))

    return [(kind, "log", log_and_report), (kind, "__exit__", leave_quietly)]


@contextlib.contextmanager
def _replaced(replacements: list[Replacement]) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for owner, attribute, value in replacements:
            stack.callback(setattr, owner, attribute, getattr(owner, attribute))
            setattr(owner, attribute, value)
        yield


def end_session() -> None:
    """Tears down W&B's session, as `wandb.agent` does before each run: W&B reads its variables once per session."""
    if wandb := sys.modules.get("wandb"):
        wandb.teardown()


@contextlib.contextmanager
def _session(wandb: Any) -> Iterator[None]:
    """Runs the block in a new W&B session. On exit, the files of its runs are complete."""
    end_session()
    os.environ.pop("WANDB_SERVICE", None)  # it belongs to another process and would outlive the trial
    exit_code = 1
    try:
        yield
        exit_code = 0
    except Stopped:
        exit_code = 0
        raise
    finally:
        for end in (wandb.finish, wandb.teardown):
            with contextlib.suppress(Exception):  # an error here must not lose the score
                end(exit_code=exit_code)


class SweepFunction:
    """The function takes no arguments: it finds the parameters in `wandb.config`, and logs its results."""

    def __init__(self, function: Callable[[], Any], metric: str | None, options: AgentOptions) -> None:
        self._function, self._metric, self._options = function, metric, options
        self._misses = 0

    def __call__(self, params: Mapping[str, Any]) -> Any:
        import wandb

        logged = LoggedMetric(self._metric, self._options.get("mode"))
        with tempfile.TemporaryDirectory(prefix="thalweg-") as scratch:
            run = SweepRun(Path(scratch), self._options)
            # The process that runs the trial restores the environment afterwards.
            os.environ.update(run.variables(sweep_config(params, self._options.get("paths", {}))))
            with _replaced(self._replacements(wandb, run, logged)), _session(wandb):
                self._call()
            logged.new_epochs(run.files())
        return self._score(logged)

    def _replacements(self, wandb: Any, run: SweepRun, logged: LoggedMetric) -> list[Replacement]:
        hooked = hook.replacements(wandb, str(run.hook_folder))
        init = next(value for _, attribute, value in hooked if attribute == "init")
        module = sys.modules.get(getattr(self._function, "__module__", ""))
        imported = [name for name, value in getattr(module, "__dict__", {}).items() if value is wandb.init]
        reporting = _reporting(wandb.sdk.wandb_run.Run, run.id, logged)
        return [*hooked, *reporting, *((module, name, init) for name in imported)]

    def _call(self) -> None:
        try:
            self._function()
        except SystemExit as error:
            if error.code:
                raise
        except Exception:
            traceback.print_exc()
            raise

    def _score(self, logged: LoggedMetric) -> Any:
        if logged.exit_code:
            raise RuntimeError(f"The function finished its W&B run with exit_code={logged.exit_code}.")
        if score := logged.score():
            return math.nan if score.value is None else score.value  # None would be replaced by the last epoch's value
        if not logged.names:
            raise NoScoreError("The function logged no number." if logged.started else "It never called wandb.init.")
        names = nearest_first(self._metric or "loss", list(logged.names))
        if self._metric is None:
            raise NoScoreError(f"The run ended well, but the sweep names no metric to score it by. It logged {names}.")
        self._misses += 1
        message = f"The function never logged {self._metric}. It logged {names}."
        raise FatalError(f"{message} Name one in the sweep.") if self._misses >= MOST_MISSES else NoScoreError(message)
