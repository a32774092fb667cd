"""A perceptron with one layer of ReLUs, trained by Adam on the log-cosh loss (boom-report 3.2.2)."""

from typing import NamedTuple

import numpy as np

from thalweg.searchers.space.parameters import Array

# The report gives none of these.
UNITS, EPOCHS, LEARNING_RATE = 32, 200, 0.03


class Perceptron(NamedTuple):
    hidden: Array  # (inputs, units)
    hidden_bias: Array
    output: Array  # (units,)
    output_bias: Array  # (1,)

    def __call__(self, x: Array) -> Array:
        return np.maximum(x @ self.hidden + self.hidden_bias, 0.0) @ self.output + self.output_bias[0]

    def gradient(self, x: Array) -> Array:
        """By the inputs, at one point."""
        return self.hidden @ (self.output * (x @ self.hidden + self.hidden_bias > 0))


def log_cosh_gradient(model: Perceptron, x: Array, y: Array) -> Perceptron:
    """The gradient of the mean of ln cosh(model(x) - y). Each residual's influence is bounded by 1."""
    active = np.maximum(x @ model.hidden + model.hidden_bias, 0.0)
    pull = np.tanh(active @ model.output + model.output_bias - y) / len(x)
    by_hidden = pull[:, None] * model.output * (active > 0)
    return Perceptron(x.T @ by_hidden, by_hidden.sum(axis=0), pull @ active, pull.sum(keepdims=True))


def fit_perceptron(x: Array, y: Array, rng: np.random.Generator) -> Perceptron:
    """Full-batch training from scratch, for inputs and values of about unit size."""
    dim = x.shape[1]
    scales = np.repeat([dim**-0.5, 0.5, UNITS**-0.5, 0.0], [dim * UNITS, UNITS, UNITS, 1])
    flat = scales * rng.standard_normal(len(scales))  # one array, so that Adam is a few operations
    hidden, *rest = np.split(flat, np.cumsum([dim * UNITS, UNITS, UNITS]))
    model = Perceptron(hidden.reshape(dim, UNITS), *rest)
    first, second = np.zeros_like(flat), np.zeros_like(flat)
    for epoch in range(1, EPOCHS + 1):
        gradient = np.concatenate([part.ravel() for part in log_cosh_gradient(model, x, y)])
        first += 0.1 * (gradient - first)
        second += 0.001 * (gradient * gradient - second)
        flat -= LEARNING_RATE / (1 - 0.9**epoch) * first / (np.sqrt(second / (1 - 0.999**epoch)) + 1e-8)
    return model
