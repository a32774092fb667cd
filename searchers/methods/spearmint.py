"""GP-EI-MCMC (Snoek et al., 2012): expected improvement averaged over slice-sampled hyperparameters."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypedDict, cast

import numpy as np
from scipy.special import logsumexp, softmax

from thalweg.errors import InputError
from thalweg.searchers.bayesian import BayesSearcher
from thalweg.searchers.models.gaussian_process import GaussianProcess
from thalweg.searchers.solvers.acquisition import log_expected_improvement
from thalweg.searchers.solvers.maximise import maximise
from thalweg.searchers.space.parameters import Array


def slice_step(log_density: Callable[[Array], float], x: Array, direction: Array, rng: np.random.Generator) -> Array:
    """One update of the slice sampler (Neal, 2003) along `direction`, with stepping out."""
    level = log_density(x) - rng.exponential()
    left = -rng.random()
    right = left + 1.0
    while left > -20 and log_density(x + left * direction) > level:
        left -= 1.0
    while right < 20 and log_density(x + right * direction) > level:
        right += 1.0
    for _ in range(50):
        t = rng.uniform(left, right)
        if log_density(x + t * direction) > level:
            return x + t * direction
        left, right = (t, right) if t < 0 else (left, t)
    return x


class IntegratedImprovement:
    """The log of the mean EI over `worlds`. Each is a posterior, its fantasised outputs and their incumbents."""

    def __init__(self, worlds: Sequence[tuple[GaussianProcess, Array, Array]]) -> None:
        self._worlds = worlds

    def _parts(self, x: Array) -> Array:
        """Indexed by (value, by mean, by deviation), point, world and fantasy."""
        parts = [
            log_expected_improvement(best)(process.means_given(x, outputs), process.predict(x)[1][:, None])
            for process, outputs, best in self._worlds
        ]
        return np.moveaxis(np.array(parts), 0, 2)

    def __call__(self, x: Array) -> Array:
        values = self._parts(x)[0]
        return logsumexp(values, axis=(1, 2)) - math.log(values[0].size)

    def with_gradient(self, x: Array) -> tuple[Array, Array]:
        values, by_mean, by_deviation = self._parts(x)
        weights, gradient = softmax(values, axis=(1, 2)), np.zeros_like(x)
        for i in range(len(x)):
            for k, (process, outputs, _) in enumerate(self._worlds):
                # The mean is linear in the outputs, so one blend of the fantasies has their summed slope.
                shares = weights[i, k] * by_mean[i, k] - 1e-300
                blend = process.given(outputs @ (shares / shares.sum()), process.mean)
                _, _, mean_slope, deviation_slope = blend.predict_with_gradients(x[i : i + 1])
                gradient[i] += shares.sum() * mean_slope[0] + weights[i, k] @ by_deviation[i, k] * deviation_slope[0]
        return logsumexp(values, axis=(1, 2)) - math.log(values[0].size), gradient


class ChainState(TypedDict, total=False):
    """The state of the slice sampler. It is empty until the burn-in has been run."""

    chain: list[float]  # the logs of the lengths, the signal and the noise, and then the mean


class Spearmint(BayesSearcher):
    """Maximises expected improvement, averaged over what the hyperparameters and the pending results may be.

    Each step draws `samples` of the first and `fantasies` of the second. The sampler begins with `burn_in` sweeps.
    """

    def __init__(
        self, space: Any, *, samples: int = 10, burn_in: int = 100, fantasies: int = 20, **common: Any
    ) -> None:
        super().__init__(space, **common)
        if samples < 1 or fantasies < 1 or burn_in < 0:
            raise InputError("spearmint needs samples >= 1, fantasies >= 1 and burn_in >= 0.")
        self._samples, self._burn_in, self._fantasies = samples, burn_in, fantasies

    @property
    def _memory(self) -> ChainState:
        return cast(ChainState, self.state)

    def _propose(self) -> Array:
        if (rows := self._rows()) is None:
            return self._far_point()
        processes = self._sample_processes(self._features(rows), *self._standardised(rows))
        terms = self._feasibility(rows)
        if self._incumbent(processes[0], rows) is not None:
            terms.append(IntegratedImprovement([self._world(process, rows) for process in processes]))
        leaders = self.history.x[rows[:5]]
        return self._first_new(maximise(terms, self.region, leaders, processes[-1].lengths, self.rng))

    def _sample_processes(self, x: Array, y: Array, known: Array) -> list[GaussianProcess]:
        """The chain holds theta and then the mean."""
        dim, rng = self.space.dim, self.rng

        def process(chain: Array) -> GaussianProcess:
            return GaussianProcess(x, y, chain[:-1], self.space.feature_axes, known, chain[-1])

        def log_posterior(chain: Array) -> float:
            lengths, (signal, noise, mean) = chain[:dim], chain[dim:]
            inside = lengths.min() > -7 and lengths.max() <= math.log(2) and -16 < noise < 2 and abs(signal) < 10
            if not (inside and y.min() - 1e-9 <= mean <= y.max() + 1e-9):
                return -math.inf
            # Uniform lengths and the horseshoe on the noise gain a Jacobian, as the chain holds their logs.
            horseshoe = math.log(math.log1p((0.1 / math.exp(noise)) ** 2)) + noise
            return float(process(chain).log_likelihood() + lengths.sum() - 0.5 * signal**2 + horseshoe)

        sweeps = self._samples + (0 if "chain" in self._memory else self._burn_in)
        chain = np.array(self._memory.get("chain", [0.0] * (dim + 1) + [math.log(1e-3), 0.0]))
        chain[-1] = np.clip(chain[-1], y.min(), y.max())
        chains = []
        for _ in range(sweeps):
            joint = np.append(np.zeros(dim), rng.standard_normal(3))
            for direction in (joint, *np.eye(dim, dim + 3)):
                chain = slice_step(log_posterior, chain, direction, rng)
            chains.append(chain)
        self._memory["chain"] = chain.tolist()
        return [process(sample) for sample in chains[-self._samples :]]

    def _world(self, process: GaussianProcess, rows: Array) -> tuple[GaussianProcess, Array, Array]:
        best = np.array([self._incumbent(process, rows)])
        if not self.history.pending:
            return process, process.y[:, None], best
        x = self._pending_features()
        draws = process.sample(x, self.rng, self._fantasies)
        outputs = np.vstack([np.repeat(process.y[:, None], self._fantasies, axis=1), draws])
        return process.extended(x, draws[:, 0]), outputs, np.minimum(best, draws.min(axis=0))
