"""The callback for Lightning's Trainer."""

import importlib
import importlib.util
from typing import Any

from thalweg.trainables import running
from thalweg.trainables.callbacks.random_state import restore_random_state, save_random_state
from thalweg.trainables.callbacks.reporter import Reporter, saved_state

LAST, BEST = "last.ckpt", "best.ckpt"

# The library comes under two names, and each Trainer takes only its own kind of Callback.
_NAMES = ("lightning.pytorch", "pytorch_lightning")
_PACKAGES = [name for name in _NAMES if importlib.util.find_spec(name.partition(".")[0])]
_BASES: Any = [importlib.import_module(name).Callback for name in _PACKAGES or ["lightning.pytorch"]]


class LightningCallback(*_BASES):  # type: ignore[misc]
    """Reports each validation of `Trainer.fit` to the search, and keeps `best.ckpt` and `last.ckpt`.

    Example:
        ```python
        callback = LightningCallback()
        Trainer(max_epochs=20, callbacks=[callback]).fit(model, data, ckpt_path=callback.checkpoint)
        ```
    """

    def __init__(self) -> None:
        self._reporter: Reporter | None = None
        self._was_asked = self._is_due = self._is_between_epochs = False

    @property
    def checkpoint(self) -> str | None:
        """For `fit`'s `ckpt_path`. It is None unless the trial was restarted."""
        self._was_asked = True
        return str(running.checkpoint_dir() / LAST) if saved_state() else None

    def on_fit_start(self, trainer: Any, module: Any) -> None:
        self._reporter, self._is_due = Reporter.for_trial(type(self).__name__), False
        if self._reporter and self._reporter.state.reports:
            restore_random_state(running.checkpoint_dir())  # before the loaders draw their seeds

    def on_train_start(self, trainer: Any, module: Any) -> None:
        if self._reporter:
            self._reporter.check_resumed(self._was_asked, trainer.global_step, "ckpt_path=callback.checkpoint to fit")

    def on_validation_end(self, trainer: Any, module: Any) -> None:
        self._is_due |= trainer.state.fn == "fit" and not trainer.sanity_checking

    def on_train_epoch_end(self, trainer: Any, module: Any) -> None:
        self._is_due |= not trainer.enable_validation

    # An evaluation is reported when the next thing begins. Only then have the module's hooks, the learning-rate
    # schedulers and EarlyStopping all taken it in, so that a checkpoint holds them too.

    def on_train_epoch_start(self, trainer: Any, module: Any) -> None:
        self._report(trainer, between_epochs=True)

    def on_train_batch_start(self, trainer: Any, module: Any, batch: Any, batch_idx: int) -> None:
        self._report(trainer, between_epochs=False)

    def on_train_end(self, trainer: Any, module: Any) -> None:
        self._report(trainer, between_epochs=True, is_last=True)
        self._reporter = None

    def on_save_checkpoint(self, trainer: Any, module: Any, checkpoint: dict[str, Any]) -> None:
        """Takes back the epoch that is about to begin. Lightning would go on by running it with no batches."""
        if self._is_between_epochs and (loop := checkpoint.get("loops", {}).get("fit_loop")):
            for counts in loop["epoch_progress"].values():
                counts["ready"] = counts["started"]
            batches = loop["epoch_loop.batch_progress"]
            batches |= {"current": dict.fromkeys(batches["current"], 0), "is_last_batch": False}

    def _report(self, trainer: Any, between_epochs: bool, is_last: bool = False) -> None:
        if (reporter := self._reporter) is None or not self._is_due:
            return
        self._is_due = False
        reporter.check_evaluations(trainer.current_epoch, None if is_last else trainer.max_epochs)
        metrics = reporter.metrics_in(trainer.callback_metrics, usual="val_loss")
        if reporter.is_new_best(metrics, trainer.global_step):
            trainer.save_checkpoint(running.checkpoint_dir() / BEST, weights_only=True)
        if is_last:  # outside `saving`, since there is nothing to go on with
            trainer.save_checkpoint(running.checkpoint_dir() / LAST, weights_only=False)
        elif between_epochs and reporter.can_restart:  # Lightning cannot go on in the middle of a loader
            with running.saving() as folder:
                self._is_between_epochs = True
                trainer.save_checkpoint(folder / LAST, weights_only=False)
                self._is_between_epochs = False
                save_random_state(folder)
                reporter.save_state(folder, trainer.global_step)
        if reporter.report(metrics):
            self._reporter, trainer.should_stop = None, True
            trainer.fit_loop.min_epochs, trainer.fit_loop.epoch_loop.min_steps = 0, None  # which would overrule it
