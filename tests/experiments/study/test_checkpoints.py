"""A training that is cut anywhere goes on from its checkpoint, with the score and the curve of an unbroken one."""

import contextlib
import json
import os
import shutil
import sys
import tempfile
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import thalweg as tw
from thalweg.experiments.assembly import assemble, run_study
from thalweg.experiments.execution.backend import Workload
from thalweg.experiments.execution.in_process import InProcessBackend, ThisProcess
from thalweg.experiments.runs.record import Record
from thalweg.experiments.runs.running_epochs import read_live
from thalweg.experiments.study.loop import Loop
from thalweg.experiments.study.settings import Settings
from thalweg.searchers.space import Space
from thalweg.trainables.checkpoints.store import DistantStore, Store
from thalweg.trainables.job import Goal
from thalweg.trainables.workers.interruption import Interruption
from thalweg.trainables.workers.isolated import IsolatedHost

EPOCHS = 6
SPACE = "space={x:{low:0.0,high:1.0}}"


class Training:
    """Its state is a count of epochs, and its loss is x + 1 / count. It is interrupted at the given moments."""

    def __init__(self, *cuts, period=1, writes_late=False, loads=True, names_epoch=False, epochs=EPOCHS):
        self.cuts, self.period, self.writes_late, self.loads = list(cuts), period, writes_late, loads
        self.names_epoch, self.epochs, self.trained = names_epoch, epochs, []

    def may_be_cut(self, *moment):
        if self.cuts and self.cuts[0] == moment:
            self.cuts.pop(0)
            raise KeyboardInterrupt

    def write(self, folder, epoch):
        if epoch % self.period == 0:
            (folder / "model").write_text(str(epoch))
            self.may_be_cut("between files", epoch)
            (folder / "optimiser").write_text(str(epoch))

    def __call__(self, params):
        folder, done, loss = tw.checkpoint_dir(), 0, 0.0
        if self.loads and (folder / "model").exists():
            done = int((folder / "model").read_text())
            assert done == int((folder / "optimiser").read_text())
        for epoch in range(done + 1, self.epochs + 1):
            self.trained.append(epoch)
            self.may_be_cut("training", epoch)
            loss = params["x"] + 1 / epoch
            if not self.writes_late:
                self.write(folder, epoch)
            tw.report(loss, **{"epoch": epoch} if self.names_epoch else {})
            if self.writes_late:
                self.write(folder, epoch)
            self.may_be_cut("reported", epoch)
        return loss


def leg(training, folder, **keys):
    settings = Settings(
        space=Space({"x": tw.Float(0, 1)}),
        output_dir=folder,
        sync=False,
        **{"budget": 1, "checkpoint_every": 0, **keys},
    )
    with assemble(settings, {}) as study, contextlib.ExitStack() as stack:
        patch = stack.enter_context(pytest.MonkeyPatch.context())
        patch.setattr("thalweg.experiments.reports.views.write", lambda *_: None)
        workload, interruption = Workload(training, capture=False), Interruption()
        run_study(study, lambda: ThisProcess().backend(study, workload, interruption), interruption)
    return study.record


def to_the_end(training, folder, **keys):
    while (record := leg(training, folder, **keys)).reason == "interrupted":
        pass
    return record


def is_unbroken(point, epochs=EPOCHS):
    losses = [point.params["x"] + 1 / epoch for epoch in range(1, epochs + 1)]
    return [row["value"] for row in point.last["curve"]] == losses and point.value == losses[-1]


MOMENTS = st.tuples(st.sampled_from(["training", "between files", "reported"]), st.integers(1, EPOCHS))


@settings(max_examples=40)
@given(st.lists(MOMENTS, max_size=3), st.integers(1, 3), st.sampled_from([None, EPOCHS]))
def test_any_cuts_give_the_unbroken_result_and_cost_one_period_each(cuts, period, max_epochs):
    training = Training(*cuts, period=period)
    with tempfile.TemporaryDirectory() as folder:
        record = to_the_end(training, Path(folder), max_epochs=max_epochs)
    assert is_unbroken(record.best) and record.epochs == EPOCHS
    assert len(training.trained) <= EPOCHS + period * len(cuts)


