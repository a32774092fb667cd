import numpy as np
import pytest

from thalweg.experiments.bench.stopping.simulated import EPOCHS, simulate


class Curves:
    """Every epoch takes a second, and early errors are in the order of the final ones."""

    def training(self, params, epochs):
        return (params["momentum"] - 0.7) ** 2 + (params["max_dropout"] - 0.2) ** 2 + 1 / epochs, epochs.astype(float)


def test_workers_divide_the_simulated_time():
    clock, epochs, _ = simulate(Curves(), "random", 0, workers=8, budget=32)[-1]
    assert clock == pytest.approx(4 * len(EPOCHS), rel=0.01) and epochs == 32 * len(EPOCHS)


def test_asha_saves_epochs_and_auto_still_finds_the_minimum():
    _, epochs, best = simulate(Curves(), "auto", 0, workers=1, budget=60, asha=True)[-1]
    assert epochs < 0.9 * 60 * len(EPOCHS)
    assert np.isclose(best, 1 / len(EPOCHS), atol=1e-4)  # random search: about 1e-3 above
