import json

import numpy as np
import pytest
import yaml
from omegaconf import OmegaConf
from scipy import stats

import thalweg as tw

SPACE = {"x": tw.Float(0, 1, start=0.0)}
pytestmark = pytest.mark.filterwarnings("ignore")


def noise(params):
    return np.random.default_rng([tw.trial_seed(), int(params["x"] * 1e9)]).standard_normal()


@pytest.mark.parametrize(("true_gain", "least", "most"), [(0, 0, 14), (3, 160, 200)])
def test_a_gain_is_seldom_claimed_for_noise_and_mostly_when_it_is_real(true_gain, least, most):
    def objective(params):
        return noise(params) - true_gain * (params["x"] > 0)

    results = [tw.minimize(objective, SPACE, "random", 12, seed, confirm=5) for seed in range(200)]
    assert least <= sum("It is better than" in result.confirmation.text for result in results) <= most
    assert np.mean([result.confirmation.value for result in results]) == pytest.approx(-true_gain, abs=0.15)
    assert np.mean([result.best_value for result in results]) < -true_gain - 1


@pytest.mark.parametrize("mode", ["min", "max"])
def test_the_interval_is_that_of_a_paired_test_on_new_seeds_that_all_share(mode):
    calls = []

    def objective(params):
        calls.append((params["x"], tw.trial_seed(), noise(params) + 9 * params["x"] * (1 if mode == "max" else -1)))
        return calls[-1][2]

    result = tw.minimize(objective, SPACE, "random", 8, mode=mode, confirm=4)
    found, later = result.confirmation, calls[8:]
    assert len(later) == 16 and len({seed for _, seed, _ in later} - {0}) == 4
    winner, start = ([value for x, _, value in later if x == wanted] for wanted in (result.best_params["x"], 0))
    test = stats.ttest_rel(*((winner, start) if mode == "max" else (start, winner)))
    assert found.interval == pytest.approx(tuple(test.confidence_interval())) and found.gain > 0
    assert found.value == pytest.approx(np.mean(winner)) and len(found.rivals) == 3


def test_it_goes_on_after_an_interrupt_is_never_stopped_and_leaves_the_winners_files(here):
    whole = []

    def train(params):
        for epoch in range(tw.epochs_done(), 9):
            with tw.saving() as folder:
                (folder / "seed").write_text(str(tw.trial_seed()))
            tw.report(1 - params["x"] + 1 / (epoch + 1) + noise(params) / 100)
        if tw.trial_seed() and len(whole) == 3 and not (here / "once").exists():
            (here / "once").touch()
            raise KeyboardInterrupt
        whole.extend([(params["x"], tw.trial_seed())] * bool(tw.trial_seed()))

    keys = {"budget": 9, "scheduler": "auto", "max_epochs": 9, "confirm": 3, "output_dir": "run"}
    with pytest.raises(KeyboardInterrupt):
        tw.minimize(train, SPACE, **keys)
    result = tw.minimize(train, SPACE, **keys)
    assert len(whole) == len(set(whole)) == 3 * (1 + len(result.confirmation.rivals))
    assert tw.load("run").confirmation == result.confirmation and result.confirmation.seeds == 3
    assert [path.name for path in (here / "run/trial-checkpoints").iterdir()] == [str(result.best_trial.number)]
    assert (result.best_checkpoint / "seed").read_text() == "0"
    assert json.loads((here / "run/summary.json").read_text())["confirmation"]["text"] == result.confirmation.text


def test_an_objective_that_ignores_the_seed_is_told_so():
    assert "tw.trial_seed()" in tw.minimize(lambda p: -p["x"], SPACE, budget=4, confirm=2).confirmation.text


def test_shared_seeds_name_the_same_folds_for_every_point():
    seeds = []
    tw.minimize(lambda p: seeds.append(tw.trial_seed()) or 0.0, SPACE, budget=3, seed=5, repeats=4, shared_seeds=True)
    assert seeds == seeds[:4] * 3 and [seed % 4 for seed in seeds[:4]] == [0, 1, 2, 3]


def test_best_yaml_is_nested_and_hydra_reads_the_same_values(here):
    values = {"model.lr": 1e-5, "model.tag": "1e-3", "model.layers.0": "no", "optimizer": "sgd", "optimizer.lr": 0.5}
    tw.minimize(lambda p: 0.0, {name: tw.Choice([value]) for name, value in values.items()}, output_dir="run")
    expected = {"model": {"lr": 1e-5, "tag": "1e-3", "layers": {"0": "no"}}, "optimizer": "sgd", "optimizer.lr": 0.5}
    assert OmegaConf.load("run/best.yaml") == expected == yaml.safe_load((here / "run/best.yaml").read_text())
