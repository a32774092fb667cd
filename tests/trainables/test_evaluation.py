"""What an objective may return and report, and what each is taken to mean."""

import collections
import dataclasses
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import torch

import thalweg as tw
from thalweg.trainables.evaluation import Goal, Job, evaluate

Scores = collections.namedtuple("Scores", "loss accuracy")


@dataclasses.dataclass
class Summary:
    loss: float
    note: str = "fine"


def outcome_of(trainable, metric=None, listener=None, measured=False, **job):
    return evaluate(trainable, Job(0, 0, {}, 7, **job), Goal(metric, measured=measured), listener)


def stop_at(epoch):
    heard = []

    def listen(value):
        heard.append(value)
        return tw.Verdict.STOP if len(heard) == epoch else tw.Verdict.CONTINUE

    return listen


@pytest.mark.parametrize(
    ("answer", "metric", "limits"),
    [
        (torch.tensor(0.5, requires_grad=True), None, []),
        (torch.tensor([[0.5]], dtype=torch.bfloat16), None, []),
        (np.array([0.5]), None, []),
        (pd.Series([0.5]), None, []),
        (pd.Series({"loss": 0.5, "accuracy": 0.9}), "loss", []),
        (pd.DataFrame([{"loss": 0.5, "accuracy": 0.9}]), "loss", []),
        (Scores(0.5, 0.9), "loss", []),
        (Summary(0.5), "loss", []),
        ((torch.tensor(0.5), torch.tensor([-1.0, 2.0])), None, [-1, 2]),
        ((0.5, np.array([2.0])), None, [2]),
        ((0.5, pd.Series([-1, 2])), None, [-1, 2]),
        ({"value": 0.5, "constraints": torch.tensor(2.0)}, None, [2]),
        ({"value": 0.5, "constraints": pd.Series({"memory": -3})}, None, [-3]),
        ({"value": 0.5, "constraints": None}, None, []),
    ],
    ids=str,
)
def test_each_librarys_form_of_a_result_means_the_same(answer, metric, limits):
    outcome = outcome_of(lambda p: answer, metric)
    assert (outcome.status, outcome.value, outcome.constraints) == ("complete", 0.5, limits)


@pytest.mark.parametrize(
    "second",
    [0.9, torch.tensor(0.9), np.array(0.9), np.float32(0.9), {"accuracy": 0.9}, "model.pt", None],
    ids=repr,
)
def test_the_second_of_a_pair_is_no_constraint_unless_it_is_a_list(second):
    outcome = outcome_of(lambda p: (torch.tensor(0.5), second))
    assert outcome.status == "failed" and outcome.fatal and "which is the score" in outcome.message


def test_two_lone_numbers_are_refused_unless_constraints_were_announced():
    pair = torch.tensor([0.5]), torch.tensor([0.9])
    assert outcome_of(lambda p: pair).fatal
    assert outcome_of(lambda p: (0.5, {"memory": 2}), measured=True).constraints == [2]


@pytest.mark.parametrize(
    "answer", [torch.tensor([0.5, 0.6]), np.array([]), pd.NA, np.ma.masked, 1 + 2j, np.complex64(1j)]
)
def test_what_is_not_one_real_number_fails(answer):
    assert outcome_of(lambda p: answer).status == "failed"


def test_reports_take_dicts_and_constraints_and_the_last_with_the_metric_counts():
    def train(p):
        tw.report({"loss": torch.tensor(3.0)})
        tw.report(loss=2, constraints=[1, -1])
        tw.report(test_accuracy=0.9)

    outcome = outcome_of(train, "loss")
    assert (outcome.value, outcome.constraints, outcome.metrics) == (2, [1, -1], {"test_accuracy": 0.9})


def test_a_report_that_is_no_number_is_not_passed_over():
    outcome = outcome_of(lambda p: tw.report(3) or tw.report(np.array([2, 1])))
    assert outcome.status == "failed" and "single number" in outcome.message


def test_a_scheduler_never_judges_a_mixture_of_metrics():
    outcome = outcome_of(lambda p: [tw.report(train=1), tw.report(valid=2)][0], listener=stop_at(9))
    assert outcome.fatal and "both train and valid" in outcome.message


def test_threads_have_the_trials_seed_and_reports():
    def fold(number):
        tw.report(number)
        return tw.trial_seed()

    with ThreadPoolExecutor(2) as pool:  # it outlives the first trial
        for _ in range(2):
            outcome = outcome_of(lambda p: min(pool.map(fold, [1, 2, 3])))
            assert outcome.value == 7 and sorted(row["value"] for row in outcome.curve) == [1, 2, 3]


def test_a_thread_left_by_one_trial_cannot_score_the_next():
    late = threading.Event()
    straggler = threading.Thread(target=lambda: late.wait(60) and tw.report(-100))
    outcome_of(lambda p: straggler.start() or 1)

    def second(p):
        tw.report(5)
        late.set()
        straggler.join(60)

    outcome = outcome_of(second)
    assert outcome.value == 5 and "earlier trial" in outcome.remarks[0]


def test_a_trial_that_swallows_its_stop_is_still_stopped():
    def stubborn(p):
        try:
            for loss in (3, 2, 1):
                tw.report(loss)
        except BaseException:
            return 0.0

    outcome = outcome_of(stubborn, listener=stop_at(2))
    assert (outcome.status, outcome.value) == ("stopped", 2)


@pytest.mark.parametrize(("epochs", "value", "overran"), [(2, -1, False), (3, -1, False), (50, 1 / 3, True)])
def test_max_epochs_ends_only_a_training_that_goes_on(epochs, value, overran):
    def train(p):
        for epoch in range(1, epochs + 1):
            tw.report(1 / epoch)
        return -1

    outcome = outcome_of(train, max_epochs=3, last_report=4)
    assert (outcome.status, outcome.value, outcome.overran) == ("complete", value, overran)
    assert len(outcome.curve) == min(epochs, 3)
