"""The run folder: the journal's guarantees, resuming, timing, and what is derived from it."""

import contextlib
import errno
import json
import os
import shutil
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import thalweg as tw
from thalweg.experiments.runs import journal
from thalweg.experiments.runs.record import Record
from thalweg.trainables.user.wandb import files

FORMAT_1 = Path(__file__).parent / "fixtures" / "format-1"
BIRD = ("+experiment=mishra_bird", "tracker=none", "sync=true")


@pytest.fixture
def old_run(here):
    return shutil.copytree(FORMAT_1, here / "old")


def summary(folder):
    return json.loads(Path(folder, "summary.json").read_text())


def wandb_paths(folder):
    return sorted(Path(folder).glob("wandb/offline-*/*.wandb"))


def wandb_rows(folder):
    return [row for path in wandb_paths(folder) for row in files.rows(path)]


def test_a_folder_of_format_1_opens_whole_and_goes_on(command, old_run):
    expected = summary(old_run)
    assert command("report", old_run)[0] == 0
    assert {key: value for key, value in summary(old_run).items() if key != "advice"} == expected
    assert command(f"resume={old_run}", "budget=20")[0] == 0
    assert (old_run / "journal.jsonl").read_bytes().startswith((FORMAT_1 / "journal.jsonl").read_bytes())
    assert summary(old_run)["evaluations"] == 20


@given(st.data())
def test_a_journal_cut_anywhere_keeps_every_whole_result(tmp_path, data):
    whole = (FORMAT_1 / "journal.jsonl").read_bytes()
    kept = whole[: data.draw(st.integers(whole.index(b"\n"), len(whole)))]
    (tmp_path / "journal.jsonl").write_bytes(kept)
    record = Record.read(tmp_path)
    assert len(record.finished) >= kept[: kept.rfind(b"\n") + 1].count(b'"type":"result"')
    with contextlib.closing(journal.Journal(tmp_path)) as writer:
        writer.continue_from(record.size)
        writer.append({"type": "end", "reason": "test", "t": 0})
    assert Record.read(tmp_path).reason == "test"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda lines: [*lines[:4], lines[4][:20] + "\n", *lines[5:]], "damaged at line 5"),
        (lambda lines: [*lines[:3], *lines[5:]], "damaged at line 4"),
        (lambda lines: [*lines[:5], *lines[4:]], "two results"),
        (lambda lines: [lines[0].replace('"format":1', '"format":4'), *lines[1:]], "Upgrade Thalweg"),
    ],
)
def test_damage_stops_a_resume_with_the_file_intact(command, old_run, change, message):
    path = old_run / "journal.jsonl"
    path.write_text(text := "".join(change(path.read_text().splitlines(keepends=True))))
    status, _, errors = command(f"resume={old_run}")
    assert status == 2 and message in errors and path.read_text() == text


def test_a_full_disk_stops_the_run_with_a_whole_journal(command, monkeypatch):
    write = os.write

    def filling(descriptor, data):
        if b'"result","trial":4' in data:
            write(descriptor, data[:9])
            raise OSError(errno.ENOSPC, "No space left on device")
        return write(descriptor, data)

    with monkeypatch.context() as patch:
        patch.setattr(os, "write", filling)
        status, _, errors = command(*BIRD, "budget=8", "output_dir=out")
    assert status == 2 and "No space left" in errors and Path("out/journal.jsonl").read_text().endswith("}\n")
    assert command("resume=out")[0] == 0 and summary("out")["evaluations"] == 8


def test_a_result_is_on_disk_before_anyone_hears_of_it(tmp_path, monkeypatch):
    synced, heard = [], []
    monkeypatch.setattr(
        os, "fsync", lambda _: synced.append((tmp_path / "journal.jsonl").read_text().count('"result"'))
    )
    tw.minimize(
        lambda p: 1,
        {"x": tw.Float(0, 1)},
        budget=3,
        output_dir=tmp_path,
        callbacks=[lambda t: heard.append(synced[-1])],
    )
    assert heard == [1, 2, 3]


def test_a_folder_has_one_writer_is_never_overwritten_and_keeps_its_space(command, old_run):
    assert "already holds a run" in command(*BIRD, f"output_dir={old_run}")[2]
    assert "space.x.high was 0 and is now 1" in command(f"resume={old_run}", "space.x.high=1")[2]
    assert "searcher was 'auto' and is now 'hord'" in command(f"resume={old_run}", "searcher=hord")[2]
    with contextlib.closing(journal.Journal(old_run)):
        assert "Another run is writing" in command(f"resume={old_run}")[2]
    assert (old_run / "journal.jsonl").read_bytes() == (FORMAT_1 / "journal.jsonl").read_bytes()


