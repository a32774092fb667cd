"""The first points of a search that has related runs: those runs' winners."""

import numpy as np

from thalweg.searchers.models.related import RelatedModels
from thalweg.searchers.space.constraints.region import Region
from thalweg.searchers.space.parameters import Array

MOST_WINNERS = 5
TIE_BREAK = 0.05  # the weight of a point's mean score, for runs whose best is covered already


def winners_by_promise(related: RelatedModels, region: Region, asked: Array, rng: np.random.Generator) -> Array:
    """Best first, by how far each lowers the best score so far, over all runs (Wistuba et al., 2015)."""
    space, winners = region.space, region.admit(related.winners, rng)
    covered = related(space.features(asked)).min(axis=0) if len(asked) else np.inf
    scores = related(space.features(winners))
    return winners[np.argsort((np.minimum(scores, covered) + TIE_BREAK * scores).mean(axis=1), kind="stable")]
