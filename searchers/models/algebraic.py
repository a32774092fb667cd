"""A best subset of {1, x_i, x_i^2, x_i x_j}, chosen by BIC in the manner of ALAMO (boom-report 3.2.3)."""

import itertools
import math

import numpy as np

from thalweg.searchers.models.quadratic import Quadratic
from thalweg.searchers.space.parameters import Array

EXHAUSTIVE_TERMS = 9


def best_subset(x: Array, y: Array) -> Quadratic:
    """Tries every subset of a small basis. Of a large one, it adds and drops terms from two starts."""
    count, dim = x.shape
    pairs = [(i, i) for i in range(dim)] + list(itertools.combinations(range(dim), 2))
    basis = np.column_stack([x, *(x[:, i] * x[:, j] for i, j in pairs)])
    means = basis.mean(axis=0)
    basis, target = basis - means, y - y.mean()
    most = max(min(count - 2, 2 * count // 3), 1)  # BIC always falls as the fit nears interpolation
    floor = 1e-16 * float(target @ target) + 1e-300

    def solve(terms: list[int]) -> Array:
        columns = basis[:, terms]
        return np.linalg.solve(columns.T @ columns + 1e-12 * np.eye(len(terms)), target @ columns)

    def bic(terms: list[int]) -> float:
        residual = target - basis[:, terms] @ solve(terms)
        return count * math.log(max(float(residual @ residual), floor) / count) + len(terms) * math.log(count)

    def stepwise(terms: list[int]) -> list[int]:
        while len(terms) < most:
            span = np.linalg.qr(basis[:, terms])[0]
            fresh = basis - span @ (span.T @ basis)
            gains = (target @ fresh) ** 2 / ((fresh**2).sum(axis=0) + 1e-9)
            if bic(grown := [*terms, int(gains.argmax())]) >= bic(terms):
                break
            terms = grown
        while terms:
            columns = basis[:, terms]
            losses = solve(terms) ** 2 / np.linalg.inv(columns.T @ columns + 1e-9 * np.eye(len(terms))).diagonal()
            if bic(pruned := np.delete(terms, losses.argmin()).tolist()) > bic(terms):
                break
            terms = pruned
        return terms

    if (size := basis.shape[1]) <= EXHAUSTIVE_TERMS:
        subsets = [list(s) for k in range(min(size, most) + 1) for s in itertools.combinations(range(size), k)]
    else:
        subsets = [stepwise([]), stepwise(list(range(min(2 * dim, most))))]
    terms = min(subsets, key=bic)
    coefficients = np.zeros(size)
    coefficients[terms] = solve(terms)
    upper = np.zeros((dim, dim))
    upper[tuple(np.transpose(pairs))] = coefficients[dim:]
    return Quadratic(float(y.mean() - means @ coefficients), coefficients[:dim], upper + upper.T)
