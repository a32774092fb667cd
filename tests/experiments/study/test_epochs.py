"""What counts as an epoch, what is saved at one, and what that costs."""

import contextlib
import json
import os
import tarfile
import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import thalweg as tw
from thalweg.trainables import reports
from thalweg.trainables.checkpoints import archives
from thalweg.trainables.checkpoints.contents import bytes_in
from thalweg.trainables.checkpoints.store import Store
from thalweg.trainables.reports import Reports, StepThinner

SPACE = {"x": tw.Float(0, 1)}


def to_the_end(train, **keys):
    while True:
        with contextlib.suppress(KeyboardInterrupt):
            return tw.minimize(train, SPACE, **{"budget": 1, "checkpoint_every": 0, "output_dir": "out"} | keys)


def explicit(trained, epochs=6, cut=None, write=lambda folder, epoch: (folder / "state").write_text(str(epoch))):
    def train(params):
        for epoch in range(tw.epochs_done() + 1, epochs + 1):
            trained.append(epoch)
            if len(trained) == cut:
                raise KeyboardInterrupt
            with tw.saving() as folder:
                write(folder, epoch)
            tw.report(params["x"] + 1 / epoch)

    return train


def test_an_endless_training_that_says_its_epoch_goes_on_from_it(here):
    with pytest.warns(UserWarning, match="goes on past"):
        result = to_the_end(explicit(trained := [], epochs=1000, cut=12), max_epochs=6, budget=2, searcher="random")
    assert trained == [*range(1, 10), 1, 2, 3, 3, 4, 5, 6]
    assert (here / "out" / "trial-checkpoints" / str(result.best_trial.number) / "state").read_text() == "6"


def test_a_folder_that_changes_while_it_is_packed_is_not_saved(here, monkeypatch):
    """A trainer may write its next checkpoint from another thread."""
    pack = archives.pack

    def pack_while_it_writes(folder, store, name, progress, large):
        if progress.epochs == 3 and trained.count(3) == 1:
            (folder / "state").write_text("4")
        pack(folder, store, name, progress, large)

    def train(params):
        if done := tw.epochs_done():
            found.append((done, int((tw.checkpoint_dir() / "state").read_text())))
        explicit(trained, cut=4)(params)

    monkeypatch.setattr(archives, "pack", pack_while_it_writes)
    trained, found = [], []
    to_the_end(train)
    assert found == [(2, 2)]


def test_a_block_that_fails_saves_nothing(here):
    def train(params):
        starts.append(tw.epochs_done())
        for epoch in range(starts[-1] + 1, 6):
            with contextlib.suppress(OSError), tw.saving() as folder:
                (folder / "state").write_text(str(epoch))
                if epoch == 3:
                    raise OSError
            tw.report(1 / epoch)
            if epoch == 3 and len(starts) == 1:
                raise KeyboardInterrupt

    starts = []
    assert to_the_end(train).best_value == 1 / 5 and starts == [0, 2]


@pytest.mark.parametrize("mistake", ["inside", "after", "never"])
def test_saving_in_the_wrong_place_is_pointed_out_and_skips_no_epoch(here, mistake):
    def train(params):
        file = tw.checkpoint_dir() / "steps"
        steps = int(file.read_text()) if tw.epochs_done() else 0
        for epoch in range(tw.epochs_done(), 6):
            steps += 1
            if mistake == "after":
                tw.report(steps)
            with tw.saving() if mistake != "never" else contextlib.nullcontext():
                file.write_text(str(steps))
                if mistake == "inside":
                    tw.report(steps)
            if mistake == "never":
                tw.report(steps)
            if epoch == 3 and not cuts:
                cuts.append(epoch)
                raise KeyboardInterrupt

    cuts = []
    with pytest.warns(UserWarning, match="nothing (is|was) saved"):
        assert to_the_end(train).best_trial.curve == [1, 2, 3, 4, 5, 6]


