"""A program in any language as a trainable."""

import json
import sys
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from thalweg.trainables.evaluation import trial_seed
from thalweg.trainables.user.output.printed_score import PrintedScore, PrintedScores
from thalweg.trainables.user.output.units import CommonUnit
from thalweg.trainables.user.process.arguments import as_text, filled, parameter_macros
from thalweg.trainables.user.process.program import program_environment, run_program
from thalweg.trainables.user.wandb.environment import AgentOptions
from thalweg.trainables.user.wandb.sweep_program import SweepProgram


class Command:
    """Fills `{name}` in each argument, runs the program, and reads the score from what it prints.

    With `sweep`, the program is run as W&B's agent would run it. The `optional` parameters hold a whole flag or are
    empty, and are left out when empty.
    """

    def __init__(
        self,
        arguments: Sequence[str],
        metric: str | list[str] | None = None,
        timeout: float | None = None,
        sweep: bool = False,
        pattern: str | None = None,
        optional: Sequence[str] | None = None,
        agent: AgentOptions | None = None,
        wandb_mode: str | None = None,
    ) -> None:
        self.arguments, self.metric, self.timeout, self.sweep = arguments, metric, timeout, sweep
        self._pattern, self._optional = pattern, optional or ()
        self._units = [CommonUnit(objective) for objective in range(len(metric) if isinstance(metric, list) else 1)]
        self._sweep_program = None
        if sweep and not isinstance(metric, list):
            self._sweep_program = SweepProgram(
                arguments, metric, timeout, agent, self._optional, wandb_mode == "offline"
            )

    def __call__(self, params: Mapping[str, Any]) -> Any:
        printed: PrintedScore | PrintedScores
        if isinstance(self.metric, list):
            printed = PrintedScores(self.metric, self._units)
        else:
            printed = PrintedScore(self.metric, self._pattern, self._units[0])
        with tempfile.TemporaryDirectory(prefix="thalweg-") as folder:
            if self._sweep_program and isinstance(printed, PrintedScore):
                return self._sweep_program.run(params, Path(folder), printed)
            run_program(
                self._filled(params, Path(folder)),
                program_environment(),
                timeout=self.timeout,
                merge_streams=printed.reads_both_streams,
                on_line=printed.read,
                on_poll=printed.report_epochs,
            )
        return printed.result()

    def _filled(self, params: Mapping[str, Any], scratch: Path) -> list[str]:
        json_file = scratch / "params.json"
        json_file.write_text(json.dumps(params))
        macros = {"env": ["/usr/bin/env"], "interpreter": [sys.executable]}
        macros |= parameter_macros(params, json_file, as_text)
        return filled(self.arguments, macros, {"seed": trial_seed(), **params}, self._optional)
