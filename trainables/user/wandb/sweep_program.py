"""Runs a sweep file's program as W&B's agent does, and scores it by its run's summary."""

import functools
import json
import shutil
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from thalweg.trainables.evaluation import FatalError, remark, report, trial_seed
from thalweg.trainables.user.output.printed_results import nearest_first
from thalweg.trainables.user.output.printed_score import PrintedScore, has_spoken
from thalweg.trainables.user.output.report_lines import Reading
from thalweg.trainables.user.process.arguments import as_text, filled, parameter_macros
from thalweg.trainables.user.process.program import POLL_SECONDS, program_environment, run_program
from thalweg.trainables.user.wandb.environment import AgentOptions, SweepRun, sweep_config
from thalweg.trainables.user.wandb.logged_results import LoggedMetric


@functools.cache
def interpreter() -> str:
    """The `python` on PATH, as W&B's agent uses, or the current interpreter if that is missing or lacks wandb."""
    python = shutil.which("python")
    if python is None or Path(python).parent == Path(sys.executable).parent:
        return sys.executable
    probe = [python, "-c", "import importlib.util, sys; sys.exit(not importlib.util.find_spec('wandb'))"]
    return sys.executable if subprocess.run(probe, capture_output=True).returncode else python


class _Epochs:
    """Reports the logged values as epochs, or the printed ones for a program that logs only its result.

    The kind of program may be known only once it ends, so `source` is carried over from one trial to the next.
    """

    def __init__(self, source: str | None, run: SweepRun, logged: LoggedMetric, printed: PrintedScore) -> None:
        self.source = source
        self._run, self._logged, self._printed = run, logged, printed
        self._logged_values: list[float] = []
        self._printed_values: list[Reading] = []
        self._next_poll = 0.0

    def report(self, ended: bool = False) -> None:
        if not ended and (time.monotonic() < self._next_poll or has_spoken()):
            return
        self._next_poll = time.monotonic() + POLL_SECONDS
        self._logged_values += self._logged.new_epochs(self._run.files())
        self._printed_values += self._printed.new_epochs(ended)
        self.source = self.source or self._evident_source(ended)
        source = self.source or (("logged" if self._logged_values else "printed") if ended else None)
        if source is None:
            return
        logged, self._logged_values = self._logged_values, []
        printed, self._printed_values = self._printed_values, []
        for value in logged if source == "logged" else ():
            report(value)
        for reading in printed if source == "printed" else ():
            self._printed.report(reading)

    def _evident_source(self, ended: bool) -> str | None:
        if len(self._logged_values) > 1:
            return "logged"
        nothing_more_is_logged = ended or not self._logged.started
        return "printed" if len(self._printed_values) > 1 and nothing_more_is_logged else None


class SweepProgram:
    """Runs the program for each trial.

    A stored run may have no `options`. Every dot in a name then nests the config, and the arguments are never nested.
    """

    def __init__(
        self,
        arguments: Sequence[str],
        metric: str | None,
        timeout: float | None,
        options: AgentOptions | None,
        optional: Sequence[str] = (),
        offline: bool = False,
    ) -> None:
        self._arguments, self._metric, self._timeout, self._optional = arguments, metric, timeout, optional
        self._options: AgentOptions = options or {}
        self._offline = offline
        self._epoch_source: str | None = None

    def run(self, params: Mapping[str, Any], scratch: Path, printed: PrintedScore) -> Any:
        options = self._options
        config = sweep_config(params, options.get("paths", {name: name.split(".") for name in params}))
        run = SweepRun(scratch, options, self._offline)
        environment = program_environment() | run.variables(config)
        logged = LoggedMetric(self._metric, options.get("mode"))
        epochs = _Epochs("printed" if printed.has_pattern else self._epoch_source, run, logged, printed)
        try:
            run_program(
                self._filled(params, config, scratch),
                environment,
                timeout=self._timeout,
                merge_streams=printed.reads_both_streams,
                on_line=printed.read,
                on_poll=epochs.report,
            )
            epochs.report(ended=True)
        finally:
            self._epoch_source = epochs.source
        if logged.started and run.mode != "disabled":
            remark(f"The program's own W&B runs are in the group {run.group}. They are {run.mode}, as {run.reason}.")
        return self._result(logged, printed)

    def _filled(self, params: Mapping[str, Any], config: dict[str, Any], scratch: Path) -> list[str]:
        json_file = scratch / "config.json"
        json_file.write_text(json.dumps(config))
        macros = parameter_macros(config, json_file, str)
        if not self._options:
            macros = parameter_macros(params, json_file, as_text) | {"args_json": macros["args_json"]}
        macros |= {"env": ["/usr/bin/env"], "interpreter": [interpreter()]}
        values = {"seed": trial_seed(), **params} if self._options.get("fields", True) else None
        return filled(self._arguments, macros, values, self._optional)

    def _result(self, logged: LoggedMetric, printed: PrintedScore) -> Any:
        if logged.exit_code:
            raise RuntimeError(f"The program finished its W&B run with exit_code={logged.exit_code}.")
        if (score := logged.score()) and not printed.has_pattern:
            remark(f"The first score is {score.value!r:.40}, from {score.origin}.")
            if logged.exit_code is None:
                remark("Warning: a W&B run was not finished, so its last values may be lost. Call wandb.finish().")
            return score.value
        names = nearest_first(self._metric or "loss", list(logged.names))
        if names and not printed.reads_both_streams:
            raise FatalError(f"The sweep names no metric, and its program logged {names}. Name one with metric=.")
        if not logged.started and (unseen := ", ".join(self._options.get("unpassed", []))):
            remark(f"Warning: the program never called wandb.init, and its command does not pass {unseen}.")
        try:
            return printed.result()
        except FatalError as error:
            if printed.has_pattern:
                raise
            if names:
                message = f"The program never logged {self._metric}, nor printed it. It logged {names}."
                raise FatalError(f"{message} Name one in the sweep's metric, or with metric=.") from None
            message = "Its W&B run holds no number." if logged.started else "No call of wandb.init was seen."
            raise FatalError(f"{error} {message}") from None