def test_the_time_split_of_a_known_schedule():
    record = Record({"mode": "min", "repeats": 1, "measure": {}, "constraint_measure": {}, "budget": 2})
    result = {"type": "result", "repeat": 0, "status": "complete", "value": 1}
    for event in [
        {"type": "leg", "t": 0, "budget": 2, "workers": 2},
        {"type": "workers", "t": 3, "workers": 2},
        {"type": "ask", "t": 4, "trial": 0, "params": {}, "seconds": 1},
        {"type": "ask", "t": 5, "trial": 1, "params": {}, "seconds": 1},
        {**result, "t": 10, "trial": 0, "seconds": 4, "overhead": 2, "cold": True},
        {**result, "t": 20, "trial": 1, "seconds": 14.5, "overhead": 0.5},
    ]:
        record.apply(event)
    parts = {"searcher": 2, "startup": 8, "idle": 11, "platform": 0.5}
    assert record.timing.split() == {"wall": 20, "evaluation": 18.5, "non_evaluation": 21.5, **parts}


def test_a_resume_continues_the_clocks_and_the_wandb_curves(command):
    assert (
        command(
            "+experiment=mishra_bird", "searcher=snowpac", "budget=6", "output_dir=out", "tracker.run_per_trial=false"
        )[0]
        == 0
    )
    first = summary("out")["seconds"]["wall"]
    assert command("resume=out", "budget=9")[0] == 0 and summary("out")["seconds"]["wall"] > first
    rows = [row for row in wandb_rows("out") if "status" in row]
    assert [row["evaluation"] for row in rows] == list(range(1, 10))
    assert rows[-1]["best"] == summary("out")["best"]["value"] and {"searcher/radius", "params/x"} <= rows[-1].keys()
    assert len({path.name for path in wandb_paths("out")}) == 1
    assert command("resume=out")[0] == 0 and summary("out")["evaluations"] == 9


def test_a_journal_is_sent_afterwards_with_its_table_artifacts_and_trials(command):
    command(*BIRD, "budget=2", "tracker.project=mine", "tracker.entity=team", "output_dir=out")
    assert command("upload", "out", "--run-per-trial")[0] == 0
    records = [record for path in wandb_paths("out") for record in files.records(path)]
    groups = sorted(record.run.run_group for record in records if record.HasField("run"))
    assert groups == ["mishra_bird/nelder_mead"] + ["mishra_bird/nelder_mead/trials"] * 2
    assert {"report", "winner", "run_table"} <= {record.artifact.type for record in records}
    assert {(record.run.entity, record.run.project) for record in records if record.HasField("run")} == {
        ("team", "mine")
    }
    assert command("upload", "out")[0] == 0 and sum("status" in row for row in wandb_rows("out")) == 2


def test_a_wandb_failure_never_stops_a_search(command, monkeypatch):
    monkeypatch.setenv("WANDB_INIT_TIMEOUT", "not a number")
    status, _, errors = command("+experiment=mishra_bird", "budget=20", "output_dir=out")
    assert status == 0 and "W&B failed" in errors and summary("out")["evaluations"] == 20


def test_retrain_evaluates_the_winner_again(command, old_run):
    assert command("retrain", old_run, "output_dir=again")[0] == 0
    assert [summary("again")["best"][key] for key in ("value", "params")] == [
        summary(old_run)["best"][key] for key in ("value", "params")
    ]


@pytest.mark.parametrize(
    "arguments",
    [
        "+experiment=tsp budget=300",
        "+experiment=queens space.order.size=8",
        "+experiment=mishra_bird_disc budget=50",
        "+experiment=ackley_constrained budget=12",
        "+experiment=iris_forest budget=3",
        "+experiment=imbalanced budget=1 train_size=300",
        "+experiment=random_forest budget=2 data=csv data_dir=t.csv data.target=y space.n_estimators.high=9",
        "+experiment=7dnn budget=2 epochs=2 data=csv data_dir=t.csv data.target=y",
        "+experiment=8cnn_stochastic budget=2 repeats=2 data=image_folder data_dir=pictures",
    ],
)
def test_the_other_experiments_run(command, pictures, arguments):
    Path("t.csv").write_text("a,b,y\n" + "".join(f"{k if k % 7 else ''},{'uv'[k % 2]},{k % 2}\n" for k in range(60)))
    status, _, errors = command(*arguments.split(), "cluster=none", "tracker=none", "output_dir=out")
    assert (status, errors) == (0, "") and summary("out")["failed"] == 0 and summary("out")["best"]
