"""What the stored run folders searched. Their scores must stay as they are.

Run as a script, this is a Hydra app.
"""

import json
import math
import os
import signal

import thalweg as tw

EPOCHS = 9


def step(loss, params):
    """One epoch. Each loss follows from the last, so a wrong checkpoint gives a wrong score."""
    floor = (params["x"] - 0.3) ** 2 + 0.5 * (params["y"] - 0.6) ** 2
    return floor + (loss - floor) * (0.4 + 0.3 * params["y"])


def curve(params):
    losses = [1.0]
    for _ in range(EPOCHS):
        losses.append(step(losses[-1], params))
    return losses[1:]


class Training:
    """Keeps checkpoints, and lists the epochs that it trains. It can kill its process before the nth of them."""

    __name__ = "training"

    def __init__(self, killed_at=math.inf):
        self.trained, self.killed_at = [], killed_at

    def __call__(self, params):
        file = tw.checkpoint_dir() / "state.json"
        state = json.loads(file.read_text()) if file.exists() else {"epoch": 0, "loss": 1.0}
        while state["epoch"] < EPOCHS:
            if len(self.trained) == self.killed_at:
                os.kill(os.getpid(), signal.SIGKILL)
            state = {"epoch": state["epoch"] + 1, "loss": step(state["loss"], params)}
            self.trained.append((dict(params), state["epoch"]))
            file.write_text(json.dumps(state))
            tw.report(**state)
        return {"loss": state["loss"]}


def train(params):
    for loss in curve(params):
        tw.report(loss=loss)


def loss_and_size(params):
    if params["x"] > 0.85:
        raise ValueError("too large")
    return {"loss": curve(params)[-1], "size": params["x"] + params["y"]}


def logging_to_wandb():
    import wandb

    with wandb.init() as run:
        for loss in curve(run.config):
            run.log({"loss": loss})


if __name__ == "__main__":
    import hydra

    hydra.main(version_base="1.3")(lambda config: curve(config)[-1])()
