"""Thompson sampling under constraints (Eriksson and Poloczek's SCBO)."""

from collections.abc import Sequence

import numpy as np

from thalweg.searchers.models.gaussian_process import GaussianProcess
from thalweg.searchers.space.parameters import Array

# A joint draw costs the cube of this.
MAX_CANDIDATES = 600


def thompson_order(
    objective: GaussianProcess,
    constraints: Sequence[tuple[GaussianProcess, float]],
    features: Array,
    rng: np.random.Generator,
) -> Array:
    """Ranks candidates on one draw of each model: by violation, then by objective."""
    violation = np.zeros(len(features))
    for process, limit in constraints:
        violation += np.maximum(process.sample(features, rng)[:, 0] - limit, 0.0)
    return np.lexsort((objective.sample(features, rng)[:, 0], violation))
