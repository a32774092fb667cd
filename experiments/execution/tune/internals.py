"""Every use of Tune's private names and inner workings. Each saves time, and a search is right without it."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

from ray.tune import registry
from ray.tune.schedulers import FIFOScheduler

from thalweg.experiments.execution.tune.resources import Request
from thalweg.trainables.workers.on_ray import bundle

ALL_ACTORS = 10**6


def _key(request: Request) -> Any:
    return bundle(request.get("CPU", 0), request.get("GPU", 0))


class KeptActors(FIFOScheduler):
    """Tune ends a free actor unless a trial is already waiting, and a slow searcher has none yet.

    There is no setting for this, so its cache is told to keep them. If that fails, actors restart more often.
    """

    _cache: Any = None
    _manager: Any = None
    _kept: tuple[Request, int] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {}  # Tune pickles its config

    def choose_trial_to_run(self, tune_controller: Any) -> None:
        """Lets a free actor go to the newest trial, which has none.

        Tune's rule gives it to the oldest and ends the actor that was starting for that one. While results come
        faster than an actor starts, a new node would never get to work.
        """

    def on_trial_add(self, tune_controller: Any, trial: Any) -> None:
        super().on_trial_add(tune_controller, trial)
        if self._cache is None and tune_controller is not None:
            with contextlib.suppress(AttributeError, KeyError):
                controller = vars(tune_controller)["_tune_controller"]
                self._cache, self._manager = controller._actor_cache, controller._actor_manager

    def keep(self, request: Request, count: int) -> None:
        """Up to so many of this size, and none of any other."""
        if self._cache is None or self._kept == (request, count):
            return
        with contextlib.suppress(AttributeError):
            if self._kept:
                self._cache.decrease_max(_key(self._kept[0]), by=self._kept[1])
            self._cache.increase_max(_key(request), by=count)
        self._kept = request, count

    def end_all(self) -> None:
        """For when Tune's loop was left by force. Its actors would hold their cores for as long as Ray runs."""
        if self._manager is not None:
            with contextlib.suppress(Exception):  # Ray may be gone
                self._manager.cleanup()


def forget_finished(trials: list[Any]) -> None:
    """Callbacks are given Tune's own list, which it walks several times a step. This keeps a step's cost flat."""
    trials[:] = [trial for trial in trials if not trial.is_finished()]


def _remembering(lookup: Callable[..., Any]) -> Callable[..., Any]:
    found: dict[tuple[Any, ...], Any] = {}

    def look_up(*key: Any) -> Any:
        if not found.get(key):  # what is missing may yet be registered
            found[key] = lookup(*key)
        return found[key]

    return look_up


@contextlib.contextmanager
def remembered_trainables() -> Iterator[None]:
    """Tune fetches and unpickles the trainable's class anew each time. It does not change during a search."""
    known = getattr(registry, "_global_registry", None)
    with contextlib.ExitStack() as stack:
        for name in ("contains", "get"):
            if hasattr(known, name) and name not in vars(known):
                setattr(known, name, _remembering(getattr(known, name)))
                stack.callback(delattr, known, name)
        yield
