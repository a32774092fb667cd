"""Tunes a Lightning model on scikit-learn's digits."""

import lightning
import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import thalweg as tw
from thalweg.callbacks import LightningCallback

SPACE, METRIC, EPOCHS = tw.spaces.adamw() | {"dropout": tw.Float(0, 0.5, start=0.1)}, "val_loss", 9
TRAINER = {"accelerator": "cpu", "devices": 1}  # for two cards: {"devices": 2, "strategy": "ddp"}

images, labels = load_digits(return_X_y=True)
images, labels = torch.tensor(images / 16, dtype=torch.float32), torch.tensor(labels)
TRAIN, VALID = TensorDataset(images[:1400], labels[:1400]), TensorDataset(images[1400:1796], labels[1400:1796])


class Classifier(lightning.LightningModule):
    def __init__(self, dropout, **adamw):
        super().__init__()
        self.adamw = adamw
        self.layers = nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Dropout(dropout), nn.Linear(64, 10))

    def training_step(self, batch):
        return nn.functional.cross_entropy(self.layers(batch[0]), batch[1])

    def validation_step(self, batch):
        self.log("val_loss", self.training_step(batch), sync_dist=True)

    def configure_optimizers(self):
        return torch.optim.AdamW(self.parameters(), **self.adamw)


def train(params):
    lightning.seed_everything(tw.trial_seed(), verbose=False)
    callback = LightningCallback()
    quiet = {
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    trainer = lightning.Trainer(max_epochs=EPOCHS, callbacks=[callback], **TRAINER, **quiet)
    loaders = DataLoader(TRAIN, 128, shuffle=True), DataLoader(VALID, 396)
    trainer.fit(Classifier(**params), *loaders, ckpt_path=callback.checkpoint)


def winners_loss(result):
    model = Classifier.load_from_checkpoint(result.best_checkpoint / "best.ckpt", **result.best_params).eval()
    return model.training_step(VALID.tensors).item()


if __name__ == "__main__":
    result = tw.minimize(
        train, SPACE, budget=12, metric=METRIC, scheduler="auto", max_epochs=EPOCHS, output_dir="runs/lightning"
    )
    print(result.best_params, result.best_value, winners_loss(result))
