"""A gloo training on two ranks, started in three ways. Run as a script, it tunes that and prints what came of it."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import torch
from torch import distributed

import thalweg as tw

EPOCHS = 6


def expected_loss(x):
    """The ranks pull towards 0 and 2, so the mean gradient is that of (w - 1)^2. Alone, rank 0 would end elsewhere."""
    return (1 - 2 * x) ** (2 * EPOCHS)


def note_rank_and_die_once(rank, epoch):
    Path(f"rank-{os.getpid()}").write_text(os.environ["MASTER_PORT"])
    if rank == 0 and epoch == 3 and not os.path.exists("killed"):
        Path("killed").touch()
        os.kill(int(os.environ["THALWEG_TRIAL"].partition(":")[0]), signal.SIGKILL)
        time.sleep(600)  # as a rank would that waits for another


def plain_rank(rank, x):
    distributed.init_process_group("gloo", rank=rank, world_size=2)
    weight = torch.load(tw.checkpoint_dir() / f"{rank}.pt") if tw.epochs_done() else torch.zeros((), dtype=torch.double)
    for epoch in range(tw.epochs_done(), EPOCHS):
        note_rank_and_die_once(rank, epoch)
        distributed.all_reduce(gradient := weight - 2 * rank)
        weight -= x * gradient
        with tw.saving() as folder:
            torch.save(weight, folder / f"{rank}.pt")
        tw.report(loss=(weight - 1) ** 2 + 100 * rank)
    distributed.destroy_process_group()


def by_spawn(params):
    torch.multiprocessing.spawn(plain_rank, (params["x"],), nprocs=2)


def by_torchrun(params):
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    subprocess.run([*launcher, __file__, "rank", str(params["x"])], check=True)


def by_lightning(params):
    import lightning

    from thalweg.callbacks import LightningCallback

    class Model(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.weight = torch.nn.Parameter(torch.zeros((), dtype=torch.double))

        def training_step(self, batch):
            note_rank_and_die_once(self.global_rank, self.current_epoch)
            return (self.weight - 2 * self.global_rank) ** 2

        def validation_step(self, batch):
            self.log("loss", (self.weight - 1) ** 2 + 100 * self.global_rank, batch_size=1)

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), params["x"])

    callback, loader = LightningCallback(), torch.utils.data.DataLoader([0.0, 0.0])
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = lightning.Trainer(
        accelerator="cpu", devices=2, strategy="ddp", max_epochs=EPOCHS, callbacks=[callback], **quiet
    )
    trainer.fit(Model(), loader, loader, ckpt_path=callback.checkpoint)


class StopsTheSecond(tw.Scheduler):
    def judge(self, trial, curve):
        return tw.Verdict.STOP if trial.number == 1 and len(curve) == 2 else tw.Verdict.CONTINUE


if __name__ == "__main__" and sys.argv[1] == "rank":
    plain_rank(int(os.environ["RANK"]), float(sys.argv[2]))
elif __name__ == "__main__":
    keys = {"metric": "loss", "scheduler": StopsTheSecond, "max_epochs": EPOCHS, "checkpoint_every": 0, "workers": 2}
    result = tw.minimize(globals()[sys.argv[1]], {"x": tw.Float(0.05, 0.2)}, "sobol", 2, output_dir="run", **keys)
    trials = [(t.status, len(t.curve), t.value, expected_loss(t.params["x"]), t.message) for t in result.trials]
    folder = result.best_checkpoint
    if folder and (folder / "best.ckpt").exists():
        weight = torch.load(folder / "best.ckpt")["state_dict"]["weight"]
    else:
        weight = torch.load(folder / "1.pt") if folder else 0
    restored = result._record.points[0].last.get("restored")
    print(json.dumps({"trials": trials, "reloaded": float((weight - 1) ** 2), "restored": restored}))
