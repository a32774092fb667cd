"""Data sets so small that a model trains on them in a few hundredths of a second. None is downloaded."""

import functools
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

type Matrix = NDArray[np.float32]


@dataclass(frozen=True)
class Split:
    """Rows to train on and rows to validate on. Targets are one-hot classes, or one standardised number."""

    x: Matrix
    y: Matrix
    x_valid: Matrix
    y_valid: Matrix

    @property
    def has_classes(self) -> bool:
        return bool(self.y.shape[1] > 1)


def _split(x: NDArray[np.float64], y: NDArray[np.generic], train: int, valid: int) -> Split:
    order = np.random.default_rng(0).permutation(len(x))[: train + valid]
    inputs = (x - x.mean(axis=0)) / np.maximum(x.std(axis=0), 0.5 * np.median(x.std(axis=0)))
    if y.dtype.kind == "f":
        numbers = y.astype(float)
        targets = ((numbers - numbers.mean()) / numbers.std())[:, None]
    else:
        targets = np.eye(len(np.unique(y)))[y.astype(int)]
    rows, wanted = inputs[order].astype(np.float32), targets[order].astype(np.float32)
    return Split(rows[:train], wanted[:train], rows[train:], wanted[train:])


@functools.cache
def digits(valid: int = 500) -> Split:
    """The UCI handwritten digits that scikit-learn bundles, 8 by 8 pixels."""
    from sklearn.datasets import load_digits

    x, y = load_digits(return_X_y=True)
    return _split(x, y, train=384, valid=valid)


@functools.cache
def mislabelled_digits() -> Split:
    """Two in five training labels are drawn at random, so a model that learns fast ends up learning them."""
    clean, rng = digits(), np.random.default_rng(1)
    drawn = np.eye(10, dtype=np.float32)[rng.integers(10, size=len(clean.y))]
    return replace(clean, y=np.where(rng.random((len(clean.y), 1)) < 0.4, drawn, clean.y))


@functools.cache
def breast_cancer() -> Split:
    """The Wisconsin diagnostic data that scikit-learn bundles."""
    from sklearn.datasets import load_breast_cancer

    x, y = load_breast_cancer(return_X_y=True)
    return _split(x, y, train=269, valid=300)


@functools.cache
def friedman() -> Split:
    """Friedman's first regression problem: five inputs that matter, and five that do not."""
    from sklearn.datasets import make_friedman1

    x, y = make_friedman1(884, noise=0.5, random_state=0)
    return _split(x, y, train=384, valid=500)


@functools.cache
def spirals() -> Split:
    """Three interleaved arms. A network does no better than a guess for many steps before it tells them apart."""
    rng = np.random.default_rng(2)
    arm, radius = rng.integers(3, size=884), rng.uniform(0.1, 1, 884)
    angle = 2 * np.pi * (arm / 3 + 1.1 * radius) + 0.35 * rng.standard_normal(884)
    return _split(np.column_stack([radius * np.cos(angle), radius * np.sin(angle)]), arm, train=384, valid=500)
