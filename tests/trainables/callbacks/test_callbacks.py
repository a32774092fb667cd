"""What the callbacks say and refuse, and the Trainer's own search."""

import subprocess
import sys

import numpy as np
import pytest

import thalweg as tw
from tests.conftest import ROOT

SPACE = {"learning_rate": tw.Choice([0.3])}
ROWS = np.random.default_rng(0).random((200, 3))
LABELS = ROWS[:, 0] + np.random.default_rng(1).normal(0, 0.3, 200) > 0.5


@pytest.fixture
def boost():
    lightgbm = pytest.importorskip("lightgbm")

    def train(params, others=(), resumes=True):
        callback, data = tw.callbacks.LightGBMCallback(), lightgbm.Dataset(ROWS[:100], LABELS[:100])
        params = {"objective": "binary", "metric": ["auc", "binary_logloss"], "verbose": -1, **params}
        valid, start = data.create_valid(ROWS[100:], LABELS[100:]), callback.checkpoint if resumes else None
        return lightgbm.train(params, data, 60, [valid, data], callbacks=[callback, *others], init_model=start)

    return train


def test_importing_the_callbacks_loads_no_trainer():
    code = "import sys, thalweg.callbacks; assert not {'torch', 'keras', 'xgboost', 'lightgbm'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True, cwd=ROOT, timeout=60)


def test_outside_a_search_it_does_nothing(boost):
    assert boost({}).num_trees() == 60


def test_a_missing_argument_and_sampling_are_each_named(boost):
    with pytest.warns(UserWarning, match="Add init_model=callback.checkpoint"):
        assert tw.minimize(lambda p: boost(p, resumes=False) and None, SPACE, metric="binary_logloss").epochs == 6
    with pytest.warns(UserWarning, match="state of its sampling"):
        tw.minimize(lambda p: boost(p | {"sub_feature": 0.5}) and None, SPACE, metric="binary_logloss")


def test_the_librarys_early_stopping_gives_its_own_best_score_within_a_block(boost, here):
    import lightgbm

    boosters = []

    def train(params):
        boosters.append(boost(params | {"metric": "binary_logloss"}, [lightgbm.early_stopping(2, verbose=False)]))

    with pytest.warns(UserWarning, match="EarlyStopping would lose its count"):
        result = tw.minimize(train, SPACE, metric="binary_logloss", max_epochs=2, output_dir="run")
    assert result.best_value == boosters[0].best_score["valid_0"]["binary_logloss"] and result.epochs == 1
    assert lightgbm.Booster(model_file=result.best_checkpoint / "best.txt").num_trees() == boosters[0].best_iteration


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("metric", "trainings", "message"),
    [("auc", 1, "needs mode=max"), ("logloss", 1, "binary_logloss"), ("binary_logloss", 2, "second training")],
)
def test_what_would_give_a_wrong_score_is_refused(boost, metric, trainings, message):
    with pytest.raises(tw.InputError, match=message):
        tw.minimize(lambda p: [boost(p) for _ in range(trainings)] and None, SPACE, metric=metric)


@pytest.mark.filterwarnings("ignore")
def test_the_trainers_own_search_has_a_journal_and_a_scheduler(here):
    transformers = pytest.importorskip("transformers")
    sizes = {"hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2}
    rows = [{"input_ids": [k % 2, k % 3], "label": k % 2} for k in range(16)]

    def model_init():
        return transformers.BertForSequenceClassification(transformers.BertConfig(vocab_size=3, **sizes))

    def trainer(**settings):
        quiet = {"report_to": "none", "disable_tqdm": True, "use_cpu": True}
        arguments = transformers.TrainingArguments(
            "own", num_train_epochs=6, eval_strategy="epoch", **quiet, **settings
        )
        return transformers.Trainer(None, arguments, None, rows, rows, model_init=model_init)

    def hp_space(trial):
        return {"learning_rate": trial.suggest_float("learning_rate", 1e-4, 1e-1, log=True)}

    tuned = trainer()
    result = tw.hyperparameter_search(tuned, hp_space, 7, scheduler="auto", max_epochs=6, output_dir="run")
    assert result.failed == 0 and result.epochs < 42 and tw.load("run").best_params == result.best_params
    assert tuned.args.output_dir == "own" and (result.best_checkpoint / "best/config.json").exists()
    (alone := trainer(**result.best_params)).train()
    losses = [row["eval_loss"] for row in alone.state.log_history if "eval_loss" in row]
    assert result.best_trial.curve == pytest.approx(losses)


def test_a_bare_metric_is_never_that_of_the_training_set():
    from thalweg.trainables.callbacks.boosting import named

    assert named([("eval", "loss", 0.2), ("train", "loss", 0.01)])[0]["loss"] == 0.2
    assert "loss" not in named([("validation_0", "loss", 0.2), ("validation_1", "loss", 0.01)])[0]
