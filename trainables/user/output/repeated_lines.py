"""Tells a new epoch from another rank's line on the same one."""

import re
import time

# As torchrun, PyTorch and mpirun begin a rank's lines.
_RANK_PREFIX = re.compile(r"\s*\[(?:default|rank ?:? ?|1,)(\d{1,6})\]", re.IGNORECASE)
_RANK = re.compile(r"(?<![a-z])(?:global_|local_)?rank[ :=]{0,3}(\d{1,6})\b", re.IGNORECASE)
_COUNTER = re.compile(
    r"(?<![a-z])(epoch|step|iter|iteration|batch|round|fold)['\"]?[ :=#\[]{0,3}(\d{1,12}(?:\.\d{1,20})?)",
    re.IGNORECASE,
)
_BRACKETED_COUNT = re.compile(r"\d{1,12}/\d")  # as in [3][100/391]
TOGETHER_SECONDS = 0.5


class RepeatedLines:
    """Sees each line that has the metric."""

    def __init__(self) -> None:
        self._has_rank_zero = False
        self._place: tuple[object, ...] = ()
        self._line, self._at = "", 0.0
        self._count, self._comes_twice = 0, False

    def is_of_another_rank(self, line: str) -> bool:
        """A bare "rank 8" may be LoRA's, so it counts only in a program that has printed for rank 0."""
        prefix = _RANK_PREFIX.match(line)
        if (found := prefix or _RANK.search(line[:500])) is None:
            return False
        self._has_rank_zero |= not int(found[1])
        return bool(int(found[1]) and (prefix or self._has_rank_zero))

    def is_repeat(self, line: str) -> bool:
        """Whether it names the same epoch and step as the line before, or is one of a program's equal pairs."""
        counters = _COUNTER.findall(line[:500])
        place = (*counters, *_BRACKETED_COUNT.findall(line[:500])) if counters else ()
        is_copy = line == self._line and time.monotonic() < self._at + TOGETHER_SECONDS
        self._count += 1
        self._comes_twice |= is_copy and self._count == 2
        is_repeat = place == self._place if place else is_copy and self._comes_twice
        self._place, self._line, self._at = place, line, time.monotonic()
        return is_repeat