def test_a_large_file_that_has_not_changed_is_stored_once_and_checked_when_it_is_put_back(here):
    def write(folder, epoch):
        if epoch == 1:
            (folder / "frozen").write_bytes(b"x" * archives.LARGE)
        (folder / "state").write_text(str(epoch))

    train, keys = explicit(trained := [], cut=4, write=write), {"budget": 1, "checkpoint_every": 0, "output_dir": "out"}
    with pytest.raises(KeyboardInterrupt):
        tw.minimize(train, SPACE, **keys)
    (copy,) = here.rglob("*.file")
    assert len(list(here.rglob("*.tar"))) == 2
    copy.write_bytes(b"y" + b"x" * (archives.LARGE - 1))
    tw.minimize(train, SPACE, **keys)
    assert trained[4:] == [1, 2, 3, 4, 5, 6]
    assert (here / "out" / "trial-checkpoints" / "0" / "frozen").read_bytes() == b"x" * archives.LARGE


def test_a_large_file_that_the_file_system_can_clone_is_not_written_again(tmp_path, monkeypatch):
    (source := tmp_path / "weights").write_bytes(b"x" * 100)
    monkeypatch.setattr("fcntl.ioctl", lambda copy, request, original: os.write(copy, os.read(original, 100)))
    monkeypatch.setattr(Store, "append", None)
    stored = archives.store_large_file(source, Store(str(tmp_path)), ".")
    assert (tmp_path / stored.name).read_bytes() == source.read_bytes()


def test_a_failed_trial_goes_on_from_its_checkpoint_when_it_is_retried(here):
    def write(folder, epoch):
        (folder / "state").write_text(str(epoch / (len(trained) != 4)))

    train = explicit(trained := [], write=write)
    with pytest.warns(UserWarning, match="failed"):
        to_the_end(train)
    assert len(to_the_end(train, retry_failed=True).best_trial.curve) == 6 and trained == [1, 2, 3, 4, 4, 5, 6]


def test_checkpoint_space_is_kept_to_and_changes_no_score(here):
    def write(folder, epoch):
        (folder / "state").write_bytes(bytes([epoch]) * 100_000)
        used.append(bytes_in(Path(folder).parent))

    keys = {"scheduler": "auto", "max_epochs": 9, "budget": 27, "searcher": "random"}
    used = []
    free = to_the_end(explicit([], 9, write=write), **keys)
    most, used = max(used), []
    with pytest.warns(UserWarning, match="paused trials are dropped"):
        capped = to_the_end(explicit([], 9, write=write), **keys, output_dir="capped", checkpoint_space="700kB")
    assert max(used) <= 700_000 < most and capped.best_value == free.best_value


def test_the_number_of_epochs_may_be_a_parameter():
    def train(params):
        for epoch in range(1, params["epochs"] + 1):
            tw.report(params["x"] + 1 / epoch)

    space = SPACE | {"epochs": tw.Choice([3, 9, 27])}
    result = tw.minimize(train, space, "random", 40, scheduler="asha", max_epochs="epochs")
    assert all((len(t.curve) == t.params["epochs"]) == (t.status == "complete") for t in result.trials)
    assert result.epochs < sum(trial.params["epochs"] for trial in result.trials) / 2
    for name, message in (("epoch", "Did you mean 'epochs'"), ("x", "whole number")):
        with pytest.raises(tw.InputError, match=message):
            tw.minimize(train, space, max_epochs=name)


@pytest.mark.parametrize("scheduler", ["asha", "auto"])
@pytest.mark.parametrize("searcher", ["random", "auto"])
def test_a_scheduler_keeps_the_front_of_several_objectives(scheduler, searcher):
    def train(p):
        for epoch in range(1, 10):
            tw.report(error=p["x"] + p["waste"] + 1 / epoch, size=1 - p["x"] + p["waste"])

    keys = {"space": SPACE | {"waste": tw.Float(0, 1)}, "metric": ["error", "size"], "searcher": searcher, "budget": 30}
    result = tw.minimize(train, **keys, scheduler=scheduler, max_epochs=9)
    assert result.failed == 0 and any(trial.status == "stopped" for trial in result.trials)
    assert all(len(trial.curve) == 9 for trial in result.front)
    if searcher == "random":
        assert result.front == tw.minimize(train, **keys).front and result.epochs < 0.7 * 9 * 30


