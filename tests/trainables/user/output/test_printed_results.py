import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.trainables.user.output.reading import read
from thalweg.trainables.user.output.printed_results import NoScoreError
from thalweg.trainables.user.output.terminal import MAX_LINE, Terminal


@pytest.mark.parametrize(
    "output",
    [
        "epoch 1 loss: 0.9\nfinal loss: \x1b[1;32m0.25\x1b[0m",
        "\x1b[36mloss\x1b[0m=\x1b]8;;file:///a\x1b\\0.25\x1b]8;;\x1b\\",
        "loss=0.123456\rloss=0.25\r\n",
        "loss=0.9\x1b[2K\x1b[1Gloss=0.25\r",
        "loss=0.99\b\b\b\b0.25",
        "loss=0.25\rdone     ",
        "loss=0.25 train-loss=1 val_loss=2 train/loss=3 val.loss=4 loss_scale=5 loss/aux=6 loss@5=7 --loss=8 l2loss=9",
        "loss: 0.25\ntrain loss: 1\nbest loss: 2\nloss (aux): 3\nloss scale: 4",
        "loss: 0.25, avg loss: 0.3",
        "loss: 1\nkl loss: 2\nloss: 0.25\nkl loss: 3",
        "Test loss: 0.25",
        "loss=0.25\nsaved loss=0.21.ckpt",
        "loss\uff1a0.25",
        "loss: 0.9\nFinal loss:\n0.25",
        "1/1 [======] - loss: 2\nloss: 2\n1/1 [======] - loss: 1\n1/1 [======] - loss: 0.25",
        "loss: 0.9\nThe final loss is 0.25.",
        "iter 10: loss 0.25, time 3ms",
        "optimizer: adam loss: 0.25",
        "loss: 0.9\nmodel=cnn loss: 0.25",
        "loss: 0.9 -> 0.25",
        "Namespace(loss='mse')\nloss: mse\nloss: 0.25\nNamespace(loss='mse')",
        "loss: 0.25\ntrain.py:3: UserWarning: slow\n  loss = 1 - dice",
        "loss: 0.25\nwandb: loss 0.3",
        "loss: 0.25\nloss 3 times above the limit",
        "loss: 0.25\nComputing loss: 100%|███| 5/5 [00:01<00:00, 4it/s]",
        "2026-01-02 12:30:01,123 - train - INFO - loss=0.25",
        "INFO:root:loss=0.25",
        "12:30-INFO-loss=0.25",
        "evaluating...loss=0.25",
        "[12:30:01] INFO     loss=0.25        train.py:12",
        '{"level": "INFO", "message": "loss=0.25"}',
        'INFO {"metrics": {"loss": 0.25}, "train": {"loss": 1}}',
        '{\n  "loss": 0.25,\n  "acc": 1\n}',
        "{'loss': tensor(0.25), 'val_loss': 1}",
        "epoch,loss,acc\n1,0.9,0.1\n2,0.25,0.2",
        "  epoch    loss    time\n-------  ------  -----\n      1  0.9  00:01\n      2  \x1b[36m0.25\x1b[0m  00:01",
        "Train Epoch: 1 [0/60000 (0%)]\tLoss: 2.3\nTest set: Average loss: 0.25, Accuracy: 9857/10000 (99%)",
        " 50%|█ | 1/2 [00:01<00:01, 1it/s, loss=0.9]loss=0.25\n\r100%|██| 2/2 [00:02<00:00, 1it/s, loss=0.8]\n",
        "loss=2.3\n\r100%|██| 2/2 [00:02<00:00, 1it/s, loss=0.25]\n",
        "loss=0.25\n\r100%|██| 2/2 [00:02<00:00, 1it/s, loss=0.8]\r      \r",
        "loss: 0.25: 100%|██| 2/2 [00:02<00:00, 1it/s]",
        "\ufeffl\0o\0s\0s\0=\0" + "0\0.\0" + "2\0" + "5\0",
        pytest.param("." * 3 * MAX_LINE + " loss=0.25", id="a long line"),
    ],
)
def test_the_loss_is_a_quarter(output):
    assert read(output, "loss")[0].value == 0.25


