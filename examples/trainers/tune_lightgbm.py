"""Tunes LightGBM on the Wisconsin breast cancer data."""

import lightgbm
from sklearn.datasets import load_breast_cancer
from sklearn.metrics import log_loss
from sklearn.model_selection import train_test_split

import thalweg as tw
from thalweg.callbacks import LightGBMCallback

# Without the sampling of rows and columns, a paused training can go on from its checkpoint.
SPACE = tw.spaces.lightgbm()
del SPACE["subsample"], SPACE["subsample_freq"], SPACE["colsample_bytree"]
METRIC, EPOCHS = "binary_logloss", 9  # each training's rounds are divided into so many blocks

rows, labels = load_breast_cancer(return_X_y=True)
train_rows, valid_rows, train_labels, valid_labels = train_test_split(rows, labels, random_state=0)


def train(params):
    callback = LightGBMCallback(patience=50)
    model = lightgbm.LGBMClassifier(**params, random_state=tw.trial_seed(), verbose=-1)
    validation = {"eval_set": [(valid_rows, valid_labels)], "callbacks": [callback]}
    model.fit(train_rows, train_labels, **validation, init_model=callback.checkpoint)


def winners_loss(result):
    booster = lightgbm.Booster(model_file=result.best_checkpoint / "best.txt")
    return log_loss(valid_labels, booster.predict(valid_rows))


if __name__ == "__main__":
    result = tw.minimize(
        train, SPACE, budget=20, metric=METRIC, scheduler="auto", max_epochs=EPOCHS, output_dir="runs/lightgbm"
    )
    print(result.best_params, result.best_value, winners_loss(result))
