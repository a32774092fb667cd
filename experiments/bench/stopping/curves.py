"""The race of `live`, on lcbench's fitted learning curves. Their first epochs say little of their last."""

import argparse

from thalweg.experiments.bench.stopping.live import race
from thalweg.experiments.bench.stopping.live_tasks import LCBENCH


def measure(options: argparse.Namespace) -> list[list[str]]:
    return race("curves", LCBENCH, ("auto+auto", "auto", "tpe+median", "random"), options)
