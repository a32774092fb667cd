import math
import types

import numpy as np
import pytest

import thalweg as tw
from thalweg import Verdict
from thalweg.searchers.stopping.asha import Asha


@pytest.mark.parametrize(("grace", "reduction"), [(1, 3), (2, 2), (3, 4)])
def test_its_verdicts_are_rays_own(grace, reduction):
    schedulers = pytest.importorskip("ray.tune.schedulers")
    rays = schedulers.ASHAScheduler(metric="loss", mode="min", max_t=30, grace_period=grace, reduction_factor=reduction)
    searcher, rng = tw.create("random", {"x": tw.Float(0, 1)}, budget=120), np.random.default_rng(grace)
    ours, running, ends = Asha(searcher, grace=grace, reduction=reduction), [], []
    while len(ends) < 100:
        while len(running) < 4:  # trials report in any order
            trial = ours.next_suggestion().trial
            running.append((trial, types.SimpleNamespace(trial_id=trial.number), []))
            rays.on_trial_add(None, running[-1][1])
        place = rng.integers(4)
        trial, handle, curve = running[place]
        curve.append(trial.params["x"] + rng.normal(0, 0.1))
        continues = len(curve) < 30 and goes_on(ours, trial, curve)
        verdict = rays.on_trial_result(None, handle, {"training_iteration": len(curve), "loss": curve[-1]})
        assert continues == (verdict == "CONTINUE")
        if not continues:
            ours.learn(trial, curve)
            ends.append(len(running.pop(place)[2]))
    assert {grace, grace * reduction, 30} <= set(ends)


def goes_on(scheduler, trial, curve):
    return scheduler.verdict_on(trial, curve) is Verdict.CONTINUE


def test_a_diverged_trial_stops_and_sets_no_bar():
    asha = Asha(tw.create("random", {"x": tw.Float(0, 1)}))
    assert [goes_on(asha, asha.next_suggestion().trial, [value]) for value in (1.0, math.nan, 1.1, 0.9)] == [
        True,
        False,
        False,
        True,
    ]


def test_a_refining_trial_is_spared():
    asha = Asha(tw.create("auto", {"x": tw.Float(0, 1)}))
    best, exploring, refining = (asha.next_suggestion().trial for _ in range(3))
    refining.notes["step"] = "near"
    assert goes_on(asha, best, [0.0]) and goes_on(asha, refining, [1.0]) and not goes_on(asha, exploring, [1.0])
