"""The peer of `overhead`: a Tune script whose trials do nothing. It prints the time of each result.

Bare, it has a class trainable on reused actors, and no loggers. Stock, it has Tune's defaults and its W&B callback.
"""

import json
import sys
import time
from typing import Any

import ray
from ray import tune


def search(trials: int, stock: bool, scratch: str) -> list[float]:
    times: list[float] = []

    class Stopwatch(tune.Callback):
        def on_trial_complete(self, *arguments: Any, **info: Any) -> None:
            times.append(time.time())

    class Nothing(tune.Trainable):
        def step(self) -> dict[str, Any]:
            return {"value": 0.0, "done": True}

        def reset_config(self, new_config: Any) -> bool:
            return True

    callbacks: list[tune.Callback] = [Stopwatch()]
    if stock:
        from ray.air.integrations.wandb import WandbLoggerCallback

        callbacks.append(WandbLoggerCallback(project="bench", mode="offline", settings={"x_disable_stats": True}))
    ray.init("local", include_dashboard=False, object_store_memory=2**29, resources={"TPU": 0}, _temp_dir=scratch)
    tune.Tuner(
        Nothing,
        param_space={"x": tune.uniform(0, 1)},
        tune_config=tune.TuneConfig(num_samples=trials, reuse_actors=not stock, max_concurrent_trials=1),
        run_config=tune.RunConfig(
            storage_path=f"{scratch}/tune",
            verbose=0,
            callbacks=callbacks,
            checkpoint_config=tune.CheckpointConfig(checkpoint_at_end=False),
        ),
    ).fit()
    return times


if __name__ == "__main__":
    print(json.dumps(search(int(sys.argv[1]), sys.argv[2] == "stock", sys.argv[3])))
