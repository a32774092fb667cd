"""A multilayer perceptron in NumPy. At these sizes it trains many times faster than one in PyTorch."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from thalweg.trainables.problems.benchmark.small_data import Matrix, Split


@dataclass(frozen=True)
class Recipe:
    """How to build and train a network."""

    optimiser: Literal["sgd", "adam"]
    schedule: Literal["constant", "cosine", "linear", "steps"]
    rate: float
    width: int
    layers: int
    batch: int
    forgetting: float = 0.1  # 1 - momentum
    square_forgetting: float = 0.001  # Adam's 1 - beta2
    decay: float = 0.0
    dropout: float = 0.0
    input_noise: float = 0.0
    init: float = 1.0  # times He's scale
    warm_up: float = 0.0  # the share of the training over which the rate rises
    activation: Literal["relu", "tanh"] = "relu"

    def rate_at(self, progress: float) -> float:
        shares = {
            "constant": 1.0,
            "cosine": (1 + math.cos(math.pi * progress)) / 2,
            "linear": 1 - progress,
            "steps": 0.1 ** ((progress > 0.6) + (progress > 0.85)),
        }
        rise = min(progress / self.warm_up, 1.0) ** 2 if self.warm_up else 1.0
        return self.rate * shares[self.schedule] * rise


class Network:
    """All weights are views of one vector, and so are their gradients, so an optimiser's step is a few operations."""

    def __init__(self, data: Split, recipe: Recipe, rng: np.random.Generator) -> None:
        self.recipe, self.has_classes, self.rng = recipe, data.has_classes, rng
        sizes = [data.x.shape[1], *[recipe.width] * recipe.layers, data.y.shape[1]]
        self._shapes = list(itertools.pairwise(sizes))
        self.weights = np.zeros(sum((inputs + 1) * outputs for inputs, outputs in self._shapes), np.float32)
        self._gradient = np.zeros_like(self.weights)
        self._layers, self._slopes = self._views(self.weights), self._views(self._gradient)
        for matrix, _ in self._layers:
            matrix[:] = recipe.init * math.sqrt(2 / len(matrix)) * rng.standard_normal(matrix.shape)

    def _views(self, vector: Matrix) -> list[tuple[Matrix, Matrix]]:
        ends = np.cumsum([(inputs + 1) * outputs for inputs, outputs in self._shapes])
        parts = zip(np.split(vector, ends[:-1]), self._shapes, strict=True)
        blocks = [part.reshape(-1, outputs) for part, (_, outputs) in parts]
        return [(block[:-1], block[-1]) for block in blocks]

    def _activations(self, x: Matrix, mask: Matrix | None = None) -> list[Matrix]:
        """The input of each layer, and then the output. `mask` drops units of the last hidden layer."""
        activations = [x]
        for matrix, bias in self._layers[:-1]:
            hidden = activations[-1] @ matrix
            hidden += bias
            activations.append(np.maximum(hidden, 0) if self.recipe.activation == "relu" else np.tanh(hidden))
        matrix, bias = self._layers[-1]
        last = activations[-1] if mask is None else activations[-1] * mask
        return [*activations, last @ matrix + bias]

    def gradient(self, x: Matrix, y: Matrix, mask: Matrix | None = None) -> Matrix:
        """Of the mean cross-entropy, or of half the mean squared error. The next call overwrites it."""
        *inputs, output = self._activations(x, mask)
        if self.has_classes:
            output = np.exp(output - output.max(axis=1, keepdims=True))
            output /= output.sum(axis=1, keepdims=True)
        error = (output - y) / len(x)
        for depth in reversed(range(len(inputs))):
            below = inputs[depth]
            by_matrix, by_bias = self._slopes[depth]
            np.dot((below if mask is None else below * mask).T, error, out=by_matrix)
            np.add.reduce(error, axis=0, out=by_bias)
            if depth:
                error = error @ self._layers[depth][0].T
                error *= below > 0 if self.recipe.activation == "relu" else 1 - below * below
            if mask is not None:
                error *= mask
                mask = None
        return self._gradient

    def loss(self, x: Matrix, y: Matrix) -> float:
        output = self._activations(x)[-1]
        if not self.has_classes:
            return float(np.mean((output - y) ** 2))
        output = np.ascontiguousarray(output.T)  # reductions over long rows are much faster
        output -= output.max(axis=0)
        return float(np.log(np.exp(output).sum(axis=0)).mean() - np.vdot(output, y.T) / len(y))

    def error_rate(self, x: Matrix, y: Matrix) -> float:
        return float(np.mean(self._activations(x)[-1].argmax(axis=1) != y.argmax(axis=1)))


class Optimiser:
    """SGD with momentum and an L2 penalty, or Adam with decoupled decay."""

    def __init__(self, weights: Matrix, recipe: Recipe) -> None:
        self.weights, self.recipe, self.steps = weights, recipe, 0
        self._mean, self._square = np.zeros_like(weights), np.zeros_like(weights)

    def step(self, gradient: Matrix, rate: float) -> None:
        recipe = self.recipe
        self.steps += 1
        gradient += 1e-15  # the moments of dead units would sink to subnormal numbers, which are slow
        self._mean *= 1 - recipe.forgetting
        self._mean += gradient
        if recipe.optimiser == "sgd":
            self._mean += recipe.decay * self.weights
            self.weights -= rate * self._mean
            return
        self._square *= 1 - recipe.square_forgetting
        self._square += gradient * gradient
        mean_share = recipe.forgetting / (1 - (1 - recipe.forgetting) ** self.steps)
        square_share = recipe.square_forgetting / (1 - (1 - recipe.square_forgetting) ** self.steps)
        self.weights *= 1 - rate * recipe.decay
        self.weights -= rate * mean_share * self._mean / (np.sqrt(square_share * self._square) + 1e-8)


def train(data: Split, recipe: Recipe, epochs: int, rng: np.random.Generator) -> Iterator[Network]:
    """The network after each epoch. One that diverges overflows, so call it under `np.errstate`."""
    network = Network(data, recipe, rng)
    optimiser = Optimiser(network.weights, recipe)
    rows = len(data.x)
    batches = [slice(start, start + recipe.batch) for start in range(0, rows - recipe.batch + 1, recipe.batch)]
    # Drawn once, and dealt to other rows in each epoch: drawing would take as long as training.
    kept = (rng.random((rows, recipe.width)) >= recipe.dropout).astype(np.float32)
    kept /= np.float32(1 - recipe.dropout)
    noise = recipe.input_noise * rng.standard_normal(data.x.shape, np.float32)
    for epoch in range(epochs):
        order = rng.permutation(rows)
        x, y = data.x[order] + noise, data.y[order]
        for number, batch in enumerate(batches):
            gradient = network.gradient(x[batch], y[batch], kept[batch] if recipe.dropout else None)
            optimiser.step(gradient, recipe.rate_at((epoch + (number + 0.5) / len(batches)) / epochs))
        yield network
