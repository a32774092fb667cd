"""The stopping contract. A scheduler stands between a study and its searcher, and sees every epoch."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from thalweg.errors import InputError
from thalweg.searchers.base import Searcher
from thalweg.searchers.history import Trial
from thalweg.verdict import Verdict


@dataclass(frozen=True)
class Suggestion:
    """What to train next.

    Attributes:
        trial: The searcher's newest trial, or a paused one, which then goes on from its checkpoint.
        start_from: The number of the paused trial whose checkpoint a new one takes over.
        ask_at: The first epoch to judge. One without a finite value is judged in any case.

    Example:
        ```python
        return tw.Suggestion(self.searcher.ask(), ask_at=2)
        ```
    """

    trial: Trial
    start_from: int | None = None
    ask_at: int | None = None

    @property
    def params(self) -> dict[str, Any]:
        return self.trial.params


class Scheduler:
    """Lets every trial run to its end. A subclass overrides `judge`, and may override `suggest` and `learn`.

    A *curve* holds a trial's reported values, one an epoch, signed so that lower is better. It may hold NaN.

    A resumed study rebuilds a scheduler: it fills `suggestions`, and calls `learn` for each trial that ended or paused,
    in that order. Whatever else has to be remembered goes in `searcher.state` during `suggest`, which is journalled. A
    study never makes two calls at once, and never calls the searcher during one.

    Args:
        searcher: The searcher that proposes new points.
        max_epochs: How many epochs a whole training has.

    Example:
        ```python
        import thalweg as tw

        class StopsIfWorse(tw.Scheduler):
            def judge(self, trial, curve):
                return tw.Verdict.STOP if curve[-1] > curve[0] else tw.Verdict.CONTINUE
        ```
    """

    # Whether it cannot work without being told how many epochs a whole training has.
    needs_max_epochs: ClassVar[bool] = False
    # Whether it can rank trainings by several objectives. Each item of a curve is then a tuple.
    handles_several: ClassVar[bool] = False

    def __init__(self, searcher: Searcher, *, max_epochs: int | None = None) -> None:
        self.searcher, self.max_epochs = searcher, max_epochs
        self.suggestions: dict[int, Suggestion] = {}  # the latest for each trial, by its number
        self.paused: set[int] = set()  # the numbers of the trials that can go on
        self.running: set[int] = set()
        self.epochs_parameter: str | None = None  # if trainings differ in length. `max_epochs` is then the longest.

    def epochs_of(self, trial: Trial) -> int | None:
        """The length of this trial's whole training."""
        return self.max_epochs if self.epochs_parameter is None else int(trial.params[self.epochs_parameter])

    def suggest(self) -> Suggestion | None:
        """None if there is nothing to train now. It is asked again after each result of a trial that still runs."""
        trial = self.searcher.ask()
        return None if trial is None else Suggestion(trial)

    def judge(self, trial: Trial, curve: Sequence[Any]) -> Verdict:
        """Whether a running trial gets another epoch. It is not asked at `max_epochs`.

        Args:
            trial: The running trial.
            curve: Its values so far, one an epoch, signed so that lower is better.
        """
        return Verdict.CONTINUE

    def learn(self, trial: Trial, curve: Sequence[Any]) -> None:
        """Takes in a trial that has ended or paused, just after the searcher was told its result.

        Args:
            trial: The trial, with its result.
            curve: Its values so far, one an epoch, signed so that lower is better.
        """

    def explain(self, trial: Trial, curve: Sequence[Any]) -> str:
        """A sentence on why `judge` has just ended this trial, which the journal keeps and the page shows.

        Args:
            trial: The trial that was judged.
            curve: Its values so far, one an epoch, signed so that lower is better.
        """
        return ""

    def worth_continuing(self) -> set[int]:
        """The paused trials whose checkpoints should be kept. One that has lost its own trains from its start."""
        return set(self.paused)

    # What follows is for those who drive a scheduler.

    def next_suggestion(self) -> Suggestion | None:
        if (suggestion := self.suggest()) is not None:
            self._check(suggestion)
            self.remember(suggestion)
        return suggestion

    def _check(self, suggestion: Suggestion) -> None:
        name = type(self).__name__
        if not isinstance(suggestion, Suggestion):
            raise InputError(f"{name}.suggest gave {suggestion!r:.80}. Return a thalweg.Suggestion, or None.")
        if not isinstance(suggestion.trial, Trial) or isinstance(suggestion.start_from, Trial):
            raise InputError(f"{name} must suggest a Trial, such as searcher.trials[k], and start_from is a number.")
        number = suggestion.trial.number
        is_new = number == len(self.searcher.trials) - 1 and number not in self.suggestions
        if not (is_new or number in self.paused):
            raise InputError(f"{name} suggested trial {number}, which is neither the searcher's next nor paused.")
        if suggestion.start_from is not None and suggestion.start_from not in self.paused:
            raise InputError(f"{name} wants the checkpoint of trial {suggestion.start_from}, which is not paused.")

    def remember(self, suggestion: Suggestion) -> None:
        self.suggestions[suggestion.trial.number] = suggestion
        self.running.add(suggestion.trial.number)
        self.paused -= {suggestion.trial.number, suggestion.start_from}

    def verdict_on(self, trial: Trial, curve: Sequence[Any]) -> Verdict:
        suggestion, last = self.suggestions.get(trial.number), curve[-1]
        is_early = suggestion is not None and len(curve) < (suggestion.ask_at or 0)
        if is_early and all(map(math.isfinite, last if isinstance(last, tuple) else [last])):
            return Verdict.CONTINUE
        if not isinstance(verdict := self.judge(trial, curve), Verdict):
            raise InputError(f"{type(self).__name__}.judge gave {verdict!r:.80}. Return a thalweg.Verdict.")
        return verdict

    def record(self, trial: Trial, curve: Sequence[Any], can_go_on: bool = False) -> None:
        self.running.discard(trial.number)
        if can_go_on:
            self.paused.add(trial.number)
        self.learn(trial, curve)


def plan_in_notes(notes: Mapping[str, Any]) -> tuple[int | None, int | None]:
    """A suggestion's `start_from` and `ask_at`, from the notes in which the second release kept them."""
    return notes.get("again"), 1 if "screened" in notes else None


def or_worst(value: float) -> float:
    """A diverged epoch ranks behind every other."""
    return value if math.isfinite(value) else math.inf
