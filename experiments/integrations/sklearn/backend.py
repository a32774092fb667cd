"""Cross-validates a study's jobs through scikit-learn, a batch at a time."""

import itertools
import math
import time
from collections.abc import Callable, Iterator
from typing import Any

from thalweg.experiments.execution.batches import BatchBackend
from thalweg.experiments.integrations.sklearn.evaluations import Fit, OneFold, Row, as_metrics, fits_in
from thalweg.experiments.study.study import Study
from thalweg.searchers.space import Params
from thalweg.trainables.evaluation import MAX_MESSAGE
from thalweg.trainables.job import Job, Outcome
from thalweg.trainables.workers.interruption import Interruption
from thalweg.verdict import Verdict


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
            yield job, self._outcome_of(row, seconds)

    def _outcome_of(self, row: Row, seconds: float) -> Outcome:
        outcome = Outcome(metrics=as_metrics(row.fits), seconds=seconds)
        if (score := self._score_of(row.fits)) is not None and math.isfinite(score):
            outcome.status, outcome.values = "complete", [score]
        else:
            outcome.message = _why_failed(row)[:MAX_MESSAGE]
        return outcome


class FoldByFoldBackend(CrossValidationBackend):
    """For a scheduler. A fold is an epoch, and its report is the mean of the folds so far."""

    def __init__(self, study: Study, folds: OneFold, *common: Any) -> None:
        super().__init__(*common)
        self._study, self._folds = study, folds

    def run(self, jobs: list[Job]) -> Iterator[tuple[Job, Outcome]]:
        began, points = time.perf_counter(), self._study.record.points
        pauses = {job.key: points[job.trial].pauses for job in jobs}
        earlier = {key: fits_in(each[-1].get("metrics", {})) if each else [] for key, each in pauses.items()}
        rows = {job.key: Row(job.params, []) for job in jobs}
        for fold in itertools.count():
            if not (jobs := [job for job in jobs if job.key in rows]):
                return
            unfitted, self._folds.fold = [job for job in jobs if fold >= len(earlier[job.key])], fold
            with self._interruption.allowed():
                new = self._evaluate([job.params for job in unfitted]) if unfitted else []
            fitted = {job.key: row for job, row in zip(unfitted, new, strict=True)}
            for job in jobs:
                latest = fitted.get(job.key) or Row(job.params, [earlier[job.key][fold]])
                row = rows[job.key] = latest._replace(fits=latest.fits and rows[job.key].fits + latest.fits)
                if outcome := self._ending(job, row, time.perf_counter() - began):
                    outcome.restored = outcome.inherited = len(earlier[job.key])
                    del rows[job.key]
                    yield job, outcome

    def _ending(self, job: Job, row: Row, seconds: float) -> Outcome | None:
        """None while the candidate goes on."""
        outcome = self._outcome_of(row, seconds)
        if outcome.status == "failed":
            return outcome
        verdict = self._study.running.verdict_on(job.key, outcome.values)
        if verdict is not Verdict.CONTINUE:
            outcome.stop_at(outcome.values, verdict)
        elif len(row.fits) < (job.max_epochs or 0):
            return None
        outcome.curve = [{"value": self._score_of(row.fits[: k + 1]) or 0.0} for k in range(len(row.fits))]
        return outcome


def _why_failed(row: Row) -> str:
    tracebacks = [row.error, *(fit.get("fit_error") for fit in row.fits)]
    return next((text.strip().splitlines()[-1] for text in tracebacks if text), "A fold's score is not a number.")
