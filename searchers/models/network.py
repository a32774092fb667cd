"""A network with one layer of ReLUs that gives a mean and a log deviation (eml-thesis 3.2)."""

from typing import NamedTuple

import numpy as np

from thalweg.searchers.space.parameters import Array

LEARNING_RATE = 5e-3
WEIGHT_DECAY = 1e-4  # a step, not scaled by the learning rate, as in the author's code
MAX_EPOCHS = 999


class Network(NamedTuple):
    hidden: Array  # (inputs, units)
    hidden_bias: Array
    output: Array  # (units, 2)
    output_bias: Array

    def __call__(self, x: Array) -> Array:
        """mu and ln sigma, in the last axis."""
        return np.maximum(x @ self.hidden + self.hidden_bias, 0.0) @ self.output + self.output_bias


def likelihood_gradient(network: Network, x: Array, y: Array) -> tuple[Network, float]:
    """The gradient of the mean Gaussian negative log likelihood, and the mean sigma."""
    active = np.maximum(x @ network.hidden + network.hidden_bias, 0.0)
    mean, log_sigma = (active @ network.output + network.output_bias).T
    sigma = np.exp(np.clip(log_sigma, -12, 12))
    z = (mean - y) / sigma
    by_output = np.column_stack([z / sigma, 1 - z * z]) / len(x)
    by_hidden = (by_output @ network.output.T) * (active > 0)
    return Network(x.T @ by_hidden, by_hidden.sum(axis=0), active.T @ by_output, by_output.sum(axis=0)), sigma.mean()


def fit_network(x: Array, y: Array, units: int, stop_sigma: float, rng: np.random.Generator) -> Network:
    """Full-batch AdamW from scratch, until the mean sigma on the data is below `stop_sigma` (section 3.2.2).

    It trains on standardised inputs, since the feasible region may be a tiny part of the cube, and then folds that
    scaling into its first layer.
    """
    centre, spread = x.mean(axis=0), np.maximum(x.std(axis=0), 1e-3) * 2
    shapes = [(x.shape[1], units), (units,), (units, 2), (2,)]
    flat = np.zeros(sum(map(np.prod, shapes)), dtype=np.float32)  # one array, so that Adam is a few operations
    pieces = np.split(flat, np.cumsum([np.prod(shape) for shape in shapes])[:-1])
    network = Network(*(piece.reshape(shape) for piece, shape in zip(pieces, shapes, strict=True)))
    for weights in (network.hidden, network.output):
        weights[:] = rng.uniform(-1, 1, weights.shape) * np.sqrt(6 / sum(weights.shape))
    inputs, targets = ((x - centre) / spread).astype(np.float32), y.astype(np.float32)
    first, second = np.zeros_like(flat), np.zeros_like(flat)
    for epoch in range(1, MAX_EPOCHS + 1):
        parts, sigma = likelihood_gradient(network, inputs, targets)
        if sigma < stop_sigma:
            break
        gradient = np.concatenate([part.ravel() for part in parts])
        first += 0.1 * (gradient - first)
        second += 0.001 * (gradient * gradient - second)
        flat *= 1 - WEIGHT_DECAY
        flat -= LEARNING_RATE / (1 - 0.9**epoch) * first / (np.sqrt(second / (1 - 0.999**epoch)) + 1e-7)
    hidden, hidden_bias, output, output_bias = (np.nan_to_num(part.astype(float)) for part in network)
    return Network(hidden / spread[:, None], hidden_bias - (centre / spread) @ hidden, output, output_bias)
