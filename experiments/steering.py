"""`tw.steer`: changes a search from another process, through its folder."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, cast

from thalweg.errors import InputError, unknown
from thalweg.experiments.runs import requests
from thalweg.experiments.runs.events import Request
from thalweg.experiments.runs.folder import run_in
from thalweg.experiments.runs.record import Record
from thalweg.experiments.study import checks
from thalweg.searchers.space import Space
from thalweg.searchers.space.constraints.region import Region
from thalweg.searchers.space.parameters import OUTSIDE


class Steering:
    """A run that can be steered. Each request is checked at once, and raises `InputError` if it cannot be done.

    A running search takes a request in between two trials, and a stop within seconds. A run that is not going on
    takes it in at its next resume. `steer` makes one.

    Args:
        folder: The run's folder.
        record: What has been read of its journal, if anything.
    """

    def __init__(self, folder: Path, record: Record | None = None) -> None:
        self.folder, self.record = folder, record or Record.read(folder)

    def add(self, params: Mapping[str, Any]) -> None:
        """Has a point tried next. It raises the budget by one if that is spent.

        Args:
            params: Values by name. A parameter that is left out has the best trial's value.
        """
        self.record.catch_up(self.folder)
        space, leader = Space.from_description(self.record.header["space"]), next(iter(self.record.front), None)
        if not isinstance(params, Mapping) or not params:
            raise InputError("Give the point's parameters by name, as in lr=0.003.")
        for name, value in params.items():
            if name not in space.parameters:
                raise unknown("parameter", name, space.parameters)
            if space.parameters[name].recognised(value) is OUTSIDE:
                raise InputError(f"{name}={value!r:.80} is not a value of {space.parameters[name].describe()}.")
        point = space.complete({**space.restored(leader.params if leader else {}), **params})
        if inactive := params.keys() - point.keys():
            name = min(inactive)
            raise InputError(f"'{name}' is used only when {space.parameters[name].when}. Give that too.")
        if broken := next((text for text in self.record.header["constraints"] if _breaks(text, point, space)), None):
            raise InputError(f"The point breaks the constraint {broken}. Give other values.")
        self._send("add", params=space.stored(point))

    def stop(self, trial: int) -> None:
        """Ends a running or paused trial for good.

        Args:
            trial: Its number.
        """
        self._send("stop", trial=checks.whole(0)("The trial", trial))

    def void(self, trial: int) -> None:
        """Strikes out a trial's result, so that it cannot win and the searcher forgets it.

        Args:
            trial: Its number.
        """
        self._send("void", trial=checks.whole(0)("The trial", trial))

    def retry(self, trial: int) -> None:
        """Trains a trial's point again from its start. The new result replaces the old.

        Args:
            trial: Its number.
        """
        self._send("retry", trial=checks.whole(0)("The trial", trial))

    def budget(self, trials: int) -> None:
        """Changes the budget.

        Args:
            trials: How many trials the run has in all.
        """
        self._send("budget", budget=checks.whole(1)("The budget", trials))

    def finish(self) -> None:
        """Ends the search once its running trials have ended."""
        self._send("finish")

    def _send(self, action: str, **fields: Any) -> None:
        self.record.catch_up(self.folder)
        if objection := requests.objection_to(cast(Request, {"action": action, **fields}), self.record):
            raise InputError(objection)
        for earlier in requests.waiting(self.record, self.folder) if "trial" in fields else ():
            if earlier.get("trial") == fields["trial"] and earlier["action"] in (action, "retry"):
                raise InputError(
                    f"A request to {earlier['action']} trial {fields['trial']} is waiting. Let it be done first."
                )
        requests.send(self.folder, action, **fields)


def _breaks(constraint: str, point: dict[str, Any], space: Space) -> bool:
    """A constraint that is a function has only its name here. The search checks that one itself."""
    try:
        return not Region(space, [constraint]).allows(point)
    except InputError:
        return False


def steer(folder: str | os.PathLike[str]) -> Steering:
    """Opens a run for steering, from any process that can write in its folder.

    Args:
        folder: The run's `output_dir`.

    Returns:
        An object whose methods send the requests.

    Example:
        ```python
        run = tw.steer("runs/mine")
        run.add({"lr": 0.003})
        run.void(7)
        ```
    """
    if not isinstance(folder, (str, os.PathLike)):
        raise InputError(f"steer takes the path of a run's folder, not {folder!r:.80}.")
    return Steering(run_in(Path(folder).expanduser()))
