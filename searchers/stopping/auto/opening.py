"""How a search begins: one whole training, a few epochs for each of the next points, and the best of those in full.

The first points are spread over the space blindly, and most are poor. The screening ends with them: a searcher that
went on by early values alone would be drawn to the fastest learners, which are seldom the best.
"""

from __future__ import annotations

import itertools
from collections.abc import Container, Sequence

import numpy as np
from scipy.spatial.distance import cdist, pdist

from thalweg.searchers.base import Searcher
from thalweg.searchers.history import Trial

POINTS, FINALISTS = 9, 2
SHARE = 0.1  # of a training, that a screened point gets
TRIALS_A_POINT = 3  # that the budget must have. With fewer, trials are scarcer than epochs.


def screening_epochs(rungs: Sequence[int], max_epochs: int) -> int:
    return min(rungs, key=lambda rung: abs(rung - SHARE * max_epochs), default=max_epochs)


def points_to_screen(searcher: Searcher, max_epochs: int) -> int:
    """0 if trials or points are scarce, if trainings are too short to cut, or if earlier results show the way."""
    count = max(POINTS, searcher.workers)
    enough = TRIALS_A_POINT * count
    if searcher.budget < enough or max_epochs < 3 or searcher.history.complete.sum() >= POINTS / 2:
        return 0
    if searcher.space.discrete.all() and len(list(itertools.islice(searcher.space.every_point(), enough))) < enough:
        return 0
    return count


def next_finalist(
    searcher: Searcher, screened: Sequence[Trial], paused: Container[int], chosen: Sequence[Trial], planned: int
) -> Trial | None:
    """The screened trial to train in full, if it is time for one. It does not wait for the slowest workers."""
    if len(screened) < planned or sum(trial.status == "pending" for trial in screened) > planned / 3:
        return None
    waiting = [trial for trial in screened if trial.number in paused]
    if len(chosen) >= max(FINALISTS, planned // 4) or not waiting:
        return None
    waiting.sort(key=lambda trial: searcher.history.y[trial.row])
    return _best_that_differs(searcher, waiting, chosen) if chosen else waiting[0]


def _best_that_differs(searcher: Searcher, ranked: Sequence[Trial], chosen: Sequence[Trial]) -> Trial:
    """Of the best third. Two neighbours would show one kind of curve, and leave the searcher in one valley."""
    x, taken = (searcher.space.features(searcher.history.x[[t.row for t in trials]]) for trials in (ranked, chosen))
    far_enough = np.median(pdist(np.vstack([x, taken]))) / 2
    distances = cdist(x[: len(x) // 3 + 1], taken).min(axis=1)
    return ranked[int(np.minimum(distances, far_enough).argmax())]