def test_an_objective_that_is_known_only_at_the_end_lets_every_training_finish():
    def train(p):
        for epoch in range(1, 4):
            tw.report(error=p["x"] + 1 / epoch)
        return {"seconds": 1 - p["x"]}

    with pytest.warns(UserWarning, match="every objective"):
        result = tw.minimize(train, SPACE, budget=6, metric=["error", "seconds"], scheduler="asha")
    assert all(trial.status == "complete" for trial in result.trials)


@pytest.mark.parametrize(
    ("was", "now", "is_refused"), [(3, 30, True), (3, None, True), (None, 20, False), (None, 5, True)]
)
def test_a_resume_with_another_max_epochs_is_refused_if_scores_would_not_compare(here, was, now, is_refused):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        to_the_end(explicit([], 20), max_epochs=was)
        with pytest.raises(tw.InputError, match="max_epochs") if is_refused else contextlib.nullcontext():
            assert len(to_the_end(explicit([], 20), max_epochs=now, budget=2).trials) == 2


@given(st.integers(1, 200), st.integers(0, 200))
def test_step_reports_are_thinned_evenly_and_alike_across_a_restart(count, restart_at):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(reports, "MAX_STEP_REPORTS", 8)
        thinner, rows = StepThinner(), []
        for step in range(count):
            thinner = StepThinner(json.loads(json.dumps(thinner.counts))) if step == restart_at else thinner
            thinner.add({"step": step}, rows, lambda row: "epoch" in row)
            rows += [{"epoch": step}] * (step % 10 == 0)
    steps = [row["step"] for row in rows if "step" in row]
    stride = next(2**k for k in range(9) if count <= 8 * 2**k)
    assert steps == list(range(0, count, stride)) and sum("epoch" in row for row in rows) == -(-count // 10)
    assert [*steps, *(row["step"] for row in thinner.last_reports())][-1] == count - 1


@given(st.lists(st.dictionaries(st.sampled_from("abc"), st.floats(allow_nan=False, allow_infinity=False))))
def test_compact_reports_give_back_their_rows(rows):
    assert Reports(rows).tolist() == rows and Reports(rows)[1::2] == rows[1::2]


def test_a_trials_reports_are_a_plain_list_and_an_archive_a_plain_tar(here):
    with pytest.raises(KeyboardInterrupt):
        tw.minimize(explicit([], cut=3), SPACE, budget=1, checkpoint_every=0, output_dir="out")
    with tarfile.open(max(here.rglob("*.tar"))) as archive:
        assert archive.extractfile("./state").read() == b"2"
    trial = to_the_end(explicit([], cut=3)).best_trial
    assert json.loads(json.dumps(trial.reports)) == [{"value": value} for value in trial.curve]


def test_a_large_file_that_changes_in_memory_alone_is_saved_anew(here):
    def train(params):
        file = tw.checkpoint_dir() / "weights"
        weights = np.memmap(file, np.uint8, "r+" if tw.epochs_done() else "w+", shape=archives.LARGE)
        for epoch in range(tw.epochs_done(), 6):
            with tw.saving():
                weights[0] += 1
            tw.report(weights[0])
            if epoch == 3 and not cuts:
                cuts.append(epoch)
                raise KeyboardInterrupt

    cuts = []
    assert to_the_end(train).best_trial.curve == [1, 2, 3, 4, 5, 6]


def test_once_trainings_are_known_to_stop_early_a_restart_does_not_pass_over_their_test(here):
    def train(params):
        for epoch in range(tw.epochs_done() + 1, 10):
            with tw.saving() as folder:
                (folder / "state").write_text(str(epoch))
            tw.report(1 / epoch)
            if epoch == 4:
                break
        endings.append(epoch)
        if len(endings) == 2:
            raise KeyboardInterrupt

    endings = []
    assert [len(trial.curve) for trial in to_the_end(train, budget=2, max_epochs=9).trials] == [4, 4]