@pytest.mark.parametrize(
    ("output", "metric"),
    [
        ("step 9: train loss 1.5, val loss 0.25", "val loss"),
        ("[val] loss=0.25\n[train] loss=1", "val loss"),
        ("{'train': {'loss': 1}, 'val': {'loss': 0.25}}", "val.loss"),
        ("[9]\tvalid_0's l2: 0.25", "l2"),
        ("[9]\ttrain-auc:0.9+0.01\ttest-auc:0.25+0.02", "test-auc"),
        ("latency (ms): 0.25", "latency"),
        ("val_loss: 0.9\nValidation val_loss: 0.25", "val_loss"),
        ("R2=0.25 r2=1", "R2"),
        ("mAP@0.5: 0.25 mAP@0.5:0.95: 0.1", "mAP@0.5"),
        ("9:\tlearn: 0.1\ttest: 0.25\tbest: 0.2 (7)\ttotal: 52ms", "test"),
        ("4/4 - 0s - 3ms/step - loss: 1.0 - val_loss: 0.25", "val_loss"),
    ],
)
def test_other_names(output, metric):
    assert read(output, metric)[0].value == 0.25


@pytest.mark.parametrize(
    "output",
    [
        "Clipping value: 5\n0.25",
        "tensor(0.25, device='cuda:0')",
        '{"epochs": 3}\n0.25',
        "value=0.25 step=3\ndone in 5 s",
        '{"loss": 0.25}\ndone in 5 s',
        "epoch 1\nfinal: \x1b[1;32m0.25\x1b[0m\nsaved to run_3/model2.pt",
        "0.25\n100%|██| 2/2 [00:02<00:00, 1it/s]",
    ],
)
def test_the_score_of_a_metric_without_a_name(output):
    assert read(output)[0].value == 0.25


@pytest.mark.parametrize("last", ["None", "N/A", "********", "1,234", "<0.001", "", "[0.1, 0.2]"])
def test_an_earlier_epoch_does_not_stand_in_for_an_unreadable_result(last):
    reading, _ = read(f"loss: 0.9\nloss={last}", "loss")
    assert reading.value is None and last in reading.fault


def test_a_diverged_training_ends_with_nan():
    assert math.isnan(read("loss: 0.9\nloss: tensor(nan)", "loss")[0].value)


@pytest.mark.parametrize(
    ("output", "message"),
    [
        ("epoch=1 val_loss=0.5", "printed val_loss, epoch"),
        ("[0]\ttrain-logloss:0.5", "printed train-logloss"),
        ("train loss: 1, val loss: 2", "ambiguous: the program printed 'train loss', 'val loss'"),
        ('{"train": {"loss": 1}, "val": {"loss": 2}}', "'train.loss', 'val.loss'"),
        ("loss: 1\nheldout loss: 2", "'loss', 'heldout loss'"),
        ("all done", "last line was: all done"),
    ],
)
def test_a_missing_or_ambiguous_metric_names_what_was_printed(output, message):
    with pytest.raises(NoScoreError, match=message):
        read(output, "loss")


@pytest.mark.parametrize(
    ("output", "epochs"),
    [
        ("epoch 1 loss=3\repoch 1 loss=2\repoch 2 loss=1.5\repoch 3 loss=1\n", [2, 1.5, 1]),
        ("initial loss: 9\nloss: 2\nloss: 1", [2, 1]),
        ("val loss: 2\nval loss: 1", [2, 1]),
        ("1/1 [======] - 0s - loss: 2\nEpoch 2/2\n1/1 [======] - 0s - loss: 1\n", [2, 1]),
    ],
)
def test_epochs(output, epochs):
    assert read(output, "loss")[1] == epochs


@pytest.mark.parametrize("pattern", [r"got (\S+) on", r"got .*?([\d.]+)", r"(fold|got) (?P<value>\S+)", r"got -\d+"])
def test_a_pattern_never_cuts_a_number(pattern):
    assert read("got 3 on 1\nwe got -12.5e-05 on 7 rows", pattern=pattern)[0].value == -12.5e-05


@given(
    st.lists(st.sampled_from(["a", "0.5", "\r", "\n", "\b", "\x1b[1;32m", "\x1b[G", "\x1b]0;t\x07"])), st.integers(1, 9)
)
def test_lines_do_not_depend_on_where_the_output_is_cut(pieces, size):
    output, terminal = "".join(pieces) + "\n", Terminal()
    lines = [line for start in range(0, len(output), size) for line in terminal.feed(output[start : start + size])]
    assert lines == Terminal().feed(output)
