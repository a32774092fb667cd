import csv
from pathlib import Path

import numpy as np
import pytest

import thalweg as tw
from tests.experiments.reports.web.conftest import MARKUP
from thalweg.experiments.analysis.importance import importance
from thalweg.experiments.bench.harness.analysis import Standings
from thalweg.experiments.bench.harness.race import Heat
from thalweg.experiments.bench.harness.suites import SUITES
from thalweg.searchers.space import Space


def test_importance_recovers_known_effects():
    space = Space(
        {"none": tw.Float(0, 1), "weak": tw.Float(0, 1), "kind": tw.Choice(list("abc")), "strong": tw.Int(0, 99)}
    )
    x = space.sample(120, np.random.default_rng(0))
    values = [0.04 * p["strong"] + p["weak"] + 1.5 * (p["kind"] == "b") for p in map(space.decode, x)]
    variances = {"strong": 16 / 12, "kind": 2.25 * 2 / 9, "weak": 1 / 12, "none": 0}
    shares = importance(space, x, np.array(values))
    assert list(shares) == list(variances)
    assert shares == pytest.approx({name: v / sum(variances.values()) for name, v in variances.items()}, abs=0.04)


def test_no_cell_of_the_csv_is_a_formula(marked_up_run):
    rows = list(csv.DictReader((marked_up_run / "trials.csv").read_text().splitlines()))
    assert {row["'=name"] for row in rows} == {"'=1+1", "'@a", MARKUP} and {row["n"] for row in rows} == {
        "-1",
        "-2",
        "-3",
    }


def test_a_comparison_groups_by_searcher_and_knows_noise(command):
    space, bests = (
        {"x": tw.Float(0, 1)},
        {"sobol": [1.0, 1.1, 1.2], "lhs": [1.05, 1.2, 1.15], "random": [5.0, 5.1, 5.2]},
    )
    for name, values in bests.items():
        for seed, value in enumerate(values):
            tw.minimize(
                lambda p, value=value: value, space, name, 2 + (seed == 0), seed, output_dir=f"runs/{name}{seed}"
            )
    status, output, _ = command("report", "runs")
    assert status == 0 and "| sobol | 1.1 (0.1) |" in output and "compared after 2 evaluations" in output
    assert "sobol and lhs are within the noise" in output and "sobol is better than random" in output
    assert r"random & 5.1 (0.1) \\" in Path("runs/comparison.tex").read_text()
    assert len(Path("runs/comparison.csv").read_text().splitlines()) == 4 and Path("runs/comparison.html").exists()
    tw.minimize(lambda p: 0, {"x": tw.Float(0, 2)}, budget=2, output_dir="runs/other")
    status, _, errors = command("report", "runs")
    assert status == 2 and "different problems" in errors and "space.x.high" in errors
    assert command("report", "runs", "--mixed")[0] == 0


def test_a_data_profile_and_ranks_by_hand():
    curves = {
        ("a", 0): [5, 0, 0, 0],
        ("a", 1): [5, 5, 5, 5],
        ("random", 0): [None, 4, 4, 0],
        ("random", 1): [4, 4, 4, 4],
    }
    runs = [
        (Heat("thesis", "p", name, seed, 4), {"curve": c, "minimum": 0, "dim": 1}) for (name, seed), c in curves.items()
    ]
    standings = Standings(SUITES["thesis"], runs, Path())
    assert standings.data_profile(0.1, np.array([0.5, 1, 2])).tolist() == [[0, 0.5, 0.5], [0, 0, 0.5]]
    assert standings.mean_ranks()[:, -1].tolist() == [1.75, 1.25]


@pytest.mark.parametrize("suite", ["thesis", "noisy", "wide", "scale"])
def test_each_seed_moves_the_minimum(suite):
    for name, build in SUITES[suite].problems.items():
        first, second = build(0, Path()), build(1, Path())
        if first.minimiser is not None:
            assert not np.allclose(first.minimiser, second.minimiser), name
            at = {
                key: p.low + u * (p.high - p.low)
                for (key, p), u in zip(first.space.items(), first.minimiser, strict=True)
            }
            assert first.function(at) == pytest.approx(first.minimum, abs=1e-9), name


def test_a_benchmark_keeps_its_runs(command):
    arguments = [
        "bench",
        "thesis",
        "--searchers",
        "snowpac,random",
        "--problems",
        "sphere2,sphere4",
        "--seeds",
        "2",
        "--budget",
        "20",
    ]
    status, output, _ = command(*arguments)
    assert (
        status == 0
        and output.index("| snowpac") < output.index("| random")
        and Path("bench/thesis/overview.png").exists()
    )
    assert command(*arguments)[1] == output  # the times too, so nothing ran again
