"""Our schedulers as a Ray Tune `TrialScheduler`."""

from typing import Any

from ray.tune.schedulers import FIFOScheduler

from thalweg.errors import InputError
from thalweg.searchers.adapters.tune import TuneSearcher
from thalweg.searchers.methods.designs import Random
from thalweg.searchers.space.parameters import Float
from thalweg.searchers.stopping.base import Scheduler
from thalweg.searchers.stopping.names import create_scheduler


class TuneScheduler(FIFOScheduler):
    """A `scheduler` for `tune.Tuner`. Each `tune.report` is an epoch.

    Args:
        searcher: The `TuneSearcher` that is the Tuner's `search_alg`.
        name: "auto" or "asha".
        max_epochs: The epoch at which every trial is ended.
        **options: The scheduler's own, such as ASHA's `grace`.

    Example:
        ```python
        searcher = tw.TuneSearcher()
        scheduler = tw.TuneScheduler(searcher, "auto", max_epochs=27)
        tuning = tune.TuneConfig(search_alg=searcher, scheduler=scheduler, metric="loss", mode="min")
        ```
    """

    def __init__(
        self,
        searcher: TuneSearcher,
        name: str | type[Scheduler] = "auto",
        *,
        max_epochs: int | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        if not isinstance(searcher, TuneSearcher):
            raise InputError(
                "TuneScheduler takes the Tuner's TuneSearcher first: TuneScheduler(searcher, max_epochs=N)."
            )
        create_scheduler(name, Random({"x": Float(0, 1)}), max_epochs, **options)  # refuses bad settings now
        searcher.stop_by(name, max_epochs, **options)
        self._searcher, self._name = searcher, getattr(name, "__name__", name)

    def on_trial_result(self, tune_controller: Any, trial: Any, result: dict[str, Any]) -> str:
        if not self._searcher.has_begun:
            raise InputError("TuneScheduler's searcher is not the Tuner's. Give it to TuneConfig as search_alg.")
        return self.CONTINUE if self._searcher.goes_on(trial.trial_id, result) else self.STOP

    def debug_string(self) -> str:
        return f"Using Thalweg's scheduler '{self._name}'."
