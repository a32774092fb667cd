"""Spreads each batch over the cards that a trial was given."""

import math
import os

import torch
from torch import Tensor, nn

from thalweg.trainables.devices import CARDS_VARIABLE


class OnSeveralCards(nn.Module):
    """One process drives all cards. These networks are small, so starting ranks would cost much of a trial."""

    def __init__(self, model: nn.Module, cards: int) -> None:
        super().__init__()
        self.cards, self.parallel = cards, nn.DataParallel(model, list(range(cards)))

    def forward(self, batch: Tensor) -> Tensor:
        part = math.ceil(len(batch) / self.cards)
        has_lone_row = (len(batch) % part or part) == 1  # on which batch norm cannot train
        logits: Tensor = (self.parallel.module if has_lone_row else self.parallel)(batch)
        return logits


def cards_to_use() -> int:
    """Outside Ray a process sees all cards, and takes one."""
    return min(int(os.environ.get(CARDS_VARIABLE, 1)), torch.cuda.device_count())


def on_its_cards(model: nn.Module) -> nn.Module:
    return OnSeveralCards(model, cards) if (cards := cards_to_use()) > 1 else model
