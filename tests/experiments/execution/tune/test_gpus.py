"""Ray is told that there are GPUs, which is enough for placement. A stand-in plays PyTorch's account of the memory."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.experiments.execution.tune.test_on_ray import finish, results, wait_for
from tests.experiments.runs.test_runs import summary
from thalweg.experiments.execution.tune import gpus, resources
from thalweg.trainables import devices
from thalweg.trainables.job import Outcome

pytestmark = pytest.mark.slow

WHOLE = {"CPU": 1.0, "GPU": 1.0}


def packed(shares, cores=32, cards=2, workers=None):
    packing = gpus.Packing(WHOLE, automatic=True, workers=workers)
    for share in shares:
        packing.learn(Outcome("complete", gpu_share=share))
    packing.repack({"node": {"CPU": cores, "GPU": cards}})
    return packing.request


@pytest.mark.parametrize(
    "shares, limits, on_a_card",
    [
        ([0.05, 0.05], {}, 1),
        ([0.05] * 3, {}, 4),
        ([0.05, 0.2, 0.05], {}, 3),
        ([0.05, 0.05, 0.05, 0.4], {}, 1),
        ([0.05] * 3, {"cores": 5}, 2),
        ([0.05] * 3, {"workers": 2}, 1),
        ([0.05] * 3, {"workers": 4}, 2),
    ],
)
def test_trials_share_a_card_by_the_memory_that_they_were_seen_to_need(shares, limits, on_a_card):
    assert packed(shares, **limits)["GPU"] == pytest.approx(1 / on_a_card, abs=1e-4)


@given(st.floats(0.01, 1), st.integers(1, 8), st.integers(8, 64), st.integers(8, 40))
def test_packing_never_overfills_a_card_or_leaves_one_idle(share, cards, cores, workers):
    request = packed([share] * 3, cores, cards, workers)
    assert share <= request["GPU"] and gpus.idle_note({"n": {"CPU": cores, "GPU": cards}}, request, workers) is None


def test_idle_cards_are_named_with_their_cause():
    nodes = {"node": {"CPU": 8, "GPU": 4}}
    assert "3 of the 4 GPUs will stay idle. Raise workers" in gpus.idle_note(nodes, {"CPU": 1, "GPU": 0.25}, 4)
    assert "2 of the 4 GPUs will stay idle. Lower cpus_per_trial" in gpus.idle_note(nodes, {"CPU": 4, "GPU": 1}, None)
    assert resources.slots(nodes, {"CPU": 0.5, "GPU": resources.share(3)}) == 12


def test_a_programs_use_of_its_cards_is_seen_while_it_runs(tmp_path, monkeypatch):
    (device := tmp_path / "nvidia0").touch()
    (smi := tmp_path / "nvidia-smi").write_text(f"#!/bin/sh\ncat {tmp_path / 'used'}\n")
    smi.chmod(0o755)
    (tmp_path / "used").write_text("3\n3\n")
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    monkeypatch.setattr(devices, "_DEVICE_FILE", devices.re.compile(str(device)))
    watch = devices.GpuWatch(["0", "1"])
    with watch.looking():
        pass
    assert "did not use it" in watch.hint()
    (tmp_path / "used").write_text("900\n3\n")
    with watch.looking(), device.open() as file:
        program = subprocess.Popen(["sleep", "60"], stdin=file)
        file.close()
        wait_for(lambda: watch.any_used, 50)
        program.kill()
        program.wait(30)
    assert "left 1 of its 2 GPUs idle" in watch.hint()


def test_a_gpu_that_torch_cannot_use_does_not_bring_the_papers_scale(spawn):
    import torch

    if torch.cuda.is_available():
        pytest.skip("needs a machine without a GPU")
    keys = "+experiment=6mlp", "data=digits", "budget=1", "cluster.gpus=2", "gpus_per_trial=2", "tracker=none"
    output, errors = finish(spawn(*keys, "output_dir=out"))
    assert summary("out")["scale"] == "cpu" and summary("out")["failed"] == 0
    assert "GPU cannot be used" in output + errors


GREEDY = """
import os, time
def f(x):
    mine = f"running-{os.getpid()}"
    open(mine, "w")
    crowded = lambda: sum(name.startswith("running-") for name in os.listdir()) > 1
    try:
        deadline = time.monotonic() + 100
        while not (os.path.exists("met") or crowded()) and time.monotonic() < deadline:
            time.sleep(0.02)
        open("met", "w")
        time.sleep(0.3)
        if x == 2 or (x == 1 and not os.path.exists("failed")) or (x == 1 and crowded()):
            x == 1 and open("failed", "w")
            raise RuntimeError("CUDA out of memory. Tried to allocate 2.00 GiB")
        return x
    finally:
        os.remove(mine)
"""


def test_out_of_memory_on_a_shared_card_is_tried_again_alone_and_an_unused_card_gets_a_hint(spawn):
    Path("f.py").write_text(GREEDY)
    keys = "space={x:[0,1,2,3]}", "searcher=grid", "cluster.gpus=1", "cluster.cpus=2", "gpus_per_trial=0.5"
    output, errors = finish(spawn("objective=f.py:f", *keys, "tracker=none", "output_dir=out"))
    assert sorted(result["value"] for result in results("out") if result["status"] == "complete") == [0, 1, 3]
    assert summary("out")["failed"] == 1 and Path("out/journal.jsonl").read_text().count('"lost"') == 2
    assert (output + errors).count("gpus_per_trial=0 lets more") == 1


SMALL_NETWORK = """
import json, sys, time, types
import cloudpickle, thalweg as tw
from thalweg.experiments.assembly import assemble, open_machines, run_study
from thalweg.experiments.study.settings import ClusterConfig
from thalweg.experiments.study.settings import Settings
from thalweg.experiments.execution.tune import gpus
from thalweg.experiments.execution import backend
from thalweg.searchers.space import Space
from thalweg.trainables.workers.interruption import Interruption

def train(params):
    cuda = sys.modules["torch.cuda"] = types.ModuleType("torch.cuda")
    cuda.is_initialized, cuda.max_memory_reserved = lambda: True, lambda: 4 * 2**30
    cuda.synchronize = cuda.empty_cache = cuda.reset_peak_memory_stats = cuda.current_device = lambda: None
    cuda.device_count, cuda.memory_reserved = lambda: 0, lambda card: 0
    cuda.get_device_properties = lambda _: types.SimpleNamespace(total_memory=16 * 2**30)
    time.sleep(0.5)
    return params["x"]

gpus.unusable = lambda nodes: {}
settings = Settings(space=Space({"x": tw.Float(0, 1)}), searcher="random", cluster=ClusterConfig(cpus=4, gpus=1))
machines = open_machines(settings, is_network=True)
with assemble(settings, {}) as study:
    def end_once_two_share(record, point):
        if len({point.last["worker"] for point in record.finished}) == 3:
            study.reason = "callback"
    study.listeners.append(end_once_two_share)
    workload, interruption = backend.Workload(cloudpickle.dumps(train), is_users=False), Interruption()
    run_study(study, lambda: machines.backend(study, workload, interruption), interruption)
machines.close()
cards = sorted({point.last["gpus"] for point in study.record.points})
print(json.dumps([study.reason, study.record.timing.workers, cards]))
"""


def test_a_whole_card_gives_way_to_shares_in_mid_run(here):
    output = subprocess.check_output([sys.executable, "-c", SMALL_NETWORK], timeout=240)
    assert json.loads(output.splitlines()[-1]) == ["callback", 2, ["0"]]
