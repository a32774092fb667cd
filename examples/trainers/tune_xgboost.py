"""Tunes XGBoost on the Wisconsin breast cancer data."""

import xgboost
from sklearn.datasets import load_breast_cancer
from sklearn.metrics import log_loss
from sklearn.model_selection import train_test_split

import thalweg as tw
from thalweg.callbacks import XGBoostCallback

# Without the sampling of rows and columns, a paused training can go on from its checkpoint.
SPACE = tw.spaces.xgboost()
del SPACE["subsample"], SPACE["colsample_bylevel"]
METRIC, EPOCHS = "logloss", 9  # each training's rounds are divided into so many blocks

rows, labels = load_breast_cancer(return_X_y=True)
train_rows, valid_rows, train_labels, valid_labels = train_test_split(rows, labels, random_state=0)


def train(params):
    callback = XGBoostCallback(rounds=params["n_estimators"], patience=50)
    model = xgboost.XGBClassifier(**params, random_state=tw.trial_seed(), callbacks=[callback])
    validation = {"eval_set": [(valid_rows, valid_labels)], "verbose": False}
    model.fit(train_rows, train_labels, **validation, xgb_model=callback.checkpoint)


def winners_loss(result):
    booster = xgboost.Booster(model_file=result.best_checkpoint / "best.ubj")
    return log_loss(valid_labels, booster.predict(xgboost.DMatrix(valid_rows)))


if __name__ == "__main__":
    result = tw.minimize(
        train, SPACE, budget=20, metric=METRIC, scheduler="auto", max_epochs=EPOCHS, output_dir="runs/xgboost"
    )
    print(result.best_params, result.best_value, winners_loss(result))
