"""The directions of a search's objectives, and how far along each the user's interest goes."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from thalweg.errors import InputError, unknown
from thalweg.searchers.space.parameters import Array
from thalweg.values import as_list, as_number

MOST_OBJECTIVES = 4


@dataclass(frozen=True)
class Objectives:
    """One objective, or from two to four."""

    modes: tuple[str, ...]
    worst: tuple[float | None, ...]  # the worst value of each that is still of interest, if the user gave one

    @classmethod
    def of(cls, mode: Any, worst: Any = None) -> Objectives:
        modes = [mode] if isinstance(mode, str) else as_list(mode)
        if modes is not None and len(modes) > MOST_OBJECTIVES:
            raise InputError(
                f"A search takes up to {MOST_OBJECTIVES} objectives, and this has {len(modes)} modes or directions. "
                "Turn some of them into constraints."
            )
        if modes is None or not modes:
            raise InputError(f"mode must be 'min' or 'max', or a list of up to {MOST_OBJECTIVES}, not {mode!r:.80}.")
        for one in modes:
            if one not in ("min", "max"):
                raise InputError(f"mode must be 'min' or 'max'. {unknown('mode', one, ('min', 'max'))}")
        if worst is None:
            return cls(tuple(modes), (None,) * len(modes))
        if len(modes) == 1:
            raise InputError("worst= marks a part of a front, so it needs several objectives. Drop it.")
        given = as_list(worst) or []
        limits = [as_number(limit) for limit in given]
        unreadable = [one for one, limit in zip(given, limits, strict=True) if one is not None and limit is None]
        if len(given) != len(modes) or unreadable:
            raise InputError(
                f"worst must list a number or None for each of {len(modes)} objectives, not {worst!r:.80}."
            )
        return cls(tuple(modes), tuple(x if x is not None and math.isfinite(x) else None for x in limits))

    def __len__(self) -> int:
        return len(self.modes)

    @property
    def several(self) -> bool:
        return len(self.modes) > 1

    @property
    def signs(self) -> Array:
        """By which values are multiplied so that lower is better."""
        return np.array([1.0 if mode == "min" else -1.0 for mode in self.modes])

    @property
    def signed_worst(self) -> Array:
        """Infinite where the user set no limit."""
        limits = np.array(self.worst, dtype=float)
        return np.where(np.isnan(limits), np.inf, self.signs * limits)


def paired(metric: Any, mode: Any) -> tuple[Any, Any]:
    """`metric` and `mode` as single values for one objective, and as lists for several. One mode serves them all."""
    modes = list(Objectives.of(mode).modes)
    names = [metric] if metric is None or isinstance(metric, str) else as_list(metric)
    if isinstance(metric, (int, float)):  # a config file's name of digits
        names = [metric := str(metric)]
    if not names or not (metric is None or all(isinstance(name, str) for name in names)):
        raise InputError(f"metric must be a name or a list of names, not {metric!r:.80}.")
    if len(set(names)) < len(names):
        raise InputError(f"metric names an objective twice: {names}. Name each once.")
    if isinstance(mode, str):
        modes = list(Objectives.of(modes * len(names)).modes)
    if metric is not None and len(names) != len(modes):
        raise InputError(f"There are {len(names)} metrics and {len(modes)} modes. Give a mode for each metric.")
    if len(modes) == 1:
        return names[0], modes[0]
    return None if metric is None else names, modes
