"""The settings of a process that a script may change and leave changed, as a value that can be put back."""

import contextlib
import logging
import os
import signal
import sys
import threading
import warnings
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

_SIGNALS = tuple(
    getattr(signal, f"SIG{name}") for name in ("INT", "TERM", "HUP", "QUIT", "USR1", "USR2", "ALRM", "CHLD", "PIPE")
)
# The public function spends thirty times as long on turning the answer into an enum.
_handler_of = getattr(signal, "_signal", signal).getsignal
_STREAMS = ("stdin", "stdout", "stderr")
# These libraries add and remove their own handlers, from their own threads.
_SELF_MANAGED_LOGGERS = ("ray", "wandb")


@dataclass(frozen=True)
class ProcessState:
    """Each field is a mapping, so that the change between two states can be carried over to a third."""

    lists: dict[str, list[str]]  # sys.argv and sys.path
    folder: dict[str, str]
    warning_filters: dict[Any, None]  # a set in the order of their adding
    numpy_errors: dict[str, Any]
    environment: dict[bytes, bytes]
    streams: dict[str, Any]
    signals: dict[int, Any]
    log_handlers: dict[logging.Logger, list[logging.Handler]]
    torch: dict[str, Any]

    @classmethod
    def now(cls) -> ProcessState:
        return cls(
            lists={"argv": list(sys.argv), "path": list(sys.path)},
            folder={"current": _current_folder()},
            warning_filters=dict.fromkeys(reversed(warnings.filters)),
            numpy_errors=dict(np.geterr()),
            environment=_environment(),
            streams={name: getattr(sys, name) for name in _STREAMS},
            signals={number: _handler_of(number) for number in _SIGNALS},
            log_handlers=_log_handlers(),
            torch=_torch_settings(),
        )

    def changed_as(self, before: ProcessState, after: ProcessState) -> ProcessState:
        """This state, with the changes that led from `before` to `after`."""
        parts = {}
        for field in fields(self):
            own, old, new = (getattr(state, field.name) for state in (self, before, after))
            removed = old.keys() - new.keys()
            kept = {key: value for key, value in own.items() if key not in removed}
            parts[field.name] = kept | {key: new[key] for key in new if key not in old or old[key] != new[key]}
        return replace(self, **parts)

    def restore(self, current: ProcessState) -> None:
        """Takes the process from `current` to this state."""
        for name, items in self.lists.items():
            if items != current.lists[name]:
                setattr(sys, name, list(items))
        if self.folder != current.folder and self.folder["current"]:
            os.chdir(self.folder["current"])
        if self.warning_filters != current.warning_filters:
            warnings.resetwarnings()  # which also tells Python that the filters have changed
            warnings.filters[:] = reversed(self.warning_filters)  # type: ignore[index]
        if self.numpy_errors != current.numpy_errors:
            np.seterr(**self.numpy_errors)
        if self.environment != current.environment:
            for variable in current.environment.keys() - self.environment.keys():
                os.environb.pop(variable, None)
            os.environb.update(self.environment.items() - current.environment.items())
        for name, stream in self.streams.items():
            if stream is not current.streams[name]:
                with contextlib.suppress(Exception):  # it may be closed, or a stand-in that cannot be flushed
                    current.streams[name].flush()
                setattr(sys, name, stream)
        if self.signals != current.signals:
            self._restore_signals(current)
        if self.log_handlers != current.log_handlers:
            for logger in self.log_handlers.keys() | current.log_handlers.keys():
                logger.handlers = list(self.log_handlers.get(logger, ()))
        if self.torch and self.torch != current.torch:
            sys.modules["torch"].set_grad_enabled(self.torch["gradients"])
            sys.modules["torch"].set_default_dtype(self.torch["dtype"])

    def _restore_signals(self, current: ProcessState) -> None:
        if threading.current_thread() is not threading.main_thread():
            return
        if self.signals[signal.SIGALRM] != current.signals[signal.SIGALRM]:
            signal.alarm(0)  # or it would go off in a later trial, with no handler
        for number, handler in self.signals.items():
            if handler is not None and handler != current.signals[number]:  # None is a handler written in C
                signal.signal(number, signal.Handlers(handler) if isinstance(handler, int) else handler)


def _current_folder() -> str:
    try:
        return os.getcwd()
    except FileNotFoundError:  # a temporary folder that is gone
        return ""


def _environment() -> dict[bytes, bytes]:
    # Copying the dict behind os.environ is fifty times quicker than going through it.
    return dict(getattr(os.environb, "_data", os.environb))


def _log_handlers() -> dict[logging.Logger, list[logging.Handler]]:
    loggers: list[Any] = [logging.root, *logging.root.manager.loggerDict.values()]
    return {
        logger: list(logger.handlers)
        for logger in loggers
        if getattr(logger, "handlers", None) and logger.name.partition(".")[0] not in _SELF_MANAGED_LOGGERS
    }


def _torch_settings() -> dict[str, Any]:
    torch = sys.modules.get("torch")
    if torch is None or not hasattr(torch, "set_grad_enabled"):
        return {}
    return {"gradients": torch.is_grad_enabled(), "dtype": torch.get_default_dtype()}
