"""What a study tells the user about its trials."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator

from thalweg.experiments.runs.record import Record
from thalweg.experiments.study.settings import Settings
from thalweg.trainables.job import Outcome, epoch_results


def kind_of(remark: str) -> str:
    """Of the remarks that begin with the same four words, only the first is shown."""
    return " ".join(re.findall(r"[a-z_]+", remark.lower())[:4])


def remarks_on(outcome: Outcome, record: Record, settings: Settings) -> Iterator[str]:
    """For an outcome that the record has taken in."""
    yield from outcome.remarks
    if outcome.status == "failed" and re.search("No space left on device|Disk quota exceeded", outcome.message):
        yield "A trial failed on a full disk. Free some space; a resume with retry_failed=true runs it again."
    if outcome.overran:
        yield (
            f"The objective goes on past max_epochs={settings.max_epochs}, so each training is ended "
            "there and scored by that epoch's report."
        )
    if outcome.closing:
        yield (
            f"Reports of the metric come after max_epochs={settings.max_epochs}. They are taken for closing "
            "evaluations and not for epochs, and the training ends by itself."
        )
    if record.objectives.several and settings.is_scheduled and outcome.status == "complete":
        epochs = epoch_results(outcome.curve, record.goal)[:-1]
        if epochs and all(any(map(math.isnan, values)) for values in epochs):
            yield "The scheduler stops no training until it has reported every objective. Report all after each epoch."
    counts_epochs = settings.max_epochs or settings.epoch_budget or settings.is_scheduled
    if counts_epochs and outcome.status == "complete" and not record.epochs:
        yield (
            "The objective reported no epoch, so scheduler, max_epochs and epoch_budget have nothing to act on. "
            "Report the metric after each epoch, and name it with metric= if there are several."
        )
