"""A head and workers from launch.sh, in network namespaces that have no route out and share no data folder."""

import pytest

from tests.conftest import ROOT
from tests.experiments.execution.tune.test_on_ray import SPACE, finish, results, survivors, wait_for
from tests.experiments.runs.test_runs import summary

pytestmark = pytest.mark.slow


def test_a_search_spreads_over_nodes_that_die_are_cut_off_and_join(lab):
    lab.add_host(1)
    finish(lab.launch(1, "head", "--cpus", "1", "--gpus", "1", CUDA_VISIBLE_DEVICES="11"))
    for worker in [lab.join(2), lab.join(3)]:
        finish(worker)
    assert finish(lab.launch(1, "status"))[0].count("1 CPUs, 1 GPUs") == 3

    (wrong := lab.folder / "wrong").write_text("0" * 64)
    stranger = lab.launch(1, "trainable=function", SPACE, "cluster=attach", RAY_AUTH_TOKEN_PATH=wrong)
    assert "token" in finish(stranger, 2)[1]

    # The user's code and files reach nodes that have neither.
    (project := lab.folder / "1" / "project").mkdir()
    (project / "offset.txt").write_text("3")
    (project / "f.py").write_text(
        "import os, time\ndef f(p):\n    time.sleep(1); print(os.getcwd()); return int(open('offset.txt').read())"
    )
    script = f'cd project && exec "{ROOT / "launch.sh"}" "$@"'
    finish(
        lab.launch(
            1,
            "objective=f.py:f",
            SPACE,
            "budget=9",
            "gpus_per_trial=1",
            "cluster=attach",
            "tracker=none",
            "output_dir=out",
            prefix=["sh", "-c", script, "sh"],
        )
    )
    assert summary(project / "out")["failed"] == 0
    cards = {(result["worker"].partition(":")[0], result["gpus"]) for result in results(project / "out")}
    assert len(cards) > 1 and cards <= {(f"192.0.2.{k}", str(k + 10)) for k in (1, 2, 3)}
    assert any(str(lab.folder / "2" / "cache") in log.read_text() for log in project.glob("out/logs/*.log"))

    out, budget = lab.folder / "1" / "out", 110
    keys = ["data=digits", "scale=cpu", "epochs=1", "train_size=512", f"budget={budget}", "searcher=sobol"]
    driver = lab.launch(1, "+experiment=19cnn", "cluster=attach", *keys, "output_dir=out")

    def served():
        return {result["worker"].partition(":")[0] for result in results(out)}

    wait_for(lambda: len(served()) == 3)
    lab.kill(2)
    lab.ip(1, "link set port3 down")
    finish(lab.join(4))
    output, errors = finish(driver)

    assert served() == {f"192.0.2.{k}" for k in (1, 2, 3, 4)}
    assert sorted(result["trial"] for result in results(out)) == list(range(budget))
    assert summary(out)["failed"] == 0 and summary(out)["best"]["test_error"] and any(out.glob("weights-*.pt"))
    assert '"type":"lost"' in (out / "journal.jsonl").read_text()
    assert all(any((lab.folder / str(k) / "cache").glob("digits-*/x.npy")) for k in (1, 2, 3, 4))
    assert (lab.folder / "1" / "token").stat().st_mode & 0o777 == 0o600 and lab.token not in output + errors
    assert not any(lab.token.encode() in path.read_bytes() for path in out.rglob("*") if path.is_file())

    head, newcomer = lab.processes(1), lab.processes(4)
    finish(lab.launch(4, "stop"))
    assert not survivors(newcomer) and any(process.is_running() for process in head)
    finish(lab.launch(1, "stop"))
    assert not survivors(head)
