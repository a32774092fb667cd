"""Finds parameters that had no effect. The trials must rule out even a small effect, not merely fail to show one."""

import re
from collections.abc import Iterator

import numpy as np
from scipy.special import chdtrc

from thalweg.experiments.analysis.advice.evidence import MIN_TRIALS, Evidence, Model
from thalweg.searchers.models.gaussian_process import GaussianProcess
from thalweg.searchers.space import Space
from thalweg.searchers.space.parameters import Array

SMALL = 0.06  # an effect's std over the parameter's range, as a fraction of the search's total gain
LARGEST_GAIN = 3.0  # caps that gain, in stds of the values, so that one lucky trial cannot make every effect look small
NO_WORSE = 2.5  # the log likelihood that a model may lose by dropping the parameter
USUAL_AXES = 5
MOST_CHOICES = 12


def idle_axes(evidence: Evidence) -> Iterator[int]:
    space = evidence.space
    models = evidence.models + _constraint_models(evidence)
    needed = _needed_by_the_space(evidence)
    for axis, (name, _, _) in enumerate(space.axes):
        active = np.array([name in point.params for point in evidence.points])
        if (
            name in needed
            or active.sum() < MIN_TRIALS
            or (space.categorical[axis] and space.levels[axis] > MOST_CHOICES)
        ):
            continue
        shapes = _shapes(space, axis, evidence.x[:, axis]) * active[:, None]
        if all(_ignores(model, axis, shapes) for model in models) and not _ends_trials(evidence, axis):
            yield axis


def _constraint_models(evidence: Evidence) -> list[Model]:
    columns = zip(*(point.constraints for point in evidence.points), strict=False)
    return [Model.of(evidence.space, evidence.x, np.array(column)) for column in columns]


def _needed_by_the_space(evidence: Evidence) -> set[str]:
    """The parameters that a condition or a known constraint names."""
    parameters, constraints = evidence.space.parameters, " ".join(evidence.record.header["constraints"])
    parents = {parent for parameter in parameters.values() for parent in parameter.when or ()}
    return parents | {name for name in parameters if re.search(rf"(?<!\w){re.escape(name)}(?!\w)", constraints)}


def _shapes(space: Space, axis: int, u: Array) -> Array:
    """Basis functions for the axis's effect (quadratic or one-hot), orthonormal over its range and with mean 0."""
    parameter, levels = space.scalar(axis), int(space.levels[axis])

    def terms(at: Array) -> Array:
        if space.categorical[axis]:
            return np.eye(levels)[parameter.level_at(at).astype(int), 1:]
        return np.column_stack([at, at**2][: 1 if levels == 2 else 2])

    everywhere = np.linspace(0, 1, 240, endpoint=False) + 1 / 480
    reference = terms(parameter.unit_of(parameter.level_at(everywhere)) if levels else everywhere)
    covariance = np.atleast_2d(np.cov(reference.T, bias=True))
    return np.asarray((terms(u) - reference.mean(axis=0)) @ np.linalg.inv(np.linalg.cholesky(covariance)).T)


def _ignores(model: Model, axis: int, shapes: Array) -> bool:
    if not np.ptp(model.process.y):
        return True
    reduced = model.without(axis)
    if reduced.log_likelihood() < model.process.log_likelihood() - NO_WORSE:
        return False
    dilution = min(np.sqrt(USUAL_AXES / len(reduced.lengths)), 1.0)  # among many parameters, each one's part is small
    return bool(_largest_effect(reduced, shapes) < SMALL * dilution * min(model.gain, LARGEST_GAIN))


def _largest_effect(process: GaussianProcess, shapes: Array) -> float:
    """An upper confidence bound on the std of an effect added to `process`, by generalised least squares."""
    columns = np.column_stack([process.y, shapes])
    # The misfit is a quadratic form, so the polarisation identity gives its inner products.
    sums, differences = (
        process.misfits((columns[:, :, None] + sign * columns[:, None, :]).reshape(len(columns), -1))
        for sign in (1, -1)
    )
    products = (sums - differences).reshape(columns.shape[1], -1) / 4
    covariance = np.linalg.inv(products[1:, 1:] + 1e-6 * np.eye(shapes.shape[1]))
    sizes = covariance @ products[1:, 0]
    return float(np.linalg.norm(sizes) + 2 * np.sqrt(np.linalg.eigvalsh(covariance)[-1]))


def _ends_trials(evidence: Evidence, axis: int) -> bool:
    """Whether trials failed or were stopped more often at some values of the axis, by a score test."""
    space = evidence.space
    inside = [point for point in evidence.record.finished if not point.outside]
    points = [point for point in inside[:2000] if space.axes[axis].name in point.params]
    ended = np.array([point.status != "complete" for point in points], dtype=float)
    if not np.ptp(ended):
        return False
    shapes = _shapes(space, axis, np.array([space.encode(point.params)[axis] for point in points]))
    shapes -= shapes.mean(axis=0)
    explained = shapes @ np.linalg.lstsq(shapes, ended)[0]
    return bool(chdtrc(shapes.shape[1], explained @ explained / ended.var()) < 0.1)
