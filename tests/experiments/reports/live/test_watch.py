import os
import pty
import shutil
import subprocess
import sys
import time
from contextlib import closing, suppress
from pathlib import Path

import psutil
import pytest

import thalweg as tw
from thalweg.experiments.reports.live import watch
from thalweg.experiments.reports.live.progress import seconds_left
from thalweg.experiments.runs import journal
from thalweg.experiments.runs.journal import Journal
from thalweg.experiments.runs.record import Record

SPACE = {"x": tw.Float(0, 1)}
FORMAT_1 = Path(__file__).parents[2] / "runs" / "fixtures" / "format-1"


@pytest.fixture
def shown(capfd):
    def show(*arguments):
        capfd.readouterr()
        assert watch.main(list(map(str, arguments))) == 0
        return " ".join(capfd.readouterr().out.split())

    return show


def test_a_running_search_shows_its_best_its_epochs_and_its_failures(tmp_path, shown):
    values, seen = iter([0.5, None, 0.25, None, 0.75]), []

    def objective(params):
        if (value := next(values)) is None:
            raise MemoryError(f"[red]\x1b[2Jtried {params['x']} GB")
        tw.report(loss=value)
        seen.append(shown(tmp_path))

    result = tw.minimize(objective, SPACE, "random", 5, metric="loss", output_dir=tmp_path)
    assert "best none yet" in seen[0] and "not known yet" in seen[0]
    for words in ("state running", "4 of 5 done, 2 failed", "loss 0.25, in trial 2", "s left", "epoch 1: 0.75"):
        assert words in seen[2]
    assert f"x={result.best_params['x']:.6g}" in seen[2] and "running trial 4," in seen[2]
    assert "trials 1, 3: MemoryError: [red] [2Jtried … GB" in seen[2]
    finished = shown(tmp_path, "--follow")
    assert "state finished" in finished and "left" not in finished


def test_a_killed_run_says_so_and_how_to_go_on(tmp_path, shown):
    folder = shutil.copytree(FORMAT_1, tmp_path / "runs" / "old")
    lines = (folder / "journal.jsonl").read_bytes().splitlines(keepends=True)
    (folder / "journal.jsonl").write_bytes(b"".join(lines[:8]) + lines[8][:30])
    before = {path: path.read_bytes() for path in folder.iterdir()}
    text = shown(tmp_path, "--follow")
    assert "killed" in text and f"thalweg resume={folder}" in text and "left" not in text
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_a_front_and_repeats(tmp_path, shown):
    seen = []

    def objective(params):
        seen.append(shown(tmp_path))
        return {"a": params["x"], "b": params["x"]}

    tw.minimize(objective, SPACE, "random", 3, metric=["a", "b"], mode=["min", "max"], repeats=2, output_dir=tmp_path)
    assert "front 2 trials, whose best are a=" in seen[-1] and "1 of 2 repeats done" in seen[-1]


def test_a_run_that_has_not_started(tmp_path, shown):
    assert "not started" in shown(tmp_path)
    with closing(Journal(tmp_path)):
        assert "not started" in shown(tmp_path)
    with pytest.raises(tw.InputError, match="does not exist"):
        shown(tmp_path / "missing")


def test_the_lock_is_seen_and_never_taken(tmp_path, monkeypatch):
    with closing(Journal(tmp_path)):
        monkeypatch.setattr("fcntl.flock", None)
        assert journal.is_being_written(tmp_path)
    assert not journal.is_being_written(tmp_path)


@pytest.mark.parametrize(("limits", "expected"), [({}, 35), ({"time_budget": 40}, 15)])
def test_the_time_left_by_hand(tmp_path, limits, expected):
    """Twelve trials of 10 s on two workers. At 25 s four are done and two are half done, which leaves 70 s of work."""
    tw.minimize(lambda p: 0, SPACE, "random", 1, output_dir=tmp_path)
    record = Record(Record.read(tmp_path).header)
    record.apply({"type": "leg", "t": 0, "budget": 12, "workers": 2, **limits})
    record.apply({"type": "workers", "t": 0, "workers": 2})
    for trial in range(6):
        result = {"type": "result", "trial": trial - 2, "repeat": 0, "status": "complete", "value": 1, "seconds": 10}
        if trial >= 2:
            record.apply({**result, "t": trial // 2 * 10, "overhead": 0})
        record.apply({"type": "ask", "t": trial // 2 * 10, "trial": trial, "params": {}, "seconds": 0})
    assert seconds_left(record, since_last_event=5) == pytest.approx(expected)


def test_a_terminal_waits_for_the_run_and_follows_it_to_its_end(tmp_path):
    ours, theirs = pty.openpty()
    arguments = [sys.executable, "-m", "thalweg", "watch", tmp_path / "run", "--interval", "0.05"]
    with subprocess.Popen(arguments, stdout=theirs, env={**os.environ, "TERM": "xterm", "COLUMNS": "200"}) as process:
        os.close(theirs)
        screen = b""

        def read_until(words):
            nonlocal screen
            while words not in screen:
                screen += os.read(ours, 65536)
            return 1.0

        try:
            read_until(b"not started")
            tw.minimize(lambda p: read_until(b"trial 0,"), SPACE, "random", 1, output_dir=tmp_path / "run")
            read_until(b"finished")
            assert process.wait(30) == 0
        finally:
            process.kill()
            os.close(ours)


def refreshers(parent):
    found = []
    for child in parent.children():
        with suppress(psutil.Error):
            found += [child] * any(word.endswith("reports.refresh") for word in child.cmdline())
    return found


def test_the_report_is_refreshed_by_another_process_which_ends_with_the_search(tmp_path, monkeypatch):
    monkeypatch.setattr("thalweg.experiments.reports.web.refresh.EVALUATION_SECONDS", 0)
    report, pages = tmp_path / "report.html", []

    def objective(params):
        deadline = time.monotonic() + 120
        while pages and not (report.exists() and f"{len(pages)} complete" in report.read_text()):
            assert time.monotonic() < deadline
            time.sleep(0.3)
        pages.append(report.read_text() if pages else "")
        return params["x"]

    assert not tw.minimize(objective, SPACE, "random", 3, output_dir=tmp_path).failed
    assert "This run is unfinished" in pages[2] and "This run is unfinished" not in report.read_text()
    assert not refreshers(psutil.Process()) and not list(tmp_path.glob(".*"))


def test_a_quick_search_starts_no_process(tmp_path):
    result = tw.minimize(lambda p: len(refreshers(psutil.Process())), SPACE, "random", 3, output_dir=tmp_path)
    assert {trial.value for trial in result.trials} == {0}
