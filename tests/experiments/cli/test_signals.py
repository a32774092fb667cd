"""Wherever a signal lands, the views agree with the journal and no unfinished trial is scored."""

import json
import multiprocessing
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

import thalweg as tw
from tests.experiments.runs.test_runs import summary, wandb_rows
from thalweg.experiments.runs.journal import Journal
from thalweg.experiments.runs.record import Record

SPACE = {"x": tw.Float(0, 1)}


def counts(folder):
    rows = Path(folder, "trials.csv").read_text().count(",complete,")
    return len(Record.read(Path(folder)).finished), summary(folder)["evaluations"], rows


@pytest.mark.parametrize("line", range(2, 11))
def test_a_signal_just_after_any_line_of_the_journal(command, monkeypatch, line):
    append, written = Journal.append, []

    def append_and_signal(journal, event):
        append(journal, event)
        written.append(event["type"])
        if len(written) == line + 1:
            signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(Journal, "append", append_and_signal)
    status = command("+experiment=mishra_bird", "budget=5", "tracker=none", "output_dir=out")[0]
    assert status == 128 + signal.SIGTERM and counts("out") == (written.count("result"),) * 3


@pytest.mark.parametrize("tamer", ["catches", "handles"])
def test_a_trial_that_hides_the_interrupt_is_not_scored(tmp_path, tamer):
    calls = []

    def train(p):
        calls.append(p)
        if tamer == "handles":
            signal.signal(signal.SIGINT, lambda *_: None)
        try:
            if len(calls) == 3:
                signal.raise_signal(signal.SIGINT)
                return -1.0
        except KeyboardInterrupt:
            return -1.0
        return p["x"]

    with pytest.raises(KeyboardInterrupt):
        tw.minimize(train, SPACE, budget=9, output_dir=tmp_path)
    assert counts(tmp_path) == (2, 2, 2) and signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_trial_that_ends_its_forked_workers_is_not_interrupted():
    def train(p):
        worker = multiprocessing.get_context("fork").Process(target=time.sleep, args=(60,))
        worker.start()
        worker.terminate()
        worker.join(120)
        return -worker.exitcode

    assert [trial.value for trial in tw.minimize(train, SPACE, budget=3).trials] == [signal.SIGTERM] * 3


def test_sigterm_ends_minimize_once_its_views_are_written(here):
    script = (
        "import os, thalweg as tw; calls = []\n"
        "def f(p): calls.append(p); len(calls) < 3 or os.kill(os.getpid(), 15); return 1\n"
        "tw.minimize(f, {'x': tw.Float(0, 1)}, output_dir='out')"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == -signal.SIGTERM
    assert counts("out") == (2, 2, 2)


def test_after_a_kill_no_view_is_stale_and_wandb_has_each_result_once(command, spawn):
    Path("f.py").write_text("""
import os
def f(p):
    if os.path.exists("kill") and open("out/journal.jsonl").read().count('"result"') == 5:
        os.remove("kill")
        os.kill(os.getpid(), 9)
    return p["x"]
""")
    keys = "objective=f.py:f", "space={x:{low:0.0,high:1.0}}", "cluster=none"
    assert command(*keys, "budget=2", "output_dir=out")[0] == 0
    Path("kill").touch()
    assert spawn("resume=out", "budget=8").wait(200) == -signal.SIGKILL and not os.path.exists("out/summary.json")
    assert command("resume=out")[0] == 0
    logged = [(row["evaluation"], row["value"]) for row in wandb_rows("out") if "status" in row]
    results = [json.loads(line) for line in Path("out/journal.jsonl").read_text().splitlines() if '"result"' in line]
    assert logged == [(k, result["value"]) for k, result in enumerate(results, start=1)] and len(logged) == 8
