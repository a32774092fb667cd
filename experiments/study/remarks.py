"""What a study tells the user about its trials."""

import math
import re
from collections.abc import Iterator

from thalweg.experiments.runs.checkpoints import Checkpoints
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
    if (repeated := record.repeated_epochs) >= (settings.longest_training or math.inf):
        yield (
            f"Paused trainings have repeated {repeated} of the {record.epochs} epochs so far, since they start again "
            "without a checkpoint. To spare those, use tw.epochs_done() and tw.saving()."
        )
    counts_epochs = settings.max_epochs or settings.epoch_budget or settings.is_scheduled
    if counts_epochs and outcome.status == "complete" and not record.epochs:
        yield (
            "The objective reported no epoch, so scheduler, max_epochs and epoch_budget have nothing to act on. "
            "Report the metric after each epoch, and name it with metric= if there are several."
        )
    if outcome.status == "complete" and record.longest_training:
        yield from _on_shorter_trainings(record, settings)


def _on_shorter_trainings(record: Record, settings: Settings) -> Iterator[str]:
    """With max_epochs, they were left out before the run began."""
    shortest = min((row["epochs"] for row in record.earlier if "epochs" in row), default=math.inf)
    if not settings.max_epochs and shortest < record.longest_training:
        yield (
            f"Results of warm_start come from trainings of {shortest} epochs, and one of this search has "
            f"{record.longest_training}. They count as they are. To leave them out, give max_epochs=."
        )


def on_missing_files(record: Record) -> Iterator[str]:
    """A revision or a voided result can make a winner of a trial whose files were deleted when it was beaten."""
    if record.folder is None or not record.former_winners:
        return
    checkpoints = Checkpoints(record.folder)
    if not any(map(checkpoints.has_files_of, record.former_winners)):
        return
    winners = [record.best] if record.best else record.front
    earlier = [point.number for point in winners if point.number < record.started_over_at]
    if lost := [trial for trial in earlier if not checkpoints.has_files_of(trial)]:
        yield (
            f"Trial {lost[0]} {'wins' if record.best else 'is on the front'} now, but its files were deleted when "
            f"another trial beat it. To get them back, run thalweg steer DIR retry {lost[0]} and resume. "
            "Those of the earlier winner are kept if it no longer counts."
        )
