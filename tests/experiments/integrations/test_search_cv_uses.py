"""The uses in scikit-learn's guide, each run through its own search and through ours."""

import pickle
import warnings

import joblib
import numpy as np
import pandas as pd
import pytest
import sklearn
from scipy import sparse, stats
from sklearn.base import BaseEstimator, ClassifierMixin, clone
from sklearn.calibration import CalibratedClassifierCV
from sklearn.cluster import KMeans
from sklearn.compose import ColumnTransformer, TransformedTargetRegressor
from sklearn.datasets import load_iris
from sklearn.decomposition import PCA
from sklearn.ensemble import VotingClassifier
from sklearn.exceptions import FitFailedWarning
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.feature_selection import SelectKBest, chi2, f_classif
from sklearn.linear_model import Ridge, RidgeClassifier
from sklearn.metrics import accuracy_score, f1_score, make_scorer
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    KFold,
    ParameterGrid,
    ParameterSampler,
    PredefinedSplit,
    RandomizedSearchCV,
    TimeSeriesSplit,
    cross_val_score,
)
from sklearn.naive_bayes import GaussianNB, MultinomialNB
from sklearn.neighbors import KernelDensity
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import MinMaxScaler, StandardScaler
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeClassifier

import thalweg as tw
from thalweg.experiments.integrations.sklearn.space import EstimatorSpace
from thalweg.searchers.space import Space
from thalweg.values import as_scalar

X, Y = load_iris(return_X_y=True)
X, Y = sklearn.utils.shuffle(X, Y, random_state=0, n_samples=60)
FRAME = pd.DataFrame(X, columns=list("abcd"))
TEXTS = [f"{'good fine' if label else 'bad fine'} film {k % 5}x" for k, label in enumerate(Y)]
C = {"C": [1.0, 0.01, 100.0]}
TREE = DecisionTreeClassifier(random_state=0)
STEPS = Pipeline([("reduce", "passthrough"), ("model", SVC())])
pytestmark = pytest.mark.filterwarnings("ignore")


class TakesAnyName(ClassifierMixin, BaseEstimator):
    def set_params(self, **params):
        vars(self).update(params)
        return self

    def fit(self, x, y):
        self.model_ = SVC(C=self.penalty).fit(x, y)
        return self

    def predict(self, x):
        return self.model_.predict(x)


def two_scores(estimator, x, y):
    return {"right": estimator.score(x, y), "size": -int(estimator.n_support_.sum())}


def worst(results):
    return int(np.argmin(results["mean_test_score"]))


def use(estimator, grid, data=(X, Y), fit=None, **options):
    return estimator, grid, data, fit or {}, {"cv": 2, **options}


