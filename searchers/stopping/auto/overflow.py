"""Tells a training that has diverged from one that has no value for an epoch or two."""

import itertools
import math
from collections.abc import Sequence


class Overflow:
    """Learns from ended curves how long a run of NaN or infinity can be and still come to an end."""

    def __init__(self) -> None:
        self._longest_gap: int | None = None  # None until some curve has had a finite value

    def learn(self, curve: Sequence[float]) -> None:
        epochs = [0, *(epoch for epoch, value in enumerate(curve, start=1) if math.isfinite(value))]
        for before, after in itertools.pairwise(epochs):
            self._longest_gap = max(self._longest_gap or 0, after - before - 1)

    def is_fatal(self, curve: Sequence[float]) -> bool:
        """Whether the curve ends in a gap that is two epochs longer than any from which one has come back."""
        if self._longest_gap is None:
            return False
        fatal = self._longest_gap + 2
        return len(curve) >= fatal and not any(map(math.isfinite, curve[-fatal:]))