@pytest.mark.parametrize(
    "habit, cut",
    [
        ({"writes_late": True}, 5),
        ({"writes_late": True, "names_epoch": True}, 3),
        ({"loads": False}, 4),
        ({"loads": False, "names_epoch": True}, 2),
    ],
)
def test_a_training_that_goes_back_further_repeats_no_epoch_in_its_curve(tmp_path, habit, cut):
    record = to_the_end(Training(("training", cut), **habit), tmp_path, max_epochs=EPOCHS)
    assert is_unbroken(record.best)


def test_a_training_that_ignores_its_checkpoint_is_not_cut_short(tmp_path):
    leg(Training(), tmp_path, max_epochs=EPOCHS)
    record = to_the_end(Training(("training", 2), loads=False), tmp_path, max_epochs=EPOCHS, budget=2)
    assert all(map(is_unbroken, record.points))


def test_an_endless_training_is_still_ended_at_max_epochs(tmp_path):
    training = Training(("training", 4), epochs=1000)
    assert is_unbroken(to_the_end(training, tmp_path, max_epochs=EPOCHS).best) and max(training.trained) == EPOCHS + 3


def test_a_stored_checkpoint_of_format_2_is_gone_on_from(tmp_path):
    shutil.copytree(Path(__file__).parents[1] / "runs" / "fixtures" / "format-2-checkpoint", tmp_path / "out")
    training = Training()
    assert is_unbroken(leg(training, tmp_path / "out", max_epochs=EPOCHS).best) and training.trained == [4, 5, 6]


def test_checkpoint_every_limits_the_saving(tmp_path):
    training = Training(("training", 5))
    assert is_unbroken(to_the_end(training, tmp_path, checkpoint_every=3600).best)
    assert training.trained == [1, 2, 3, 4, 5, 2, 3, 4, 5, 6]


@pytest.mark.parametrize("kept_bytes", [0, 700, 4000])
def test_a_damaged_checkpoint_gives_way_to_the_one_before(tmp_path, kept_bytes):
    training = Training(("training", 5))
    leg(training, tmp_path)
    os.truncate(max(tmp_path.rglob("*.tar")), kept_bytes)
    assert is_unbroken(to_the_end(training, tmp_path).best) and training.trained[5:] == [4, 5, 6]


def test_a_full_disk_costs_the_checkpoint_and_not_the_trial(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Store, "publish", full)
    with pytest.warns(UserWarning, match="could not be saved"):
        result = tw.minimize(Training(), {"x": tw.Float(0, 1)}, budget=2, output_dir=tmp_path)
    assert result.failed == 0 and not list(tmp_path.rglob("draft*"))


@pytest.mark.parametrize("keys", [{}, {"noisy": True}, {"repeats": 2}])
def test_only_the_winners_checkpoint_stays_also_after_a_resume(tmp_path, keys):
    for budget in (3, 8):
        record = leg(Training(), tmp_path, budget=budget, searcher="random", **keys)
        kept = sorted(path.relative_to(tmp_path).as_posix() for path in tmp_path.rglob("model"))
        names = [f"{record.best.number}-1"] * ("repeats" in keys) + [record.best.number]
        assert kept == [f"trial-checkpoints/{name}/model" for name in names]
        assert (tmp_path / kept[0]).read_text() == str(EPOCHS) and not list(tmp_path.rglob("*.tar"))


