"""The processes of one trial, as its own process sees them: whose reports count, and how they all end."""

import contextlib
import os
import signal
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from thalweg.trainables.answers import numbers_in
from thalweg.trainables.job import Stopped, metric_in
from thalweg.trainables.ranks import processes
from thalweg.trainables.ranks.address import process_group_is_up
from thalweg.trainables.training import Brief, Training

SAVING_SECONDS = 60.0  # for which rank 0's report waits for the other ranks' files
EXIT_SECONDS = 10.0  # for which a trial that has ended well waits for its ranks to exit
RETURN_SECONDS = 2.0  # for which an objective may go on after its ranks were ended
WAKE = signal.SIGURG  # which does nothing where it comes too late


class Caller(NamedTuple):
    pid: int
    rank: int | None  # None for a process that is no part of a distributed training


class Ranks:
    """Each method that takes a `Caller` can be called from another process. The trial's own is rank 0."""

    def __init__(self, training: Training, token: str, objective: Callable[[], Any]) -> None:
        self.training, self._token, self._objective = training, token, objective
        self.failure = ""  # of a rank that cannot make the objective raise
        self.has_rivals = False  # processes without a rank have reported at the same time
        # A program's output is read only until it has used one of our functions, and counts only if it never reports.
        self.has_spoken = self.has_reported = self.runs_a_program = False
        self.at_end: list[Callable[[], Any]] = []
        self._callers: set[int] = set()
        self._further_ranks: set[int] = set()
        self._reporter: int | None = None
        self._had_process_group = process_group_is_up()
        self._older_children = processes.multiprocessing_children()
        self._blocks: dict[int, list[contextlib.AbstractContextManager[Path]]] = {}
        self._begun: Counter[int] = Counter()  # blocks of `saving`, by rank
        self._ended: Counter[int] = Counter()
        self._saved = threading.Condition()
        self._is_running, self._may_interrupt, self._over = False, False, threading.Event()

    def call(self, caller: Caller, method: str, arguments: tuple[Any, ...]) -> Any:
        if caller.pid == os.getpid():
            return getattr(self, method)(caller, *arguments)
        self._callers.add(caller.pid)
        self._further_ranks |= {caller.rank} if caller.rank else set()
        try:
            return getattr(self, method)(caller, *arguments)
        except Stopped:
            self._end_from_afar(caller)
            raise

    def brief(self, caller: Caller) -> Brief:
        return self.training.brief()

    def objective(self, caller: Caller) -> Any:
        return self._objective()

    def remark(self, caller: Caller, text: str) -> None:
        self.training.outcome.remark(text)

    def folder(self, caller: Caller) -> Path | None:
        return self.training.folder()

    def epochs_done(self, caller: Caller) -> int:
        self._hear(caller)
        return self.training.epochs_done()

    def forgo_restarts(self, caller: Caller, why: str) -> None:
        self.training.forgo_restarts(why)

    def fail(self, caller: Caller, message: str) -> None:
        if not (self.failure or self.training.was_ended):
            self.failure = f"Rank {caller.rank} failed: {message}"
            threading.Thread(target=self._interrupt_objective, daemon=True).start()

    def report(self, caller: Caller, metrics: dict[str, Any]) -> None:
        if caller.rank or not self._is_reporter(caller):
            return
        is_own, training = caller.pid == os.getpid(), self.training
        if is_own and self.runs_a_program and self.has_reported:
            return
        if (not is_own or self._further_ranks) and metric_in(numbers_in(metrics), training.goal):
            if not is_own and self._was_printed_already():
                training.scored = metrics
                return
            self._await_other_ranks_files()
        self.training.add(metrics)

    def _was_printed_already(self) -> bool:
        """Takes note of an epoch from another process. A program may print its first before it reports it."""
        is_first, self.has_spoken, self.has_reported = not self.has_reported, True, True
        if self.training.checkpoint:
            self.training.checkpoint.of_a_program = False  # it waits for the answer, so its folder is still
        return is_first and self.runs_a_program and self.training.brief().has_trained

    def report_for_trainer(self, caller: Caller, metrics: dict[str, Any], scored: dict[str, Any]) -> bool:
        """Whether the training is to end, which is left to its trainer."""
        self.training.scored, self.training.keeps_scored = scored or None, True
        try:
            self.report(caller, metrics)
        except Stopped:
            return True
        finally:
            self.training.keeps_scored = False
        return self.training.was_ended

    def _hear(self, caller: Caller) -> None:
        self.has_spoken |= caller.pid != os.getpid()

    def _is_reporter(self, caller: Caller) -> bool:
        """Processes without a rank may report one after another, but not side by side."""
        if caller.pid in (os.getpid(), self._reporter):
            return True
        if self._reporter is None or not processes.is_alive(self._reporter):
            self._reporter = caller.pid
            return True
        self.has_rivals = True
        self.training.outcome.remark(
            "Several processes of a trial call tw.report and have no rank, so only the first one's reports count. "
            "Report from one of them, or set RANK in each."
        )
        return False

    def begin_saving(self, caller: Caller) -> Path | None:
        """Only rank 0's blocks make a checkpoint. Those of the others are waited for."""
        self._hear(caller)
        with self._saved:
            self._begun[caller.rank or 0] += 1
        if caller.rank or (checkpoint := self.training.checkpoint) is None:
            return self.training.folder()
        self.training.folder()
        self._blocks.setdefault(caller.pid, []).append(block := checkpoint.saving())
        return block.__enter__()

    def end_saving(self, caller: Caller, is_whole: bool) -> None:
        if blocks := self._blocks.get(caller.pid):
            error = None if is_whole else OSError()
            blocks.pop().__exit__(None if is_whole else OSError, error, None)
        with self._saved:
            self._ended[caller.rank or 0] += is_whole or not caller.rank
            self._saved.notify_all()

    def _await_other_ranks_files(self) -> None:
        def are_saved() -> bool:
            return all(self._ended[rank] >= max(begun, self._begun[0]) for rank, begun in self._begun.items() if rank)

        with self._saved:
            if checkpoint := self.training.checkpoint:  # until its first block, it is not known whether a rank saves
                checkpoint.may_lack_files = self._begun[0] == 1 and not self._further_ranks <= self._begun.keys()
            if self._saved.wait_for(are_saved, SAVING_SECONDS):
                return
            self._begun.clear()
        self.training.save_no_more(
            "The ranks of a trial do not all end a block of tw.saving() before rank 0 reports, so nothing more is "
            "saved. Use it in every rank each time, or in rank 0 alone."
        )

    def obey_stop(self) -> None:
        """A training that does not report within moments is interrupted."""
        if self._is_running and self.training.look_for_stop():
            threading.Thread(target=self._interrupt_objective, daemon=True).start()

    def _end_from_afar(self, caller: Caller) -> None:
        """The other ranks may be waiting for this one, and the objective for them."""
        if processes.child_above(caller.pid) is not None:
            threading.Thread(target=self._interrupt_objective, daemon=True).start()
            self._kill()

    def _interrupt_objective(self) -> None:
        if not self._over.wait(RETURN_SECONDS):
            self._kill()
            if self._may_interrupt and (main := threading.main_thread().ident):
                signal.pthread_kill(main, WAKE)

    def _kill(self) -> None:
        launched = {process.pid for process in processes.launched_ranks(self._token)}
        children = processes.multiprocessing_children() - self._older_children
        launchers = {child.pid for pid in list(self._callers) if (child := processes.child_above(pid))}
        processes.kill(launched | children | launchers, reaped=launched - children)

    def _wake(self, number: int, frame: object) -> None:
        if self._may_interrupt:
            self._may_interrupt = False
            raise Stopped

    @contextlib.contextmanager
    def objective_running(self) -> Iterator[None]:
        """When the block has ended, no rank is left."""
        is_main = threading.current_thread() is threading.main_thread()
        earlier = signal.signal(WAKE, self._wake) if is_main else None
        ended_well, self._is_running, self._may_interrupt = False, True, is_main
        try:
            yield
            for finish in self.at_end:
                finish()
            ended_well = True
        finally:
            self._is_running = self._may_interrupt = False
            if is_main:
                signal.signal(WAKE, earlier or signal.SIG_DFL)
            if self._callers or process_group_is_up():
                self._end_ranks(ended_well and not self.failure)
            if self._further_ranks and process_group_is_up() and not self._had_process_group:
                with contextlib.suppress(Exception):  # the next trial would find a group whose other ranks are gone
                    sys.modules["torch.distributed"].destroy_process_group()
            self._over.set()

    def _end_ranks(self, ended_well: bool) -> None:
        if not ended_well:
            self._kill()
            return
        launched, deadline = {p.pid for p in processes.launched_ranks(self._token)}, time.monotonic() + EXIT_SECONDS
        while any(map(processes.is_alive, launched)) and time.monotonic() < deadline:
            time.sleep(0.02)
        processes.kill(launched, reaped=launched)