USES = {
    "plain": use(SVC(), C | {"kernel": ("linear", "rbf")}),
    "default folds": use(SVC(), C, cv=None),
    "list of dicts": use(SVC(), [{"kernel": ["linear"], **C}, {"C": [10], "gamma": [0.01, 1]}]),
    "defaults among the dicts": use(SVC(), [{}, C]),
    "arrays": use(SVC(), {"C": np.logspace(-2, 2, 3), "degree": np.arange(2, 4)}),
    "range": use(TREE, {"max_depth": range(1, 4)}),
    "None among numbers": use(TREE, {"max_depth": [1, None, 2]}),
    "1 and 1.0": use(TREE, {"max_features": [1, 1.0, "sqrt"]}),
    "dicts as values": use(SVC(), {"class_weight": [None, "balanced", {0: 1, 1: 9}]}),
    "arrays as values": use(GaussianNB(), {"priors": [None, np.array([0.8, 0.1, 0.1]), np.ones(3) / 3]}),
    "tuples as values": use(
        make_pipeline(CountVectorizer(), MultinomialNB()),
        {"countvectorizer__ngram_range": [(1, 1), (1, 2), (2, 2)]},
        (TEXTS, Y),
    ),
    "functions as values": use(
        make_pipeline(SelectKBest(), SVC()), {"selectkbest__score_func": [chi2, f_classif], "selectkbest__k": [1, 2]}
    ),
    "steps as values": use(STEPS, {"reduce": ["passthrough", None, PCA(1), MinMaxScaler()]}),
    "steps with their parameters": use(
        STEPS,
        [{"reduce": [PCA()], "reduce__n_components": [1, 2]}, {"reduce": [SelectKBest()], "reduce__k": [1, 3]}],
    ),
    "a step within a step": use(
        Pipeline([("outer", STEPS)]), {"outer__model": [RidgeClassifier()], "outer__model__alpha": [0.1, 1, 1e3]}
    ),
    "columns": use(
        make_pipeline(ColumnTransformer([("scale", StandardScaler(), ["a", "c"])]), SVC()),
        {"columntransformer__remainder": ["drop", "passthrough"], "svc__C": [0.1, 1]},
        (FRAME, pd.Series(Y)),
    ),
    "ensemble": use(VotingClassifier([("t", TREE), ("s", SVC())]), {"weights": [[1, 2], [2, 1]], "s__C": [0.01, 1]}),
    "inner estimator": use(CalibratedClassifierCV(GaussianNB(), cv=2), {"estimator__var_smoothing": [1e-9, 1, 9]}),
    "unlisted names": use(TakesAnyName(), {"penalty": C["C"]}),
    "regression": use(
        TransformedTargetRegressor(Ridge()), {"regressor__alpha": C["C"]}, scoring="neg_mean_squared_error"
    ),
    "several outputs": use(Ridge(), {"alpha": C["C"]}, (X[:, :2], X[:, 2:])),
    "no labels": use(KernelDensity(), {"bandwidth": [0.1, 0.5, 2]}, (X,)),
    "transformer": use(PCA(), {"n_components": [1, 2, 3]}, (X,)),
    "clusters": use(KMeans(n_init=1, random_state=0), {"n_clusters": [2, 3, 5]}, scoring="adjusted_rand_score"),
    "sparse": use(SVC(), C, (sparse.csr_matrix(X), Y)),
    "precomputed kernel": use(SVC(kernel="precomputed"), C, (X @ X.T, Y)),
    "own scorer": use(SVC(), C, scoring=make_scorer(f1_score, average="macro")),
    "scorers by name": use(SVC(), C, scoring=["accuracy", "f1_macro"], refit="f1_macro"),
    "scorers in a dict": use(SVC(), C, scoring={"a": "accuracy", "f": "f1_macro"}, refit="a", return_train_score=True),
    "scorers without refit": use(SVC(), C, scoring=["accuracy", "f1_macro"], refit=False),
    "scorers with a refit function": use(SVC(), C, scoring={"a": "accuracy", "score": "f1_macro"}, refit=worst),
    "a scorer that gives a dict": use(SVC(), C, scoring=two_scores, refit="size"),
    "refit function": use(SVC(), C, refit=worst),
    "no refit": use(SVC(), C, refit=False),
    "groups": use(SVC(), C, fit={"groups": np.arange(60) % 4}, cv=GroupKFold(2)),
    "sample weights": use(SVC(), C, fit={"sample_weight": 1.0 + Y}),
    "a step's sample weights": use(STEPS, {"model__C": C["C"]}, fit={"model__sample_weight": 1.0 + Y}),
    "time series": use(SVC(), C, cv=TimeSeriesSplit(2)),
    "one validation set": use(SVC(), C, cv=PredefinedSplit([-1] * 40 + [0] * 20)),
    "listed folds": use(SVC(), C, cv=list(KFold(2).split(X))),
    "failed fits": use(SVC(), {"C": [-1, 1, -2, 9, -3]}, return_train_score=True),
    "failed fits with a score": use(SVC(), {"C": [-1, 1, -2, 9, -3]}, error_score=0),
    "failed fits with scorers": use(SVC(), {"C": [-1, 1, -2, 9]}, scoring=two_scores, refit="right"),
    "two jobs": use(SVC(), C, n_jobs=2, pre_dispatch=2),
    "verbose": use(SVC(), C, verbose=3),
}


def fitted(search, data, fit):
    with joblib.parallel_config(backend="threading"):
        return search.fit(*data, **fit)


def attributes(search):
    return {name for name in dir(search) if not name.startswith("_") and hasattr(search, name)}


def rows(search):
    """Each candidate's scores, by its parameters."""
    results = search.cv_results_
    keys = sorted(key for key in results if ("test_" in key or "train_" in key) and not key.startswith("rank"))
    return {
        repr(sorted((name, as_scalar(value)) for name, value in params.items())): [results[key][k] for key in keys]
        for k, params in enumerate(results["params"])
    }


