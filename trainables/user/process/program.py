"""Runs a program under the supervisor, and hands on its lines as they appear."""

import codecs
import collections
import contextlib
import functools
import os
import re
import selectors
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import psutil

from thalweg.trainables.checkpoints.contents import is_log
from thalweg.trainables.job import Killed
from thalweg.trainables.running import current_checkpoint, current_ranks
from thalweg.trainables.user.output.terminal import Line, Terminal

POLL_SECONDS = 0.1
CHECKPOINT_POLL_SECONDS = 0.01  # from a report until its checkpoint has settled
_RANK_WAS_KILLED = re.compile(r"Root Cause .*Signal (\d+) \(SIG\w+\) received by PID", re.DOTALL)  # as torchrun says
_SUPERVISOR = str(Path(__file__).with_name("supervisor.py"))


def program_environment() -> dict[str, str]:
    # Rich wraps its tables and bars at COLUMNS, which parts a name from its value. With LINES, tqdm would cut its bars.
    environment = {"PYTHONUNBUFFERED": "1", **os.environ, "COLUMNS": "250"}
    environment.pop("LINES", None)
    # With this, a program would log through the service of our own W&B run, and not finish its run when it exits.
    environment.pop("WANDB_SERVICE", None)
    return environment


class _Stream:
    """One pipe from the program. What comes through it also goes to the trial's log."""

    def __init__(self, is_error: bool) -> None:
        self.is_error = is_error
        self._decoder = codecs.getincrementaldecoder("utf-8")("replace")
        self._terminal = Terminal()

    def lines(self, data: bytes) -> list[Line]:
        """No data marks the end."""
        text = self._decoder.decode(data, final=not data)
        print(text, end="", flush=True)
        return self._terminal.feed(text) + ([] if data else self._terminal.end_line())


def _writes_in(supervisor: int, folder: Path) -> bool:
    """Whether the program has a file of the folder open for writing. Logs stay open, and do not count."""
    inside = f"{folder.resolve()}{os.sep}"
    for process in psutil.Process(supervisor).children(recursive=True):
        with contextlib.suppress(psutil.Error):
            for file in process.open_files():
                if file.path.startswith(inside) and getattr(file, "mode", "w") in ("w", "r+") and not is_log(file.path):
                    return True
    return False


def run_program(
    arguments: Sequence[str],
    environment: Mapping[str, str],
    *,
    timeout: float | None,
    merge_streams: bool,
    on_line: Callable[[Line, bool], None],
    on_poll: Callable[[], None],
) -> None:
    """Returns when the program has succeeded. However this call ends, the program's whole tree has ended.

    Both callbacks run on the caller's thread. `on_line` is told whether the line is from standard error. Merging the
    streams loses that, but is the only way to keep their order.
    """
    deadline = time.monotonic() + (timeout or float("inf"))
    last_lines: collections.deque[str] = collections.deque(maxlen=20)
    if ranks := current_ranks():
        ranks.runs_a_program = True
    if checkpoint := current_checkpoint():
        checkpoint.of_a_program = True
    process = subprocess.Popen(
        [sys.executable, _SUPERVISOR, *arguments],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT if merge_streams else subprocess.PIPE,
        env=environment,
    )
    # Leaving the block closes the supervisor's input, at which it ends the tree, and waits for it.
    with process, selectors.DefaultSelector() as selector:
        for pipe in filter(None, (process.stdout, process.stderr)):
            selector.register(pipe, selectors.EVENT_READ, _Stream(is_error=pipe is process.stderr))
        while selector.get_map():
            if time.monotonic() > deadline:
                raise TimeoutError(f"The command ran past trial_timeout={timeout:g} s.")
            patience = CHECKPOINT_POLL_SECONDS if checkpoint and checkpoint.awaits_look else POLL_SECONDS
            has_ended, ready = process.poll() is not None, [key for key, _ in selector.select(patience)]
            # A daemon that the supervisor could not find may hold the pipes open for ever.
            for key in ready or (list(selector.get_map().values()) if has_ended else []):
                data = os.read(key.fd, 2**16) if ready else b""
                if not data:
                    selector.unregister(key.fileobj)
                for line in key.data.lines(data):
                    last_lines.append(line.text)
                    on_line(line, key.data.is_error)
            on_poll()
            if checkpoint and checkpoint.of_a_program:
                checkpoint.look_if_settled(functools.partial(_writes_in, process.pid))
        status = process.wait()
    if status:
        own_lines = [line.strip() for line in last_lines if re.search(r"\w", line) and not line.startswith("wandb:")]
        said = f" after: {own_lines[-1]:.300}" if own_lines else ""
        message = f"The command ended with status {status}{said.rstrip('.')}. Its output is in the trial's log."
        if status - 128 in signal.valid_signals():
            raise Killed(message, status - 128)
        if found := _RANK_WAS_KILLED.search("\n".join(last_lines)):
            raise Killed(message, int(found[1]))
        raise RuntimeError(message)
