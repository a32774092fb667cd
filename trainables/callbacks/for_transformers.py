"""The callback for Hugging Face's Trainer."""

import contextlib
import shutil
from pathlib import Path
from typing import Any

from transformers import TrainerCallback

from thalweg.trainables import running
from thalweg.trainables.callbacks.reporter import Reporter, saved_state
from thalweg.trainables.job import FatalError

BEST = "best"
_NO_WEIGHTS = shutil.ignore_patterns("optimizer*", "scheduler*", "scaler*", "rng_state*", "global_step*")


def _checkpoint_at(step: int) -> Path:
    return running.checkpoint_dir() / f"checkpoint-{step}"


class TransformersCallback(TrainerCallback):
    """Reports each evaluation of `Trainer.train` to the search, and keeps the best model in the folder `best`.

    In a search, the trainer's `output_dir` becomes the trial's own folder.

    Example:
        ```python
        callback = TransformersCallback()
        Trainer(model, args, callbacks=[callback], ...).train(resume_from_checkpoint=callback.checkpoint)
        ```
    """

    def __init__(self) -> None:
        self._reporter: Reporter | None = None
        self._was_asked = False
        self._logs: dict[str, Any] = {}
        self._reported_step = 0
        self._saving = contextlib.ExitStack()

    @property
    def checkpoint(self) -> str | None:
        """For `train`'s `resume_from_checkpoint`. It is None unless the trial was restarted."""
        self._was_asked = True
        return str(_checkpoint_at(state.step)) if (state := saved_state()) else None

    def on_init_end(self, args: Any, state: Any, control: Any, **others: Any) -> None:
        if running.brief():
            args.restore_callback_states_from_checkpoint = True  # or early stopping would forget its count

    def on_train_begin(self, args: Any, state: Any, control: Any, **others: Any) -> None:
        self._reporter = reporter = Reporter.for_trial(type(self).__name__)
        if reporter is None:
            return
        if args.eval_strategy == "no":
            raise FatalError('The Trainer never evaluates. Give its arguments eval_strategy="epoch" or "steps".')
        args.output_dir = str(running.checkpoint_dir())  # trials side by side would overwrite each other's
        args.save_strategy, args.save_total_limit = type(args.save_strategy)("no"), 1
        if args.load_best_model_at_end or args.metric_for_best_model:
            args.save_strategy = type(args.save_strategy)(args.eval_strategy.value)  # or it names no best checkpoint
            state.save_steps = state.eval_steps
        self._logs, self._reported_step = {}, state.global_step
        if args.save_only_model:
            reporter.forgo_restarts("save_only_model leaves the optimiser out")
        else:
            argument = "resume_from_checkpoint=callback.checkpoint to train"
            reporter.check_resumed(self._was_asked, state.global_step, argument)

    def on_evaluate(self, args: Any, state: Any, control: Any, metrics: Any = None, **others: Any) -> None:
        """It is called once for each set that is evaluated, and the Trainer saves after the last."""
        if self._reporter and state.global_step > self._reported_step:
            if not self._logs:
                self._saving.enter_context(running.saving())
            self._logs |= {name: value for name, value in metrics.items() if name != "epoch"}
            control.should_save = True

    def on_save(self, args: Any, state: Any, control: Any, **others: Any) -> None:
        if (reporter := self._reporter) is None or not self._logs:
            return
        step, logs = state.global_step, self._logs
        self._logs, self._reported_step = {}, step
        with self._saving:
            reporter.check_evaluations(state.epoch or 0, args.num_train_epochs)
            metrics = reporter.metrics_in(logs, usual="eval_loss")
            if reporter.is_new_best(metrics, step) and reporter.is_leader:
                shutil.rmtree(best := running.checkpoint_dir() / BEST, ignore_errors=True)
                shutil.copytree(_checkpoint_at(step), best, ignore=_NO_WEIGHTS)
            reporter.save_state(running.checkpoint_dir(), step)
        if reporter.report(metrics):
            self._reporter, control.should_training_stop = None, True

    def on_train_end(self, args: Any, state: Any, control: Any, **others: Any) -> None:
        self._reporter = None
