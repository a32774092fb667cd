import pytest
import torch
from torch import nn

from thalweg.trainables.devices import CARDS_VARIABLE
from thalweg.trainables.networks import parallel


class Chunked(nn.Module):
    """DataParallel's division of a batch, on the CPU."""

    def __init__(self, module, cards):
        super().__init__()
        self.module, self.cards = module, cards

    def forward(self, batch):
        return torch.cat([self.module(part) for part in batch.chunk(len(self.cards))])


@pytest.mark.parametrize(("given", "rows", "parts"), [(2, 8, [4, 4]), (2, 3, [3]), (3, 8, [3, 3, 2]), (None, 8, [8])])
def test_a_batch_is_spread_over_the_cards_that_were_given(monkeypatch, given, rows, parts):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    monkeypatch.setattr(nn, "DataParallel", Chunked)
    if given:
        monkeypatch.setenv(CARDS_VARIABLE, str(given))
    seen, model = [], nn.BatchNorm1d(2)
    model.register_forward_hook(lambda module, inputs, output: seen.append(len(output)))
    assert len(parallel.on_its_cards(model)(torch.rand(rows, 2))) == rows and seen == parts