@pytest.mark.parametrize(("estimator", "grid", "data", "fit", "options"), USES.values(), ids=USES)
def test_it_gives_what_grid_search_gives(estimator, grid, data, fit, options):
    theirs = fitted(GridSearchCV(estimator, grid, **options), data, fit)
    # A constraint that always holds sends even a small grid through the searcher.
    searched = fitted(tw.SearchCV(estimator, grid, constraints=[lambda params: True], **options), data, fit)
    listed = fitted(tw.SearchCV(estimator, param_grid=grid, **options), data, fit)
    for ours in (searched, listed):
        assert attributes(theirs) <= attributes(ours)
        assert ours.cv_results_.keys() == theirs.cv_results_.keys()
        assert len(pd.DataFrame(ours.cv_results_)) == len(ParameterGrid(grid))
        np.testing.assert_equal(rows(ours), rows(theirs))
        assert getattr(ours, "best_score_", None) == getattr(theirs, "best_score_", None)
    assert getattr(listed, "best_index_", None) == getattr(theirs, "best_index_", None)
    for method in ("predict", "predict_proba", "decision_function", "transform", "score_samples"):
        if hasattr(theirs, method):
            np.testing.assert_allclose(getattr(listed, method)(data[0]), getattr(theirs, method)(data[0]))


class OnlySamples:
    def rvs(self, random_state=None):
        return 10 ** random_state.uniform(-1, 1)


DISTRIBUTIONS = {
    "loguniform": ("C", stats.loguniform(1e-2, 1e2)),
    "uniform": ("C", stats.uniform(loc=1, scale=4)),
    "expon": ("C", stats.expon(scale=100)),
    "unfrozen": ("C", stats.expon),
    "truncnorm": ("C", stats.truncnorm(-1, 2, loc=5)),
    "randint": ("max_iter", stats.randint(1, 100)),
    "geom": ("max_iter", stats.geom(0.01)),
    "table": ("C", stats.rv_discrete(values=(np.arange(1, 101) / 10, np.full(100, 0.01)))),
    "only rvs": ("C", OnlySamples()),
}


@pytest.mark.parametrize(("name", "distribution"), DISTRIBUTIONS.values(), ids=DISTRIBUTIONS)
def test_a_distribution_is_the_one_that_randomized_search_draws_from(name, distribution):
    space = Space(EstimatorSpace({name: distribution}, seed=0).parameters)
    points = space.sample(300, np.random.default_rng(0))
    ours = [space.decode(x)[name] for x in points]
    theirs = [params[name] for params in ParameterSampler({name: distribution}, 300, random_state=1)]
    assert stats.ks_2samp(ours, theirs).pvalue > 0.01
    assert all(isinstance(value, int if name == "max_iter" else float) for value in ours)
    np.testing.assert_allclose([space.encode({name: value}) for value in ours], points)


def test_the_keywords_and_attributes_of_randomized_search():
    options = {"param_distributions": [{"C": stats.expon()}, {"gamma": stats.expon(), "kernel": ["rbf"]}], "cv": 2}
    for more in ({}, {"n_iter": np.int64(7), "random_state": np.random.RandomState(0)}):
        theirs = RandomizedSearchCV(SVC(), **options, **more).fit(X, Y)
        ours = tw.SearchCV(SVC(), **options, **more).fit(X, Y)
        assert attributes(theirs) <= attributes(ours) and theirs.get_params().keys() <= ours.get_params().keys()
        assert len(ours.cv_results_["params"]) == len(theirs.cv_results_["params"])
        assert {tuple(params) for params in ours.cv_results_["params"]} == {("C",), ("gamma", "kernel")}


def test_nesting_cloning_and_pickling():
    ours, theirs = tw.SearchCV(SVC(), C, cv=2), GridSearchCV(SVC(), C, cv=2)
    assert list(cross_val_score(ours, X, Y, cv=2)) == list(cross_val_score(theirs, X, Y, cv=2))
    search = tw.SearchCV(STEPS, {"reduce": tw.Choice([PCA(1), PCA(2)]), "model__C": stats.expon()}, budget=4, cv=2)
    first = make_pipeline(StandardScaler(), search).fit(X, Y)
    for other in (clone(first).fit(X, Y), pickle.loads(pickle.dumps(first)).fit(X, Y)):
        assert rows(other[-1]) == rows(search) and other.score(X, Y) == first.score(X, Y)
    assert "SearchCV" in search._repr_html_()


