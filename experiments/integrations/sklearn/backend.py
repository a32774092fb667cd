"""Cross-validates a study's jobs through scikit-learn, a batch at a time."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator

from thalweg.experiments.execution.batches import BatchBackend
from thalweg.experiments.integrations.sklearn.evaluations import Fit, Row, as_metrics
from thalweg.searchers.space import Params
from thalweg.trainables.evaluation import MAX_MESSAGE
from thalweg.trainables.job import Job, Outcome
from thalweg.trainables.workers.interruption import Interruption


class CrossValidationBackend(BatchBackend):
    """`score_of` gives what the search maximises, or None if a fit failed."""

    def __init__(
        self,
        evaluate: Callable[[list[Params]], list[Row]],
        score_of: Callable[[list[Fit]], float | None],
        workers: int,
        interruption: Interruption,
    ) -> None:
        super().__init__(workers)
        self._evaluate, self._score_of, self._interruption = evaluate, score_of, interruption

    def run(self, jobs: list[Job]) -> Iterator[tuple[Job, Outcome]]:
        began = time.perf_counter()
        with self._interruption.allowed():
            rows = self._evaluate([job.params for job in jobs])
        seconds = time.perf_counter() - began
        for job, row in zip(jobs, rows, strict=True):
            outcome = Outcome(metrics=as_metrics(row.fits), seconds=seconds)
            if (score := self._score_of(row.fits)) is not None and math.isfinite(score):
                outcome.status, outcome.values = "complete", [score]
            else:
                outcome.message = _why_failed(row)[:MAX_MESSAGE]
            yield job, outcome


def _why_failed(row: Row) -> str:
    tracebacks = [row.error, *(fit.get("fit_error") for fit in row.fits)]
    return next((text.strip().splitlines()[-1] for text in tracebacks if text), "A fold's score is not a number.")
