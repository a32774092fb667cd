"""Finds bounds that limit a search: the best trials lie near the bound, and the value still improves towards it."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from thalweg.experiments.analysis.advice.evidence import Evidence, Model
from thalweg.searchers.space import Space
from thalweg.searchers.space.parameters import Array, Choice, Int, Normal, Range, Scalar

# Distances are fractions of the range, on the scale on which it is searched.
CROWDED = 0.25  # the limit on the best trials' median distance from the bound
REACHED = 0.05  # the limit on the nearest one's distance, if constraints or failures may be the real obstacle
LAST_STRETCH = 0.1
CONFIDENT = 2.0  # standard deviations by which the value must improve over the `LAST_STRETCH` before the bound
LEAST_GAIN = 0.003  # over that stretch, as a fraction of the search's total gain

# Only the name shows whether a bound is a natural limit (a dropout of 0) or arbitrary (a coordinate of 0).
_FRACTIONS = "drop|prob|ratio|frac|share|momentum|smooth|sample|portion|quantile|discount|gamma|beta|gae|^p$| p$"
_AMOUNTS = (
    "decay|^wd|l1|l2|reg|alpha|lambda|penalty|noise|std|sigma|warm|mixup|cutmix|aug|jitter|coef|weight|rate|eps|^min "
)


class Bound(NamedTuple):
    name: str
    value: float
    is_upper: bool


def crowded_bounds(evidence: Evidence) -> Iterator[Bound]:
    space, record = evidence.space, evidence.record
    hemmed_in = bool(record.header["constraints"]) or any(
        point.status == "failed" or point.constraints for point in record.finished
    )
    for axis, (name, _, _) in enumerate(space.axes):
        parameter = space.scalar(axis)
        leaders = [space.encode(point.params) for point in evidence.leaders if name in point.params]
        if not _can_be_widened(parameter) or len(leaders) < max(len(evidence.leaders) / 2, 1):
            continue
        x = np.array(leaders)
        low, high = _ends(parameter)
        for edge, other in ((low, high), (high, low)):
            bound = Bound(space.axes[axis].label, parameter.from_unit(edge), is_upper=edge > other)
            distances = (x[:, axis] - edge) / (other - edge)
            typical = distances.max() if record.objectives.several else np.median(distances)
            if typical > CROWDED or (hemmed_in and distances.min() > REACHED) or _is_natural(parameter, bound):
                continue
            stretch = _last_stretch(space, x, axis, edge, other)
            if any(_improves(model, space, stretch) for model in evidence.models):
                yield bound


def _can_be_widened(parameter: Scalar) -> bool:
    """Excludes two-valued parameters (always at a bound) and normal distributions (the user set no bounds)."""
    if isinstance(parameter, Choice):
        return parameter.numeric and parameter.has_order and parameter.levels > 2
    return isinstance(parameter, Range) and not isinstance(parameter, Normal) and parameter.levels != 2


def _ends(parameter: Scalar) -> tuple[float, float]:
    return parameter.to_unit(parameter.from_unit(0.0)), parameter.to_unit(parameter.from_unit(1.0))


def _words_in(name: str) -> str:
    return re.sub(r"[\W_]+", " ", name.lower())


def is_fraction(name: str) -> bool:
    return re.search(_FRACTIONS, _words_in(name)) is not None


def _is_natural(parameter: Scalar, bound: Bound) -> bool:
    """Whether no valid value lies beyond `bound`: a count of 0 or 1, an amount of 0, or a fraction of 0 or 1."""
    words = _words_in(bound.name)
    by_ratio = isinstance(parameter, Range) and parameter.log
    if bound.is_upper:
        return bound.value == 1 and not by_ratio and is_fraction(bound.name)
    is_count = isinstance(parameter, Int) or (isinstance(parameter, Choice) and isinstance(bound.value, int))
    if is_count:
        return bound.value in (0, 1)
    next_to_nothing = 0 if by_ratio or isinstance(parameter, Choice) else 0.001 * parameter.from_unit(1.0)
    return 0 <= bound.value <= next_to_nothing and re.search(f"{_FRACTIONS}|{_AMOUNTS}", words) is not None


def _last_stretch(space: Space, x: Array, axis: int, edge: float, other: float) -> tuple[Array, Array]:
    """Returns the best trials moved onto the bound, and moved to slightly inside it."""
    parameter = space.scalar(axis)
    inner = edge + LAST_STRETCH * (other - edge)
    if parameter.levels:
        levels = parameter.level_at(np.array([inner, edge]))
        inner = parameter.unit_of(levels[0] if levels[0] != levels[1] else levels[1] + np.sign(other - edge))
    at_edge, inside = x.copy(), x.copy()
    at_edge[:, axis], inside[:, axis] = edge, inner
    return at_edge, inside


def _improves(model: Model, space: Space, stretch: tuple[Array, Array]) -> bool:
    draws = model.process.sample(space.features(np.vstack(stretch)), np.random.default_rng(0), draws=300)
    at_edge, inside = np.split(draws, 2)
    gains = (inside - at_edge).mean(axis=0)
    return bool(gains.mean() > max(CONFIDENT * gains.std(), LEAST_GAIN * model.gain))
