"""What an objective may call, from any of its threads and processes: `report`, `saving`, `trial_seed` and so on."""

import atexit
import contextlib
import contextvars
import functools
import os
import secrets
import shutil
import sys
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from thalweg.trainables.answers import as_float, as_metrics, numbers_in, objectives_by_name
from thalweg.trainables.checkpoints.checkpoint import Checkpoint
from thalweg.trainables.job import FatalError, Goal, Job
from thalweg.trainables.ranks.address import RANK_VARIABLES, SEED_VARIABLE, TRIAL_VARIABLE, Address
from thalweg.trainables.ranks.client import TrialIsOver, client_of
from thalweg.trainables.ranks.fork_server import hand_on_environment
from thalweg.trainables.ranks.group import Caller, Ranks
from thalweg.trainables.ranks.port import rendezvous_variables
from thalweg.trainables.ranks.server import SEVERAL_SEARCHES, server
from thalweg.trainables.training import Brief, Training
from thalweg.values import as_list

# A pool's idle threads serve whichever trial gives them work.
_POOL_MODULES = ("concurrent.futures.thread", "multiprocessing.pool")


class Running:
    """An evaluation under way. For the length of a `with` block it is the one that `report` speaks to."""

    def __init__(self, training: Training, objective: Callable[[], Any]) -> None:
        self.training, self.job, self.outcome = training, training.job, training.outcome
        self.address = Address(os.getpid(), secrets.token_hex(16), server().socket)
        self.ranks = Ranks(training, self.address.token, objective)
        self.thread, self.is_over = threading.current_thread(), False

    def __enter__(self) -> Running:
        self._older_threads = threading.enumerate()
        self._token = _running.set(self)
        _under_way.append(self)
        self._open_to_children()
        return self

    def _open_to_children(self) -> None:
        own = [running for running in list(_under_way) if running.address.pid == os.getpid()]
        if len({running.thread for running in own}) > 1:
            server().overlapping |= {running.address.token for running in own}
        server().trials[self.address.token] = self.ranks
        variables = {TRIAL_VARIABLE: str(self.address), SEED_VARIABLE: str(self.job.seed), **rendezvous_variables()}
        self._outer_variables = {name: os.environ.get(name) for name in (*variables, *RANK_VARIABLES)}
        os.environ.update(variables)
        hand_on_environment()
        # Ray Train's workers are no children of this process, and get only the variables that it lists.
        constants = sys.modules.get("ray.train.v2._internal.constants")
        getattr(constants, "ENV_VARS_TO_PROPAGATE", set[str]()).update((TRIAL_VARIABLE, SEED_VARIABLE))

    def _close_to_children(self) -> None:
        server().trials.pop(self.address.token, None)
        server().overlapping.discard(self.address.token)
        for name, value in self._outer_variables.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value

    def __exit__(self, *error: object) -> None:
        _under_way.remove(self)
        _running.reset(self._token)
        self._close_to_children()
        self.is_over = True  # a copy of the context may outlive the trial
        if _under_way:
            return  # new threads may be another search's
        for thread in threading.enumerate():
            target = getattr(thread, "_target", None)
            if thread not in self._older_threads and getattr(target, "__module__", None) not in _POOL_MODULES:
                _left_behind.add(thread)


_running: contextvars.ContextVar[Running | None] = contextvars.ContextVar("running", default=None)
_under_way: list[Running] = []
_left_behind: weakref.WeakSet[threading.Thread] = weakref.WeakSet()


def _current() -> Running | None:
    """A new thread starts without the context of the one that made it, so it takes the process's evaluation."""
    if (running := _running.get()) is not None or not (under_way := list(_under_way)):
        return running
    if len({running.thread for running in under_way}) > 1:
        raise FatalError(SEVERAL_SEARCHES)
    return under_way[-1]


def call(method: str, *arguments: Any) -> Any:
    """A method of the trial's `Ranks`, in this process or in the one that started it. None outside a search."""
    running = _current()
    if running is not None and running.address.pid == os.getpid():
        return None if running.is_over else running.ranks.call(Caller(os.getpid(), 0), method, arguments)
    if (address := running.address if running else Address.inherited()) is None or address.pid == os.getpid():
        return None
    with contextlib.suppress(TrialIsOver):
        return client_of(address).call(method, *arguments)


def brief() -> Brief | None:
    answer: Brief | None = call("brief")
    return answer


