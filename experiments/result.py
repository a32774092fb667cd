"""What a search gives back, and the same from a run's folder."""

from __future__ import annotations

import copy
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from thalweg.errors import InputError
from thalweg.experiments.analysis.advice import Advice, advice_on
from thalweg.experiments.analysis.confirmation import Confirmation, confirmation_of
from thalweg.experiments.analysis.trials import data_frame, trials_of
from thalweg.experiments.runs.folder import run_in
from thalweg.experiments.runs.record import Record, state_of
from thalweg.searchers.history import Trial
from thalweg.trainables.checkpoints.store import CHECKPOINTS

if TYPE_CHECKING:
    from pandas import DataFrame
    from plotly.graph_objects import Figure


@dataclass(frozen=True, repr=False)
class Result:
    """The trials of a search, and the best of them.

    Attributes:
        best_trial: The winner. It is None if no trial succeeded and was feasible, and with several objectives.
        stop_reason: "budget", "exhausted" (a finite space is used up), "time", "epochs", "target", "patience",
            "finish", "callback" or "interrupted". A folder that is loaded may also say "failures", "running" or
            "killed".
        trials: All trials, in the order asked.
        seconds: The run's time, split into evaluation and the rest.
        recommended: The trial that a model of all results rates best. It differs from the winner where values are noisy
            and the best one was partly luck.
        epochs: How many all trials reported together.
        front: The feasible trials that no other beats, best first in the first objective. With one objective, the
            winner.
        metrics: The names of the objectives, if there are several.

    Example:
        ```python
        import thalweg as tw

        result = tw.minimize(lambda p: p["x"] ** 2, {"x": tw.Float(-1, 1)}, budget=8)
        print(result.best_params, result.to_dataframe())
        ```
    """

    best_trial: Trial | None
    stop_reason: str
    trials: list[Trial]
    seconds: dict[str, float]
    recommended: Trial | None = None
    epochs: int = 0
    front: list[Trial] = field(default_factory=list)
    metrics: tuple[str, ...] = ()

    @classmethod
    def of(cls, record: Record, asked: Sequence[Trial] | None = None, stop_reason: str | None = None) -> Result:
        trials = trials_of(record, asked)
        best = trials[record.best.number] if record.best else None
        front = [trials[point.number] for point in sorted(record.front, key=record.signed_values)]
        result = cls(
            best_trial=best,
            stop_reason=stop_reason or record.reason or "budget",
            trials=trials,
            seconds=record.timing.split(),
            recommended=trials[record.recommended.number] if record.recommended else best,
            epochs=record.epochs,
            front=[best] if best else front,
            metrics=record.goal.names,
        )
        kept = copy.copy(record)
        kept.header = {**record.header, "options": {}}  # they may hold what cannot be pickled
        vars(result)["_kept_record"] = kept  # no field, so that `dataclasses.asdict` leaves it out
        return result

    @property
    def _record(self) -> Record:
        record: Record | None = vars(self).get("_kept_record")
        if record is None:
            raise InputError("This Result did not come from a search. Get one from minimize or from load.")
        return record

    def __repr__(self) -> str:
        answer = f"front=<{len(self.front)} trials>" if self.metrics else f"best_trial={self.best_trial!r}"
        return f"Result({answer}, stop_reason={self.stop_reason!r})"

    def _repr_html_(self) -> str | None:
        from thalweg.experiments.reports.live.notebook import result_html

        return result_html(self._record, self.stop_reason, self.advice) if "_kept_record" in vars(self) else None

    def _only_winner(self) -> Trial | None:
        if self.metrics:
            raise InputError("With several objectives no single trial is best. Choose among those in result.front.")
        return self.best_trial

    @property
    def best_params(self) -> dict[str, Any] | None:
        """The winner's parameters, or None if there is no winner."""
        winner = self._only_winner()
        return winner.params if winner else None

    @property
    def best_value(self) -> float | None:
        """The winner's value, or None if there is no winner."""
        winner = self._only_winner()
        return winner.value if winner else None

    @property
    def best_checkpoint(self) -> Path | None:
        """The winner's own folder, as its training left it. None if that is empty, or without `output_dir`."""
        winner, run = self._only_winner(), self._record.folder
        folder = run / CHECKPOINTS / str(winner.number) if winner and run else None
        return folder if folder and folder.is_dir() else None

    @property
    def confirmation(self) -> Confirmation | None:
        """What `confirm=N` found: the winner's mean on new seeds, and its gain over the start point."""
        return confirmation_of(self._record)

    @property
    def failed(self) -> int:
        """How many trials failed."""
        return sum(trial.status == "failed" for trial in self.trials)

    @property
    def advice(self) -> list[Advice]:
        """What to change before the next search, as in summary.json."""
        return advice_on(self._record)

    @property
    def importance(self) -> dict[str, float]:
        """Each parameter's share of the effect on the value, the largest first. It is empty if the trials cannot tell.

        With several objectives, it is the effect on the first.
        """
        from thalweg.experiments.analysis.effects import Effects

        record = self._record
        return Effects(record.along(0) if record.objectives.several else record).importance

    def to_dataframe(self) -> DataFrame:
        """A row a trial, with the columns of trials.csv."""
        return data_frame(self._record, self.trials)

    def figures(self) -> dict[str, Figure]:
        """The report's charts by their titles, as Plotly figures."""
        from thalweg.experiments.reports.web.figures import figures_of  # slow to import

        return figures_of(self._record)


def load(folder: str | os.PathLike[str]) -> Result:
    """Reads a run's folder, whether the run is finished, running or was killed. Nothing is written.

    Args:
        folder: The run's `output_dir`.

    Returns:
        The result so far.

    Example:
        ```python
        print(tw.load("runs/mine").best_params)
        ```
    """
    if not isinstance(folder, (str, os.PathLike)):
        raise InputError(f"load takes the path of a run's folder, not {folder!r:.80}.")
    run = run_in(Path(folder).expanduser())
    record = Record.read(run)
    return Result.of(record, stop_reason=state_of(record, run))
