"""Linear terms for a Gaussian process's kernel, derived from the space's categorical parameters."""

import numpy as np

from thalweg.searchers.space import Space
from thalweg.searchers.space.parameters import Array, Choice

# The variances of the linear terms if every axis had one, as fractions of the modelled values' variance.
OWN_EFFECTS, SHARED_EFFECTS = 0.3, 0.5


def choice_trend(space: Space) -> Array | None:
    """The additive effects of the choices, as the Gaussian process's `trend` matrix.

    Each value of an unordered choice has an effect of its own. Choices that offer the same values, such as the
    operation or the width of each layer, also share one: what is good in one place is likely to be good in the next.
    """
    # These give a feature about unit variance. Those of one axis count together.
    levels = space.levels[space.feature_axes]
    one_hot = space.categorical[space.feature_axes] & (levels > 2)
    scaled = np.diag(np.where(one_hot, 2.0, np.where(levels == 2, 4.0, np.sqrt(12.0))))
    columns = [np.sqrt(OWN_EFFECTS) * scaled[:, space.categorical[space.feature_axes]]]
    for axes in _alike_choices(space):
        columns.append(
            np.sqrt(SHARED_EFFECTS) * np.sum([scaled[:, space.feature_axes == axis] for axis in axes], axis=0)
        )
    trend = np.hstack(columns) / np.sqrt(max(space.dim, 1))
    return trend if trend.size else None


def _alike_choices(space: Space) -> list[list[int]]:
    """The groups of two or more axes that choose among the same values. Boolean flags are not grouped."""
    groups: dict[tuple[bool, str], list[int]] = {}
    for number, axis in enumerate(space.axes):
        choice = axis.parameter
        if isinstance(choice, Choice) and all(type(value) in (str, int, float, type(None)) for value in choice.values):
            groups.setdefault((choice.has_order, repr(choice.ranked)), []).append(number)
    return [axes for axes in groups.values() if len(axes) > 1]