def is_trials_own_process() -> bool:
    return (running := _current()) is not None and running.address.pid == os.getpid()


def at_end(finish: Callable[[], Any]) -> None:
    """Has `finish` called when the objective has returned, or else when this process of the trial exits."""
    if (running := _current()) is not None and is_trials_own_process():
        running.ranks.at_end.append(finish)
    else:
        atexit.register(finish)


def report(value: Any = None, **metrics: Any) -> None:
    """Records an epoch's results from inside an objective, where a scheduler may end the trial.

    It does nothing outside a search, so the same code runs on its own. In a distributed training, only rank 0's reports
    count.

    Args:
        value: The objective's value after this epoch, or a dict of metrics.
        **metrics: Metrics by name. A report without the search's metric is kept, but is no epoch.

    Example:
        ```python
        import thalweg as tw

        for epoch in range(1, 11):
            tw.report(loss=1 / epoch, accuracy=1 - 0.5 / epoch)
        ```
    """
    if (running := _current()) is not None and is_trials_own_process():
        if _running.get() is None and threading.current_thread() in _left_behind:
            running.outcome.remark("A thread that an earlier trial left running called tw.report, which was ignored.")
        else:
            call("report", _named(value, metrics, running.training.goal))
    elif running is not None or Address.inherited():
        trial = brief()
        call("report", _portable(_named(value, metrics, trial.goal)) if trial else {})


def _named(value: Any, metrics: dict[str, Any], goal: Goal) -> dict[str, Any]:
    if value is None:
        return metrics
    named = None if type(value) is float else as_metrics(value)
    if goal.names and as_float(value) is None:
        named = objectives_by_name(value, goal)
    return {goal.metric or "value": value, **metrics} if named is None else {**named, **metrics}


def _portable(metrics: dict[str, Any]) -> dict[str, Any]:
    """Tensors stay in their own process, and what is no number goes as its text."""
    plain = {name: value if value is None else f"{value!r:.100}" for name, value in metrics.items()}
    portable: dict[str, Any] = plain | numbers_in(metrics)
    if (limits := metrics.get("constraints")) is not None:
        listed = list(named.values()) if (named := as_metrics(limits)) is not None else as_list(limits)
        portable["constraints"] = list(map(as_float, [limits] if listed is None else listed))
    return portable


def checkpoint_dir() -> Path:
    """This trial's folder for checkpoints. When the trial is restarted, it has the same path and what was saved.

    Outside a search it is a temporary folder that starts empty, so the same code runs on its own.

    Example:
        ```python
        if tw.epochs_done():
            model.load_state_dict(torch.load(tw.checkpoint_dir() / "model.pt"))
        ```
    """
    return call("folder") or _folder_outside_a_search()


@contextlib.contextmanager
def saving() -> Iterator[Path]:
    """Gives `checkpoint_dir()`. What is written there in the block belongs to the next report of the metric.

    Example:
        ```python
        with tw.saving() as folder:
            torch.save(model.state_dict(), folder / "model.pt")
        tw.report(loss)
        ```
    """
    folder, is_whole = call("begin_saving") or _folder_outside_a_search(), False
    try:
        yield folder
        is_whole = True
    finally:
        call("end_saving", is_whole)


def epochs_done() -> int:
    """0 at first. After a restart, the epochs that this trial's folder holds, and from which it has to go on.

    Example:
        ```python
        import thalweg as tw

        for epoch in range(tw.epochs_done(), 20):
            tw.report(1 / (epoch + 1))
        ```
    """
    return call("epochs_done") or 0


@functools.cache
def _folder_outside_a_search() -> Path:
    folder = tempfile.mkdtemp(prefix="thalweg-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def current_ranks() -> Ranks | None:
    running = _current()
    return running.ranks if running else None


def current_checkpoint() -> Checkpoint | None:
    running = _current()
    return running.training.checkpoint if running else None


def trial_seed() -> int:
    """The seed for this evaluation: the run's own, or a different one for each repeat and each noisy trial.

    Example:
        ```python
        torch.manual_seed(tw.trial_seed())
        ```
    """
    running = _current()
    return running.job.seed if running else int(os.environ.get(SEED_VARIABLE, 0))


def current_job() -> Job | None:
    running = _current()
    return running.job if running else None


def remark(text: str) -> None:
    """Has the driver show a line to the user. Of those that begin with the same four words, it shows the first."""
    call("remark", text)