def test_metadata_routing_and_folds_from_a_generator():
    with sklearn.config_context(enable_metadata_routing=True):
        estimator = SVC().set_fit_request(sample_weight=True)
        scoring = make_scorer(accuracy_score).set_score_request(sample_weight=True)
        theirs, ours = (
            kind(estimator, grid, scoring=scoring, cv=KFold(2).split(X)).fit(X, Y, sample_weight=1.0 + Y)
            for kind, grid in ((GridSearchCV, C), (tw.SearchCV, {"C": tw.Choice(C["C"])}))
        )
    assert rows(ours) == rows(theirs)


@pytest.mark.parametrize("space", [C, {"C": tw.Choice(C["C"])}])
def test_callbacks_hear_of_every_fit(space):
    callbacks = pytest.importorskip("sklearn.callback")
    heard = []

    class Listener(callbacks.FitCallback):
        def setup(self, estimator, context): ...
        def teardown(self, estimator, context): ...
        def on_fit_task_begin(self, estimator, context): ...
        def on_fit_task_end(self, estimator, context):
            heard.append(context.task_name)

    tw.SearchCV(SVC(), space, cv=2).set_callbacks(Listener()).fit(X, Y)
    assert heard.count("candidate-split-evaluation") == 6


def test_failures_warn_or_raise_as_they_do_in_grid_search():
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        tw.SearchCV(SVC(), {"C": tw.Choice([-1, -2, 1, 2])}, cv=2).fit(X, Y)
    assert [warning.category for warning in heard] == [FitFailedWarning, UserWarning]
    with pytest.raises(ValueError, match="fits failed"):
        tw.SearchCV(SVC(), {"C": tw.Choice([-1, -2])}, cv=2).fit(X, Y)
    with pytest.raises(ValueError, match="'C' parameter"):
        tw.SearchCV(SVC(), {"C": tw.Choice([-1, 1])}, cv=2, error_score="raise").fit(X, Y)


@pytest.mark.parametrize(("refit", "wanted"), [("down", 0), ("up", 1), (False, 1)])
def test_the_search_follows_the_metric_that_refit_names_or_else_the_first(refit, wanted):
    scoring = {"up": lambda model, x, y: model.alpha, "down": lambda model, x, y: -model.alpha}
    search = tw.SearchCV(Ridge(), {"alpha": tw.Float(0, 1)}, budget=14, cv=2, scoring=scoring, refit=refit).fit(X, Y)
    assert np.abs(search.cv_results_["param_alpha"] - wanted).min() < 1e-3


def test_constraints_see_the_estimators_own_names_and_values():
    space = [{"C": stats.expon(scale=100)}, {"C": [1, 200], "degree": [2, 3]}, {"gamma": [0.1]}]
    search = tw.SearchCV(SVC(), space, budget=10, cv=2, searcher="random", constraints=["C >= 50"]).fit(X, Y)
    assert search.cv_results_["param_C"].min() >= 50 and search.cv_results_["param_gamma"].count() == 1
    search = tw.SearchCV(SVC(), space[0], budget=4, cv=2, constraints="C >= 50").fit(X, Y)
    assert search.cv_results_["param_C"].min() >= 50


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "no ready-made space"),
        ({"space": C, "param_grid": C}, "space and param_grid"),
        ({"space": C, "budget": 3, "n_iter": 4}, "just one"),
        ({"space": C, "n_iter": 0}, "n_iter must"),
        ({"space": ["C"]}, "list of such dicts"),
        ({"space": {"C": []}}, "'C': The choice is empty"),
        ({"space": [C, {"gama": [1]}]}, "mean 'gamma'"),
        ({"space": {"C": (1e-3, 1e3, "log-uniform")}}, r"Float\(0.001, 1000.0, log=True\)"),
        ({"space": C, "searcher": "atuo"}, "mean 'auto'"),
        ({"space": [C, {}], "constraints": ["D > 1"]}, "Unknown parameter 'D'"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(tw.InputError, match=message):
        tw.SearchCV(SVC(), **options).fit(X, Y)
