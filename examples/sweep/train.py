import wandb

with wandb.init() as run:
    run.log({"loss": (run.config.lr - 0.1) ** 2 + 1 / run.config.layers})