def test_the_scheduler_continues_a_stopped_trial_and_pays_for_each_epoch_once(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    training = Training(epochs=20)
    record = leg(training, None, budget=30, scheduler="auto", max_epochs=20, checkpoint_every=3600)
    continued = [point for point in record.points if point.pauses and point.feasible]
    assert continued and all(is_unbroken(point, 20) for point in continued)
    for point in continued:
        assert point.last["inherited"] == len(point.pauses[-1]["curve"]) > 0
    assert record.epochs == len(training.trained) and not list(tmp_path.iterdir())


def test_a_running_trials_epochs_can_be_watched(tmp_path):
    seen = []

    def train(params):
        tw.report(0.25)
        seen.append(read_live(tmp_path))
        return 0.25

    leg(train, tmp_path, budget=2)
    assert seen == [{(0, 0): [0.25]}, {(1, 0): [0.25]}] and read_live(tmp_path) == {}


def test_outside_a_search_the_folder_is_an_empty_one():
    assert tw.checkpoint_dir() == tw.checkpoint_dir() and not list(tw.checkpoint_dir().iterdir())


PROGRAM = """
import json, os, sys, time
x, state, order = float(sys.argv[1]), os.path.join(sys.argv[2], "state.json"), sys.argv[3]
for epoch in range(json.load(open(state)) + 1 if os.path.exists(state) else 1, 5):
    open("trained", "a").write(f"{epoch} ")
    while epoch == 3 and not os.path.exists("killed"):
        if any(name == "2.tar" for _, _, names in os.walk("out") for name in names):
            open("killed", "w")
            os.kill(os.getpid(), 9)
    while epoch == 2 and not any(name == "1.tar" for _, _, names in os.walk("out") for name in names):
        time.sleep(0.01)
    with open(state, "w") as file:
        if order == "prints first":
            print(f"loss={x + 1 / epoch}", flush=True)
            time.sleep(0.2)  # with the file open and empty
        json.dump(epoch, file)
    if order == "saves first":
        print(f"loss={x + 1 / epoch}", flush=True)
"""


@pytest.mark.parametrize("order", ["saves first", "prints first"])
def test_a_killed_program_goes_on_from_a_whole_checkpoint(command, order):
    Path("train.py").write_text(PROGRAM)
    program = json.dumps([sys.executable, "train.py", "{x}", "{checkpoint_dir}", order])
    keys = "metric=loss", "budget=1", "checkpoint_every=0", "cluster=none", "tracker=none", "trial_timeout=60"
    assert command(f"command={program}", SPACE, *keys, "output_dir=out")[0] == 0
    point = Record.read(Path("out")).best
    assert [row["loss"] for row in point.last["curve"]] == [point.params["x"] + 1 / epoch for epoch in range(1, 5)]
    assert Path("trained").read_text() == "1 2 3 3 4 "


def test_a_point_that_always_crashes_is_blamed_in_the_end(command):
    Path("f.py").write_text("""
import os, thalweg as tw
def f(x):
    tw.checkpoint_dir()
    open("tries", "a").write(".")
    os.kill(os.getpid(), 9)
""")
    command("objective=f.py:f", SPACE, "budget=1", "isolate=true", "cluster=none", "tracker=none", "output_dir=out")
    assert "SIGKILL" in Record.read(Path("out")).finished[0].message and Path("tries").read_text() == "...."


def test_an_isolated_trial_on_another_node_keeps_large_files_at_the_driver(here, monkeypatch):
    Path("f.py").write_text("""
import os, thalweg as tw
def f(x):
    folder = tw.checkpoint_dir()
    if not (folder / "last").exists():
        (folder / "epoch 1").mkdir()
        (folder / "epoch 1" / "weights").write_bytes(bytes(range(256)) * 2**16)
        (folder / "last").symlink_to("epoch 1/weights")
        tw.report(2.0)
        os.kill(os.getpid(), 9)
    tw.report(float((folder / "last").read_bytes() == bytes(range(256)) * 2**16))
""")
    monkeypatch.setenv("TMPDIR", str(here))
    host = IsolatedHost({"_target_": "thalweg.trainables.user.code.Function", "objective": "f.py:f"}, Goal(), None)
    with assemble(Settings(space=Space({"x": tw.Float(0, 1)}), budget=1, output_dir=here / "out"), {}) as study:
        at_driver = study.restarts.checkpoints.store
        store = DistantStore("run", lambda method, *arguments: getattr(at_driver, method)(*arguments))
        backend = InProcessBackend(study, lambda job, listener: host.run(job.with_store(store)))
        Loop(study, backend, Interruption()).run()
    assert study.record.best.last["curve"] == [{"value": 2.0}, {"value": 1.0}]


def test_a_built_in_network_ends_as_if_it_had_not_been_cut(command, monkeypatch):
    from thalweg.trainables.networks import loop

    keys = "+experiment=19cnn", "data=digits", "budget=1", "epochs=4", "train_size=300", "trainable.shuffle=true"
    keys += "checkpoint_every=0", "cluster=none", "tracker=none"
    assert command(*keys, "output_dir=whole")[0] == 0
    error_rate, calls = loop.error_rate, []

    def cut_in_the_third_epoch(*arguments):
        calls.append(1)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return error_rate(*arguments)

    monkeypatch.setattr(loop, "error_rate", cut_in_the_third_epoch)
    assert command(*keys, "output_dir=cut")[0] == 130 and command("resume=cut")[0] == 0
    whole, cut = (Record.read(Path(name)) for name in ("whole", "cut"))
    assert cut.best.last["restored"] == 2 and cut.best.last["curve"] == whole.best.last["curve"]
    assert Path("cut/weights-0.pt").read_bytes() == Path("whole/weights-0.pt").read_bytes()
