"""19-CNN's start network on one core: our loop against the one that a tutorial would write."""

import argparse
import concurrent.futures
import multiprocessing
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

from thalweg.experiments.bench.platform import driver
from thalweg.experiments.bench.quality.main_job import data_set_in
from thalweg.trainables.data import cache, sources
from thalweg.trainables.evaluation import Goal, Job, evaluate

START = {"lr_decay": 2e-4, "weight_decay": 5e-4} | {
    f"dropout_{layer}": 0.5 for layer in ("conv1", "conv2", "fc1", "fc2")
}
TRAIN_SIZE, VALIDATION_SIZE, EPOCHS = 12_800, 2000, 2


def _ours(entry: str, precision: str, seeds: int) -> list[tuple[float, float]]:
    import torch

    from thalweg.trainables.networks.trainable import Cnn

    network = Cnn(
        entry, epochs=EPOCHS, train_size=TRAIN_SIZE, validation_size=VALIDATION_SIZE, shuffle=True, precision=precision
    )
    network.prepare()
    torch.set_num_threads(1)
    runs = []
    for seed in range(seeds):
        began = time.process_time()
        runs.append((evaluate(network, Job(0, 0, START, seed), Goal()).value or np.nan, time.process_time() - began))
    return runs


def _plain(entry: str, precision: str, seeds: int) -> list[tuple[float, float]]:
    """Channels first, a DataLoader that converts image by image, and PyTorch's own dropout."""
    import torch
    from torch import nn

    from thalweg.trainables.networks import models, settings

    torch.set_num_threads(1)
    data = cache.load(entry)
    train, validation = data.split(TRAIN_SIZE, VALIDATION_SIZE)
    mean, deviation = float(data.x[train].mean()), float(data.x[train].std())

    class Images(torch.utils.data.Dataset[tuple[torch.Tensor, int]]):
        """The cached images, converted one at a time."""

        def __init__(self, rows: slice) -> None:
            self.x, self.y = data.x[rows], data.y[rows]

        def __len__(self) -> int:
            return len(self.y)

        def __getitem__(self, k: int) -> tuple[torch.Tensor, int]:
            return (torch.from_numpy(self.x[k]).permute(2, 0, 1).contiguous().float() - mean) / deviation, int(
                self.y[k]
            )

    autocast = torch.autocast("cpu", torch.bfloat16, enabled=precision == "bfloat16")
    runs = []
    for seed in range(seeds):
        torch.manual_seed(seed)
        layers = list(models.cnn(Images(train)[0][0].shape, settings.resolve("Cnn", START), len(data.classes))[0])
        for first in (2, 7):  # back to the published order: ReLU, dropout, pooling
            layers[first : first + 3] = [layers[first + 2], *layers[first : first + 2]]
        model = nn.Sequential(*(nn.Dropout(layer.p) if isinstance(layer, nn.Dropout) else layer for layer in layers))
        optimiser = torch.optim.SGD(
            model.parameters(), 0.1, momentum=0.9, dampening=0.9, weight_decay=START["weight_decay"]
        )
        schedule = torch.optim.lr_scheduler.LambdaLR(optimiser, lambda step: 1 / (1 + step * START["lr_decay"]))
        began = time.process_time()
        for _ in range(EPOCHS):
            model.train()
            for x, y in torch.utils.data.DataLoader(Images(train), 128, shuffle=True, drop_last=True):
                optimiser.zero_grad()
                with autocast:
                    loss = nn.functional.cross_entropy(model(x), y)
                loss.backward()
                optimiser.step()
                schedule.step()
            model.eval()
            with torch.no_grad(), autocast:
                wrong = torch.cat(
                    [model(x).argmax(1) != y for x, y in torch.utils.data.DataLoader(Images(validation), 250)]
                )
        runs.append((100 * wrong.float().mean().item(), time.process_time() - began))
    return runs


def _data_in_memory(data: list[str], entry: str, workers: int) -> float:
    """Megabytes of the data set's files in all workers together: shared pages count once, copied ones each time."""
    sizes = [0]

    def watch(process: psutil.Process) -> None:
        maps = (m for child in process.children(recursive=True) for m in child.memory_maps() if entry in m.path)
        sizes.append(sum(m.pss for m in maps))

    overrides = ["+experiment=6mlp", *data, "scale=paper", "epochs=8", f"budget={workers}", f"workers={workers}"]
    with tempfile.TemporaryDirectory() as folder:
        driver.run_to_end(overrides, Path(folder), watch)
    return max(sizes) / 2**20


def measure(options: argparse.Namespace) -> list[list[str]]:
    """`--data-dir` holds CIFAR-10, as torchvision lays it out or as an image folder."""
    name = data_set_in(options.data_dir)
    entry, seeds = sources.prepare(name, options.data_dir), options.seeds or 3
    images = EPOCHS * cache.load(entry).split(TRAIN_SIZE, VALIDATION_SIZE)[0].stop
    rows = [["loop", "images a second", "times plain, at that precision", "validation error, %"]]
    for precision in ("float32", "bfloat16"):
        speeds = []
        for title, loop in (("plain DataLoader", _plain), ("ours", _ours)):
            # A process each, so that our allocator settings cannot speed up the plain loop or the reverse.
            with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                errors, seconds = np.transpose(pool.submit(loop, entry, precision, seeds).result())
            speeds.append(images / float(np.median(seconds)))
            error = f"{errors.mean():.1f} ± {errors.std():.1f}"
            rows.append([f"{title}, {precision}", f"{speeds[-1]:,.0f}", f"{speeds[-1] / speeds[0]:.2f}", error])
    for workers in (1, 2):
        size = _data_in_memory([f"data={name}", f"data_dir={options.data_dir}"], entry, workers)
        rows.append([f"data set in memory, {workers} at once", f"{size:.0f} MB", "", ""])
    return rows
