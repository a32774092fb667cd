import contextlib
import functools
import multiprocessing
import os
import queue
import signal
import subprocess
import sys
import time

import pytest

import thalweg as tw
from tests.conftest import ROOT
from thalweg.trainables.evaluation import Goal, Job, evaluate
from thalweg.trainables.ranks.processes import is_alive
from thalweg.trainables.workers.interruption import Interruption
from thalweg.verdict import Verdict

FORK = multiprocessing.get_context("fork")
SPACE = {"x": tw.Float(0, 1)}


def run_ranks(target, *ranks):
    def as_rank(rank):
        os.environ.update({} if rank is None else {"RANK": str(rank)})
        target(rank)

    processes = [FORK.Process(target=as_rank, args=(rank,)) for rank in ranks]
    for process in processes:
        process.start()
    for process in processes:
        process.join(20)


def outcome_of(objective, listener=None):
    return evaluate(objective, Job(0, 0, {}, seed=7), Goal(), listener)


def test_only_rank_zero_counts_and_each_has_the_seed():
    def rank(number):
        for epoch in range(3):
            tw.report(tw.trial_seed() + epoch + 100 * number)

    assert [row["value"] for row in outcome_of(lambda p: run_ranks(rank, 1, 0, 2)).curve] == [7, 8, 9]


def test_processes_without_a_rank_count_in_turn_but_not_side_by_side():
    in_turn = outcome_of(lambda p: [run_ranks(lambda _, k=k: tw.report(k), None) for k in (2, 1)] and None)
    assert (in_turn.value, len(in_turn.curve)) == (1, 2)
    barrier = FORK.Barrier(2)
    rivals = outcome_of(lambda p: run_ranks(lambda _: (tw.report(1.0), barrier.wait(30)), None, None))
    assert rivals.status == "failed" and "not clear" in rivals.message


def test_a_stop_ends_ranks_that_wait_and_an_objective_that_waits_for_them():
    pids, timed_out = [], []

    def objective(params):
        answers = FORK.Queue()
        processes = [FORK.Process(target=time.sleep, args=(600,)), FORK.Process(target=tw.report, args=(0.5,))]
        for process in processes:
            process.start()
            pids.append(process.pid)
        with contextlib.suppress(queue.Empty):
            answers.get(timeout=120)
        timed_out.append(True)

    outcome = outcome_of(objective, lambda values: Verdict.STOP)
    assert (outcome.status, outcome.value) == ("stopped", 0.5) and not any(map(is_alive, pids))
    assert not timed_out


def test_a_process_of_an_earlier_trial_is_not_heard():
    go, processes = FORK.Event(), []

    def first(params):
        processes.append(FORK.Process(target=lambda: (go.wait(60), tw.report(-5.0))))
        processes[0].start()
        return 1.0

    def second(params):
        tw.report(2.0)
        go.set()
        processes[0].join(60)

    outcome_of(first)
    outcome = outcome_of(second)
    assert outcome.value == 2.0 and "earlier trial" in outcome.remarks[0]


def test_a_checkpoint_waits_for_the_slowest_ranks_files(here):
    def rank(step, number):
        for epoch in range(tw.epochs_done(), 6):
            assert not epoch or (tw.checkpoint_dir() / str(number)).read_text() == str(epoch)
            step.wait(10)
            time.sleep(0.05 * number)
            with tw.saving() as folder:
                (folder / str(number)).write_text(str(epoch + 1))
            tw.report(1 / (epoch + 1))

    class PausesOnce(tw.Scheduler):
        def suggest(self):
            trial = self.searcher.ask() or (self.paused and self.searcher.trials[0])
            return tw.Suggestion(trial) if trial else None

        def judge(self, trial, curve):
            return tw.Verdict.PAUSE if len(curve) in (3, 4) else tw.Verdict.CONTINUE

    keys = {"scheduler": PausesOnce, "max_epochs": 6, "output_dir": "run"}
    result = tw.minimize(lambda p: run_ranks(functools.partial(rank, FORK.Barrier(2)), 0, 1), SPACE, budget=1, **keys)
    assert (result.epochs, result.best_value) == (7, 1 / 6)  # the pause after 4 came before rank 1 was known to save
    assert [(result.best_checkpoint / name).read_text() for name in "01"] == ["6", "6"]


