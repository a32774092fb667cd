import re
from pathlib import Path

from tests.experiments.execution.tune.test_on_ray import SPACE, finish
from thalweg.experiments.cli import check

TRAINING = """
import time, thalweg as tw
def f(x):
    for epoch in range(1, 1001):
        open("epochs", "a").write(".")
        time.sleep(0.1)
        tw.report(x + 1 / epoch)
def broken(x):
    print("loading the data")
    raise FileNotFoundError("train.csv")
"""


def test_it_trains_two_epochs_on_a_node_and_forecasts_the_whole_run(spawn):
    Path("f.py").write_text(TRAINING)
    keys = "max_epochs=1000", "budget=71", "cluster.gpus=2", "cluster.cpus=2", "tracker.project=mine"
    output, _ = finish(spawn("check", "objective=f.py:f", SPACE, *keys, "output_dir=out"))
    assert Path("epochs").read_text() == ".." and not Path("out").exists() and not Path("wandb").exists()
    assert "2 CPUs and 2 GPUs: it ran on the CPU. Hint" in output and "W&B: offline" in output
    # 36 rounds of at least 100 s.
    assert int(re.search(r"about (\d+):\d\d:\d\d, for 71 trials .* 2 at once", output)[1]) >= 1


def test_a_failing_trial_fails_the_check_with_its_log(command):
    Path("f.py").write_text(TRAINING)
    status, output, _ = command("check", "objective=f.py:broken", SPACE, "cluster=none")
    assert status == 1 and "FAILED. FileNotFoundError: train.csv" in output and "loading the data" in output


def test_a_training_of_unknown_length_is_ended_and_gives_a_lower_bound(command):
    Path("f.py").write_text(TRAINING)
    status, output, _ = command("check", "objective=f.py:f", SPACE, "cluster=none", "budget=10", "--seconds", "0.5")
    assert status == 0 and "It was ended after 0.5 s" in output and "Expected length: more than" in output


def test_other_versions_are_named_before_missing_packages():
    ours, theirs = {"black": "1", "numpy": "2.1", "torch": "2.4"}, {"numpy": "2.1", "torch": "2.3", "extra": "1"}
    assert check._differences(ours, theirs) == ["torch 2.3 (here 2.4)", "no black"]
