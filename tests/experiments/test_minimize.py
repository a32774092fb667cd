import json
import math
import time

import numpy as np
import pytest

import thalweg as tw

SPACE = {"x": tw.Float(-2, 2), "shape": tw.Choice([(1, 2), (3,)])}


def objective(p):
    return (p["x"] - 1) ** 2 + len(p["shape"])


def test_a_target_a_time_budget_and_a_callback_each_stop_it():
    assert tw.minimize(objective, SPACE, target=1.01).stop_reason == "target"
    assert tw.minimize(lambda p: time.sleep(0.02) or 0, SPACE, "random", 10**6, time_budget=0.1).stop_reason == "time"
    result = tw.minimize(objective, SPACE, callbacks=[lambda trial: trial.value and trial.number == 3])
    assert (result.stop_reason, len(result.trials)) == ("callback", 4)


def test_progress_is_plain_lines_off_a_terminal(capsys):
    tw.minimize(objective, SPACE, budget=5, progress=True)
    assert "[5/5]" in (errors := capsys.readouterr().err) and "\x1b" not in errors


def test_an_objective_that_always_fails_warns_once():
    with pytest.warns(UserWarning, match="All 8 trials failed, the last with: KeyError: 'y'"):
        result = tw.minimize(lambda p: p["y"], SPACE, budget=8)
    assert result.best_params is None and result.failed == 8


def test_a_missing_metric_ends_it_at_the_first_trial():
    calls = []
    with pytest.raises(tw.InputError, match="mean 'accuracy'"):
        tw.minimize(lambda p: calls.append(p) or {"accuracy": 1, "loss": 2}, SPACE, metric="acuracy")
    assert len(calls) == 1


@pytest.mark.parametrize("name", ["auto", "snowpac", "prosrs", "annealing"])
def test_25_and_25_more_equal_50_straight(tmp_path, name):
    tw.minimize(objective, SPACE, name, 25, output_dir=tmp_path)
    calls = []
    resumed = tw.minimize(lambda p: calls.append(p) or objective(p), SPACE, name, 50, output_dir=tmp_path)
    assert [t.params for t in resumed.trials] == [t.params for t in tw.minimize(objective, SPACE, name, 50).trials]
    assert len(calls) == 25 and json.loads((tmp_path / "summary.json").read_text())["evaluations"] == 50


def test_the_point_in_flight_at_an_interruption_runs_again(tmp_path):
    calls = []

    def interrupted_once(p):
        calls.append(p)
        if len(calls) == 4:
            raise KeyboardInterrupt
        return objective(p)

    with pytest.raises(KeyboardInterrupt):
        tw.minimize(interrupted_once, SPACE, budget=6, output_dir=tmp_path)
    tw.minimize(interrupted_once, SPACE, budget=6, output_dir=tmp_path)
    assert len(calls) == 7 and calls[3] == calls[4]
    with pytest.raises(tw.InputError, match=r"space\.x\.high was 2 and is now 3"):
        tw.minimize(objective, SPACE | {"x": tw.Float(-2, 3)}, output_dir=tmp_path)


@pytest.mark.parametrize("mode", ["min", "max"])
def test_repeats_tell_the_measure_and_cvar_avoids_risk(mode):
    sign, seeds = {"min": 1, "max": -1}[mode], []

    def gamble(p):
        seeds.append(tw.trial_seed())
        return sign * (np.random.default_rng(seeds[-1]).normal(0, 3) - 1.5 if p["risky"] else 0.0)

    mean, cvar = (
        tw.minimize(gamble, {"risky": tw.Choice([False, True])}, repeats=100, measure=measure, mode=mode)
        for measure in ("mean", "cvar")
    )
    assert mean.best_params["risky"] and not cvar.best_params["risky"] and len(set(seeds[:200])) == 200
    assert mean.best_trial.error == pytest.approx(1.98 * 3 / math.sqrt(100), rel=0.25)


def test_a_warm_start_from_a_run_or_its_csv_after_a_spreadsheet(tmp_path):
    space = {"x": tw.Float(-2, 2), "on": tw.Choice([True, False]), "value": tw.Choice(["=a", "no"], when={"on": True})}

    def score(p):
        return (p["x"] - 1) ** 2 + p["on"]

    tw.minimize(score, space, "sobol", 20, output_dir=tmp_path / "first")
    saved = (
        (tmp_path / "first" / "trials.csv")
        .read_text()
        .replace(",", ";")
        .replace("True", "TRUE")
        .replace("False", "FALSE")
    )
    header, _, rows = saved.partition("\n")
    (tmp_path / "sheet.csv").write_bytes(
        f"Run one\n\n{header}\n{rows.replace('.', ',')}".replace("\n", "\r\n").encode("utf-16")
    )
    from_run, from_csv = (
        tw.minimize(score, space, budget=4, warm_start=tmp_path / name) for name in ("first", "sheet.csv")
    )
    assert from_run.trials == from_csv.trials and from_run.best_value < 1e-3
