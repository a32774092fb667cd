"""Functions that were written for wandb.agent, with the real client."""

import os
import sys
from pathlib import Path

import numpy as np
import pytest
import wandb
import yaml
from wandb import init as imported_init

import thalweg as tw
from tests.experiments.reports.wandb.wandb_server import KEY, serving
from thalweg.trainables.user.wandb.files import records, rows


def grid(values, **keys):
    return {"method": "grid", "metric": {"name": "loss"}, "parameters": {"x": {"values": values}}, **keys}


def kept_runs(folder):
    """Of each offline run, its file, what describes it, and its exit code."""
    for path in folder.glob("**/offline-run-*/*.wandb"):
        found = {record.WhichOneof("record_type"): record for record in records(path)}
        yield path, found["run"].run, found["exit"].exit.exit_code


def values_by_x(result):
    return {trial.params["x"]: trial.value for trial in result.trials}


def test_a_function_gets_its_config_and_its_runs_are_kept_in_one_group(here):
    sweep = {
        "name": "mine",
        "method": "bayes",
        "metric": {"name": "val.score", "goal": "maximize"},
        "parameters": {"opt": {"parameters": {"lr": {"min": 0.0, "max": 1.0}}}, "epochs": {"value": 2}},
    }
    sweep_ids = set()

    def train(config=None):
        with wandb.init(project="own", id="fixed", dir="elsewhere", config={"epochs": 9, "extra": 1}) as run:
            run.name = f"renamed-{run.id}"
            sweep_ids.add(run.sweep_id)
            for epoch in range(wandb.config.epochs):
                wandb.log({"val": {"score": np.float64(run.config.opt["lr"] + epoch * run.config.extra)}})
        return 99

    wandb.setup()  # as after wandb.login()
    result = tw.agent(sweep, function=train, count=2)
    assert [trial.value for trial in result.trials] == [trial.params["opt.lr"] + 1 for trial in result.trials]
    assert result.best_value == max(trial.value for trial in result.trials)
    assert [len(trial.curve) for trial in result.trials] == [2, 2]
    assert tw.load(next(here.glob("runs/mine/*"))).best_value == result.best_value

    paths, runs, exit_codes = zip(*kept_runs(here / "elsewhere"), strict=True)
    assert {(run.run_group, run.project, run.sweep_id) for run in runs} == {(f"mine-{sweep_ids.pop()}", "own", "")}
    assert len({run.run_id for run in runs}) == 2 and exit_codes == (0, 0)
    assert [len(list(rows(path))) for path in paths] == [2, 2]
    assert wandb.init is imported_init and not {"WANDB_RUN_ID", "WANDB_SERVICE"} & set(os.environ)


def test_a_run_is_scored_by_its_own_summary_or_not_at_all(here):
    def train():
        run = wandb.init()
        run.define_metric("loss", summary="min" if run.config.x == "lowest" else "last")
        if run.config.x == "silent":
            return 0.5
        run.log({"loss": 1})
        run.log({"loss": float("nan") if run.config.x == "diverges" else 2})
        if run.config.x == "raises":
            raise ValueError("out of memory")
        if run.config.x == "exits":
            run.summary["loss"] = 3
            sys.exit()

    result = tw.agent(grid(["lowest", "silent", "diverges", "raises", "exits"]), train)
    assert values_by_x(result) == {"lowest": 1, "silent": None, "diverges": None, "raises": None, "exits": 3}
    assert sorted(exit_code for _, _, exit_code in kept_runs(here)) == [0, 0, 0, 0, 1]


def test_early_terminate_ends_a_run_at_its_log(here, capfd):
    started = []

    def train():
        with wandb.init() as run:
            started.append(0)
            for _ in range(4):
                started[-1] += 1
                run.log({"loss": len(started)})

    result = tw.agent(grid([1, 2, 3], early_terminate={"type": "hyperband", "min_iter": 2, "eta": 2}), train)
    assert (started[0], started[2], result.trials[2].status) == (4, 2, "stopped")
    assert {exit_code for _, _, exit_code in kept_runs(here)} == {0}
    assert "Traceback" not in capfd.readouterr().err


def test_an_interrupted_sweep_goes_on_from_its_file_and_disabled_runs_leave_nothing(here, monkeypatch):
    monkeypatch.setenv("WANDB_MODE", "disabled")
    Path("sweep.yaml").write_text(yaml.safe_dump(grid([1, 2])))
    calls = []

    def train():
        calls.append(imported_init().config.x)
        wandb.log({"loss": calls[-1]})
        if len(calls) == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        tw.agent("sweep.yaml", train, output_dir="out")
    assert values_by_x(tw.agent(Path("sweep.yaml"), train, output_dir="out")) == {1: 1, 2: 2}
    assert calls[1] == calls[2] != calls[0] and not list(kept_runs(here))


@pytest.mark.filterwarnings("ignore:The (first score|program's own)")
@pytest.mark.parametrize("as_program", [False, True])
def test_a_user_who_is_logged_in_gets_online_runs_that_name_no_sweep(here, monkeypatch, as_program):
    code = "import wandb; run = wandb.init(project='ignored'); run.log({'loss': run.config.x}); run.finish()"
    Path("train.py").write_text(code)
    with serving() as server:
        monkeypatch.delenv("WANDB_MODE")
        variables = {
            "NETRC": here / "netrc",
            "WANDB_CONFIG_DIR": here,
            "WANDB_X_DISABLE_STATS": "true",
            "no_proxy": "*",
        }
        for name, value in (variables | {"WANDB_BASE_URL": server.url, "WANDB_API_KEY": KEY}).items():
            monkeypatch.setenv(name, str(value))
        upserts, answer = [], server.graphql
        server.graphql = lambda name, given: upserts.extend([given] * (name == "UpsertBucket")) or answer(name, given)
        function = None if as_program else lambda: exec(code, {})
        result = tw.agent(grid([7], name="mine", program="train.py"), function, project="ours")
    ((path, run),) = server.runs.items()
    assert (result.best_value, path[1], run.history[0]["loss"]) == (7, "ours", 7)
    assert upserts[0]["groupName"].startswith("mine-") and not any(upsert.get("sweep") for upsert in upserts)


def test_failures_in_a_row_end_it_if_asked(here):
    with pytest.warns(UserWarning, match="never called wandb.init"):
        assert tw.agent(grid([1, 2, 3]), lambda: 1, max_consecutive_failed_runs=2).failed == 2


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        (("a1b2c3d4", print), "give its dict or its file"),
        ((grid([1]), lambda params: 1), "use minimize"),
        ((grid([1]),), "names no program"),
        ((grid([1]), print, 0), "count must be"),
        (({"method": "bayes"}, print), "parameters"),
    ],
)
def test_bad_input_is_refused_and_leaves_nothing(here, arguments, said):
    with pytest.raises(tw.InputError, match=said):
        tw.agent(*arguments)
    assert not list(here.iterdir())
