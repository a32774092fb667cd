"""The callback for Keras 3's `fit`."""

from pathlib import Path
from typing import Any

import keras
import numpy as np

from thalweg.trainables import running
from thalweg.trainables.callbacks.random_state import restore_random_state, save_random_state
from thalweg.trainables.callbacks.reporter import Reporter, saved_state
from thalweg.trainables.callbacks.surroundings import variables_of

BEST, LAST, SEEDS = "best.weights.h5", "last.weights.h5", "seeds.npz"


class KerasCallback(keras.callbacks.Callback):  # type: ignore[misc]
    """Reports each epoch of `fit` to the search, and keeps `best.weights.h5` and `last.weights.h5`.

    Args:
        patience: Ends a training after so many epochs without a new best. Unlike the count of Keras's own
            EarlyStopping, this one survives a restart.

    Example:
        ```python
        callback = KerasCallback()
        model.fit(x, y, validation_split=0.2, epochs=20, callbacks=[callback], initial_epoch=callback.initial_epoch)
        ```
    """

    def __init__(self, patience: int | None = None) -> None:
        super().__init__()
        self._patience, self._was_asked, self._has_begun = patience, False, False
        self._reporter: Reporter | None = None

    @property
    def initial_epoch(self) -> int:
        """For `fit`'s `initial_epoch`. It is 0 unless the trial was restarted."""
        self._was_asked = True
        return state.step if (state := saved_state()) else 0

    def _seeds(self) -> list[Any]:
        """Those of layers such as Dropout, which a file of weights leaves out."""
        return [variable for variable in self.model.variables if variable.name == "seed_generator_state"]

    def on_train_begin(self, logs: Any = None) -> None:
        self._reporter, self._has_begun = Reporter.for_trial(type(self).__name__), False
        if self._reporter and self._reporter.state.reports:
            if not self.model.built:
                self._reporter.forgo_restarts("the model is not built when fit begins. Give it a keras.Input")
            self._restore(running.checkpoint_dir(), self._reporter.state.step)

    def _restore(self, folder: Path, epochs: int) -> None:
        if not self.model.optimizer.built:
            self.model.optimizer.build(self.model.trainable_variables)
        self.model.load_weights(folder / LAST)
        with np.load(folder / SEEDS) as seeds:
            for variable, seed in zip(self._seeds(), seeds.values(), strict=True):
                variable.assign(seed)
        restore_random_state(folder)
        # Keras seeds the order of an array's rows by its own count of epochs, which ignores `initial_epoch`.
        for iterator in variables_of("keras", "epoch_iterator"):
            if isinstance(getattr(iterator.data_adapter, "_epoch", None), int):
                iterator.data_adapter._epoch += epochs

    def on_epoch_begin(self, epoch: int, logs: Any = None) -> None:
        if self._reporter and not self._has_begun:
            self._has_begun = True
            self._reporter.check_resumed(self._was_asked, epoch, "initial_epoch=callback.initial_epoch to fit")
            self._reporter.check_other_callbacks("keras")

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        if (reporter := self._reporter) is None:
            return
        wanted = reporter.goal.metric or "val_loss"
        is_validated = any(name.startswith("val_") for name in logs)
        if wanted.startswith("val_") and not is_validated and epoch + 1 < self.params["epochs"]:
            return  # as under validation_freq
        metrics = reporter.metrics_in(logs, usual="val_loss")
        if reporter.is_new_best(metrics, epoch + 1):
            self.model.save_weights(running.checkpoint_dir() / BEST)
        if self._patience is not None and epoch + 1 - reporter.state.best_step >= max(self._patience, 1):
            self.model.stop_training = True
        if self.model.stop_training:  # outside `saving`, since there is nothing to go on with
            self.model.save_weights(running.checkpoint_dir() / LAST)
        else:
            with running.saving() as folder:
                self.model.save_weights(folder / LAST)
                np.savez(folder / SEEDS, *(variable.numpy() for variable in self._seeds()))
                save_random_state(folder)
                reporter.save_state(folder, epoch + 1)
        if reporter.report(metrics):
            self._reporter, self.model.stop_training = None, True
