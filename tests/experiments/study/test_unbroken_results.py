"""A complete trial has the score, the curve and the files of an unbroken training of its point.

A kill is a copy of the run's folder, taken at any point of a training or of the journal's writing. The search then
goes on from the copy. THALWEG_HISTORIES=5000 runs this at length.
"""

import contextlib
import io
import os
import shutil
import sys
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import thalweg as tw
from tests.experiments.study.trainings import Style, epochs_of, train, unbroken
from thalweg.experiments.runs.journal import Journal

HISTORIES = int(os.environ.get("THALWEG_HISTORIES", 150))
SPACE = {"x": tw.Float(0, 1), "epochs": tw.Choice([3, 6, 7])}
SPACE_KEY = "space={x:{low:0.0,high:1.0},epochs:{values:[3,6,7]}}"


class Halving(getattr(tw, "Scheduler", object)):
    """Pauses each trial at its second epoch, and goes on with every second one at once."""

    def suggest(self):
        waiting = [self.searcher.trials[number] for number in sorted(self.paused) if number % 2 == 0]
        if waiting:
            return tw.Suggestion(waiting[0], ask_at=99)
        return tw.Suggestion(trial, ask_at=2) if (trial := self.searcher.ask()) else None

    def judge(self, trial, curve):
        return tw.Verdict.PAUSE


@st.composite
def styles(draw):
    style = Style(
        is_explicit=draw(st.booleans()),
        saves=draw(st.sampled_from(["each", "fifth", "best", "late"])),
        loads=draw(st.sampled_from(["all", "all", "nothing", "weights"])),
        has_plot=draw(st.booleans()),
        step_reports=draw(st.sampled_from([0, 2])),
        closing_reports=draw(st.integers(0, 2)),
        names_epoch=draw(st.booleans()),
        is_repeatable=draw(st.booleans()),
        length=draw(st.sampled_from(["fixed", "tuned", "endless"])),
        tells_length=draw(st.booleans()),
    )
    style.is_explicit &= style.saves != "late"
    # Without a length to go by, nothing tells a training that only loads its weights from one that goes on.
    style.tells_length |= style.length == "endless" or style.loads == "weights"
    return style


class World:
    """The training of the history that is being tried, and the points at which its process is killed."""

    style, folder, countdown = Style(), Path(), 0

    @classmethod
    def may_die(cls):
        cls.countdown -= 1
        if cls.countdown < -20_000:
            pytest.fail("The search does not end.")
        if cls.countdown == 0:
            shutil.copytree(cls.folder, cls.folder.with_name("killed"), symlinks=True)
            raise KeyboardInterrupt


def objective(params):
    return train(World.style, params, World.may_die)


def by_command(*arguments):
    from thalweg.experiments.cli.main import main

    with (
        # A trial that was running at two kills would get a process of its own, which has no World.
        mock.patch("thalweg.experiments.execution.in_process.SUSPECT_AFTER", 100),
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.redirect_stderr(errors := io.StringIO()),
    ):
        assert main(list(map(str, arguments))) in (0, 130), errors.getvalue()


def search(way, scheduler, budget, every):
    keys = {"searcher": "random", "budget": budget, "metric": "loss", "checkpoint_every": every, "sync": False}
    keys |= {"max_epochs": World.style.max_epochs, "scheduler": scheduler}
    if way == "minimize":
        with contextlib.suppress(KeyboardInterrupt):
            tw.minimize(objective, SPACE, output_dir=World.folder, **keys)
        return
    keys |= {"scheduler": f"{__name__}:Halving" if scheduler is Halving else scheduler, "cluster": "none"}
    keys |= {"objective": f"{__name__}:objective", "tracker": "none"}
    keys["resume" if (World.folder / "journal.jsonl").exists() else "output_dir"] = World.folder
    by_command(SPACE_KEY, *(f"{key}={value}" for key, value in keys.items() if value is not None))


def damage(what, place):
    """Changes a byte of a line of the journal, which is then repaired, or of an archive."""
    journal = World.folder / "journal.jsonl"
    archives = sorted(World.folder.glob("trial-checkpoints/saved/*/*.tar"))
    if what == "archive" and archives:
        data = bytearray(archives[-1].read_bytes())
        data[data.rfind(b'"weight": ') + 10 if place % 2 else place * 37 % len(data)] ^= 1
        archives[-1].write_bytes(data)
    elif what == "journal" and len(lines := journal.read_bytes().splitlines(keepends=True)) > 1:
        line = 1 + place % (len(lines) - 1)
        lines[line] = lines[line].replace(b'"type"', b'"tape"')
        journal.write_bytes(b"".join(lines))
        by_command("repair", World.folder)


@pytest.fixture
def killable(here, monkeypatch):
    append = Journal.append

    def append_or_die(journal, event):
        append(journal, event)
        if event["type"] != "header":
            World.may_die()

    monkeypatch.setattr(Journal, "append", append_or_die)
    monkeypatch.setattr("thalweg.experiments.reports.views.write", lambda *_: None)
    monkeypatch.setattr("thalweg.experiments.assembly.refreshing", lambda study: contextlib.nullcontext())
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)


kills = st.tuples(st.integers(1, 60), st.sampled_from([None, None, None, "archive", "journal"]), st.integers(0, 999))


@settings(max_examples=HISTORIES, phases=[Phase.generate])  # shrinking a history takes minutes
@given(
    style=styles(),
    scheduler=st.sampled_from(["none", "asha", "auto", Halving]),
    way=st.sampled_from(["minimize"] * 9 + ["command"]),
    every=st.sampled_from([0, 0, 3600]),
    history=st.lists(kills, min_size=1, max_size=5),
)
def test_every_complete_trial_is_that_of_an_unbroken_training(killable, style, scheduler, way, every, history):
    scheduler = scheduler if style.tells_length or scheduler != "auto" else "asha"
    budget = 27 if scheduler == "auto" else 4  # with fewer, auto pauses nothing
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        World.style, World.folder = style, Path(scratch, "run")
        for countdown, harm, place in [*history, (0, None, 0)]:
            World.countdown = countdown * (5 if scheduler == "auto" else 1)
            search(way, scheduler, budget, every)
            World.countdown = 0
            if (killed := World.folder.with_name("killed")).exists():
                shutil.rmtree(World.folder)
                killed.rename(World.folder)
                damage(harm, place)
        check(tw.load(World.folder), style, budget, is_repaired=any(harm == "journal" for _, harm, _ in history))


def check(result, style, budget, is_repaired):
    assert len(result.trials) == budget
    for trial in result.trials:
        score, curve, _ = unbroken(style, trial.params)
        assert trial.status in ("complete", "stopped"), trial.message
        if trial.status == "complete":
            assert (trial.value, trial.curve) == (score, curve)
            steps = [report["train_loss"] for report in trial.reports if "train_loss" in report]
            assert steps == [
                e + k / 10 for e in range(1, epochs_of(style, trial.params) + 1) for k in range(style.step_reports)
            ]
            assert trial.reports.count({"parameters": 1000}) == 1
    if result.best_trial:
        kept, files = (
            World.folder / "trial-checkpoints" / str(result.best_trial.number),
            unbroken(style, result.best_params)[2],
        )
        # A repair may take away the result that had beaten it, when its own files were deleted already.
        assert (
            {name: (kept / name).read_text() for name in files} == files if kept.exists() else is_repaired or not files
        )
