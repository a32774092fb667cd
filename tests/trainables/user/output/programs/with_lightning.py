import argparse
import json
from pathlib import Path

import lightning
import torch
from lightning.pytorch.callbacks import RichProgressBar, TQDMProgressBar
from lightning.pytorch.loggers import WandbLogger

parser = argparse.ArgumentParser()
parser.add_argument("--lr", type=float)
parser.add_argument("--bar", default="tqdm")
parser.add_argument("--wandb", action="store_true")
options = parser.parse_args()
curve = []


class Line(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.layer = torch.nn.Linear(4, 1)

    def loss(self, batch):
        return torch.nn.functional.mse_loss(self.layer(batch[0]), batch[1])

    def training_step(self, batch, index):
        self.log("train_loss", loss := self.loss(batch), prog_bar=True)
        return loss

    def validation_step(self, batch, index):
        self.log("val_loss", self.loss(batch), prog_bar=True)

    def on_train_epoch_end(self):
        curve.append(float(self.trainer.callback_metrics["val_loss"]))

    def test_step(self, batch, index):
        self.log("test_loss", self.loss(batch))

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), options.lr)


torch.manual_seed(0)
x = torch.randn(16, 4)
batches = torch.utils.data.DataLoader(torch.utils.data.TensorDataset(x, x.sum(1, keepdim=True)), batch_size=8)
bar = TQDMProgressBar() if options.bar == "tqdm" else RichProgressBar()
logger = options.wandb and WandbLogger(project="lines", save_dir="logs")
trainer = lightning.Trainer(max_epochs=3, logger=logger, enable_checkpointing=False, callbacks=[bar])
trainer.fit(model := Line(), batches, batches)
tested = trainer.test(model, batches)[0]["test_loss"]
Path("truth.json").write_text(json.dumps({"val_loss": curve, "test_loss": [tested]}))