@pytest.mark.parametrize(
    "epoch",
    [
        "print('loss', v); tw.report(loss=v)",
        "tw.report(loss=v); print('loss', v)",
        "print(f'epoch {k} loss={v}'); print(f'epoch {k} loss={v}')",
        "print(f'[rank1] loss={v + 9}'); print(f'[rank0] loss={v}'); print(f'[rank1] loss={v + 9}')",
        "print(f'rank 0 epoch {k} loss={v}'); print(f'rank 1 epoch {k} loss={v + 9}')",
        "print(f'loss={v}'); print(f'loss={v}')",
        "print(f'lora rank 8 loss={v}')",
    ],
)
def test_a_programs_epoch_counts_once_however_often_it_is_said(here, command, monkeypatch, epoch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    (here / "train.py").write_text(f"import thalweg as tw\nfor k, v in enumerate([4.0, 3.0, 2.0, 1.0]):\n    {epoch}\n")
    keys = ["space={x:[1]}", "metric=loss", "max_epochs=4", "cluster=none", "tracker=none", "output_dir=run"]
    assert command(f"command={sys.executable} train.py {{x}}", *keys)[0] == 0
    assert [(trial.curve, trial.value) for trial in tw.load("run").trials] == [([4, 3, 2, 1], 1)]


SCRIPT = """
import multiprocessing, pickle, sys
import thalweg as tw

class Model:
    def __init__(self, weight):
        self.weight = weight

def doubled(model):
    return Model(2 * model.weight)

def train(params):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        model = pool.apply(doubled, (pickle.loads(pickle.dumps(Model(params["x"]))),))
    assert type(model) is Model and sys.argv[1:] == ["--flag"]
    return model.weight

if __name__ == "__main__":
    trial = tw.minimize(train, {"x": tw.Choice([3])}, isolate=True).trials[0]
    print(trial.value or trial.message)
"""


@pytest.mark.parametrize("start_method", ["spawn", "forkserver"])
def test_a_scripts_own_classes_reach_pickles_and_spawned_processes_from_a_worker(here, start_method):
    (here / "tune.py").write_text(SCRIPT.replace("spawn", start_method))
    variables = os.environ | {"PYTHONPATH": str(ROOT)}
    assert subprocess.check_output([sys.executable, "tune.py", "--flag"], env=variables, timeout=120) == b"6.0\n"


UNDER_A_SCHEDULER = """
import multiprocessing, os, sys
import thalweg as tw

def epochs():
    for epoch in range(3):
        tw.report(loss=float(os.environ["X"]), seed=tw.trial_seed())

def train(params):
    os.environ["X"] = str(params["x"])
    process = multiprocessing.get_context(sys.argv[1]).Process(target=epochs)
    process.start()
    process.join()
    tw.report(own_seed=tw.trial_seed())

if __name__ == "__main__":
    before = multiprocessing.get_context(sys.argv[1]).Process(target=print)
    before.start()
    before.join()
    space, keys = {"x": tw.Choice([1.0, 2.0, 3.0, 4.0])}, {"scheduler": "asha", "max_epochs": 3, "noisy": True}
    trials = tw.minimize(train, space, "grid", 4, metric="loss", **keys).trials
    assert [trial.value for trial in trials] == [trial.params["x"] for trial in trials], trials
    assert {trial.status for trial in trials} == {"complete", "stopped"}
    assert len({trial.metrics["seed"] for trial in trials}) == 4
    assert all(trial.metrics["seed"] == trial.metrics["own_seed"] for trial in trials if trial.status == "complete")
"""


@pytest.mark.parametrize("start_method", ["fork", "forkserver", "spawn"])
def test_each_trials_process_finds_its_own_trial_and_seed(here, start_method):
    """A fork server outlives a trial, and its children have the environment that it was started with."""
    (here / "tune.py").write_text(UNDER_A_SCHEDULER)
    variables = os.environ | {"PYTHONPATH": str(ROOT)}
    done = subprocess.run([sys.executable, "tune.py", start_method], env=variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_a_rank_that_is_killed_counts_as_a_kill_under_its_launcher(here):
    import torch

    from thalweg.trainables.user.command import Command

    (here / "rank.py").write_text("import os\nos.kill(os.getpid(), 9)\n")
    assert outcome_of(Command([sys.executable, "-m", "torch.distributed.run", "rank.py"])).signal == 9
    forked = functools.partial(torch.multiprocessing.start_processes, start_method="fork")
    assert outcome_of(lambda params: forked(lambda rank: os.kill(os.getpid(), 9))).signal == 9


def test_a_forked_process_of_a_trial_ends_at_sigterm_whatever_handler_the_worker_had():
    def handler_in_a_child():
        with FORK.Pool(1) as pool:
            return pool.apply(signal.getsignal, (signal.SIGTERM,))

    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with Interruption().watching():
            assert handler_in_a_child() == signal.SIG_DFL
    finally:
        signal.signal(signal.SIGTERM, before)
