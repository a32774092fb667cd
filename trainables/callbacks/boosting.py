"""What the callbacks for boosted trees share. An epoch of the search is a block of rounds."""

import math
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

from thalweg.trainables import running
from thalweg.trainables.callbacks.reporter import Reporter
from thalweg.trainables.job import FatalError
from thalweg.trainables.reports import Row

USUAL_BLOCK = 10  # rounds, unless max_epochs says how many blocks there are


class Saver(NamedTuple):
    """Writes a booster's files into a folder."""

    best: Callable[[Path, int], None]  # with only so many rounds
    last: Callable[[Path], object]


def named(results: Iterable[tuple[str, str, float]]) -> tuple[Row, str]:
    """Each result as SET-METRIC, and also as METRIC if just one set is held out. Also the last metric's name."""
    listed = list(results)
    if not listed:
        raise FatalError("The booster evaluates nothing. Give it a validation set.")
    metrics = {f"{data}-{metric}": value for data, metric, value in listed}
    if len(held_out := {data for data, _, _ in listed if not data.lower().startswith(("train", "dtrain"))}) == 1:
        metrics |= {metric: value for data, metric, value in listed if data in held_out}
    return metrics, listed[-1][1]


class Rounds:
    """Every round may be the best. The last one of each block is reported."""

    def __init__(self, reporter: Reporter, total: int | None, patience: int | None, saver: Saver | None) -> None:
        self.reporter, self._total, self._patience, self._saver = reporter, total, patience, saver
        self.done = reporter.state.step
        self._saved_best = reporter.state.best_step
        self._unreported: Row | None = None

    @property
    def are_done(self) -> bool:
        """A restarted booster would add all its rounds again, so it is ended here."""
        return self.done == self._total

    def _blocks_in(self, rounds: int) -> int:
        if self._total and self.reporter.max_epochs:
            return rounds * self.reporter.max_epochs // self._total
        return rounds // USUAL_BLOCK

    def add(self, metrics: Row) -> bool:
        """Takes in a round. Returns whether the booster has to stop."""
        reporter = self.reporter
        self.done, self._unreported = self.done + 1, metrics
        reporter.is_new_best(metrics, self.done)
        is_stale = self.done - reporter.state.best_step >= (self._patience or math.inf)
        if is_stale or self.are_done:
            self.finish()
            return is_stale
        if self._blocks_in(self.done) == self._blocks_in(self.done - 1):
            return False
        self._save_best()
        if self._saver and reporter.can_restart:
            with running.saving() as folder:
                self._saver.last(folder)
                reporter.save_state(folder, self.done)
        self._unreported = None
        return reporter.report(metrics)

    def _save_best(self) -> None:
        if self._saver and self._saved_best != (best := self.reporter.state.best_step):
            self._saver.best(running.checkpoint_dir(), best)
            self._saved_best = best

    def finish(self) -> None:
        """Reports a last block, which may be short."""
        if (metrics := self._unreported) is not None:
            self._unreported = None
            self._save_best()
            self.reporter.report(metrics)
