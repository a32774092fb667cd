"""Seeded fuzzing: damaged input gives a result or a message. THALWEG_FUZZ=100 makes a run that many times as long."""

import contextlib
import os
import random
import re

from tests.trainables.user.output.reading import read
from thalweg.errors import InputError
from thalweg.experiments.config.spaces.space_file import read_space_file, space_from
from thalweg.trainables.user.output.printed_results import NoScoreError

LENGTH = int(os.environ.get("THALWEG_FUZZ", "1"))
OUTPUTS = [
    "Epoch 1: 50%|█ | 1/2 [00:01<00:01, 1it/s, loss=0.9]\r4/4 ━━━━━━ - loss: 1,234.5ms\nval loss (a): tensor([1e-3])",
    '{"loss": 0.5, "a": {"loss": [1]}}\n{\'a\': {\'loss\': 1}}\nepoch,loss\n1,0.5\nvalue=1m30s 0:01:02 1.5 x 10^-3',
]
OUTPUT_PIECES = [*"0123456789.,-+e:=/ %|[](){}'\"\r\n\b\t\x1b²٣\u00a0", "loss", "nan", "9" * 500, "\x1b[2D", "{" * 99]
FILES = [
    "a: {type: int, low: 1, high: 9, step: 2, start: 3}\nb: {low: 1e-3, high: 1.0, log: true, when: {c: [x]}}\n"
    "c: {values: [x, 2], ordered: false}\nd: {type: permutation, size: 4}\ne: {type: normal, low: 0, high: 1, mu: 0}",
    "program: t.py\nmethod: grid\nmetric: {name: a, goal: maximize, target: 1}\nrun_cap: 5\ncommand: [a, b]\n"
    "early_terminate: {type: hyperband, max_iter: 27, s: 2, eta: 3}\nparameters:\n  a: {min: 1, max: 5}\n"
    "  b: {distribution: q_log_uniform_values, min: 1, max: 9, q: 2}\n  c: {parameters: {d: {values: [1, on]}}}\n"
    "  e: {distribution: q_log_normal, mu: 0, sigma: 1, q: 0.5}\n  f: {distribution: inv_log_uniform, min: 0, max: 1}",
]
VALUES = [
    *("0", "-1", "0.5", "1e308", "-1e308", "1e-320", "1e999", ".inf", ".nan", "9" * 400, "null", "true", "no", "''"),
    *(
        "[]",
        "{}",
        "[[1]]",
        "{a: 1}",
        "[{}]",
        "0x_",
        "1:30",
        "2024-13-45",
        "*a",
        "&a 1",
        "<<",
        "=",
        "!!int a",
        "!!set {a}",
    ),
    *("!!bool a", "!!timestamp a", "!!binary a", "parameters", "values", "value", "when", "size", "type", "q_normal"),
]


def damaged(text, pieces, rng, words=r"\w+|\W"):
    spans = [found.span() for found in re.finditer(words, text)]
    for start, end in sorted(rng.sample(spans, rng.randint(1, 3)), reverse=True):
        text = text[:start] + rng.choice(pieces) + text[rng.choice([end, end, start]) :]
    return text


def test_printed_output():
    rng, scores = random.Random(0), 0
    for _ in range(400 * LENGTH):
        output = damaged(damaged(rng.choice(OUTPUTS), OUTPUT_PIECES, rng), OUTPUT_PIECES, rng)
        for metric, pattern in (("loss", None), (None, None), (None, r"loss(.{0,9})")):
            with contextlib.suppress(NoScoreError):
                reading, _ = read(output, metric, pattern)
                assert (reading.value is None) == bool(reading.fault)
                scores += 1
    assert scores > 400 * LENGTH


def test_space_and_sweep_files(tmp_path):
    rng, path, spaces = random.Random(0), tmp_path / "file.yaml", 0
    for _ in range(250 * LENGTH):
        words = rng.choice([r"\w+|\W", r"[\w.\-]+", r"(?<=: )(?:[\w.\-]+|\[.*?\]|\{[^{]*?\})"])
        path.write_text(damaged(rng.choice(FILES), VALUES, rng, words))
        with contextlib.suppress(InputError):
            spaces += bool(space_from(read_space_file(path)["space"]).parameters)
    assert spaces > 5 * LENGTH
