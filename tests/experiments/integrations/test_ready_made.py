import json

import numpy as np
import pytest
import torch
from sklearn.datasets import load_iris
from sklearn.ensemble import HistGradientBoostingClassifier, RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import thalweg as tw

X, Y = load_iris(return_X_y=True)


@pytest.mark.parametrize("name", tw.spaces.__all__)
def test_the_command_takes_each_by_name_and_begins_at_its_start(here, command, name):
    (here / "f.py").write_text("def f(params):\n    return 1.0\n")
    given = "spaces.random_forest" if name == "random_forest" else name
    assert (
        command("objective=f.py:f", f"space={given}", "budget=2", "cluster=none", "tracker=none", "output_dir=r")[0]
        == 0
    )
    starts = {key: parameter.start for key, parameter in getattr(tw.spaces, name)().items()}
    assert tw.load("r").trials[0].params == json.loads(json.dumps(starts))


def test_adamw_takes_every_point():
    def build(params):
        return torch.optim.AdamW([torch.zeros(1)], **params).defaults["betas"][0]

    assert tw.minimize(build, tw.spaces.adamw(), budget=8).failed == 0


@pytest.mark.parametrize("model", [RandomForestClassifier(3), HistGradientBoostingClassifier(max_iter=3)])
def test_search_cv_finds_the_space_of_a_pipelines_last_step(model):
    search = tw.SearchCV(make_pipeline(StandardScaler(), model), budget=6, cv=2, error_score="raise").fit(X, Y)
    assert f"{type(model).__name__.lower()}__min_samples_leaf" in search.best_params_


def test_an_estimator_without_one_is_refused():
    with pytest.raises(tw.InputError, match="no ready-made space for LogisticRegression"):
        tw.SearchCV(LogisticRegression()).fit(X, Y)


class Counted(LogisticRegression):
    fits = 0

    def fit(self, *data):
        Counted.fits += 1
        return super().fit(*data)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning", "error::UserWarning")
def test_a_scheduler_cuts_folds_fits_none_twice_and_resumes(here):
    groups, cv = np.arange(150) % 6, GroupKFold(6)
    keys = {"cv": cv, "scheduler": "auto", "scoring": "neg_log_loss", "refit": False, "output_dir": "run"}
    Counted.fits = 0
    tw.SearchCV(Counted(max_iter=500), {"C": tw.Float(1e-4, 10, log=True)}, budget=8, **keys).fit(X, Y, groups=groups)
    search = tw.SearchCV(Counted(max_iter=500), {"C": tw.Float(1e-4, 10, log=True)}, budget=16, **keys)
    table = search.fit(X, Y, groups=groups).cv_results_
    scores = np.array([table[f"split{fold}_test_score"] for fold in range(search.n_splits_)])
    assert scores.shape == (6, 16) and Counted.fits == np.isfinite(scores).sum() == tw.load("run").epochs < 6 * 16
    whole = cross_val_score(
        Counted(max_iter=500, **search.best_params_), X, Y, groups=groups, cv=cv, scoring="neg_log_loss"
    )
    assert scores[:, search.best_index_] == pytest.approx(whole) and search.best_score_ == pytest.approx(whole.mean())
