import numpy as np
import pytest
from scipy import stats
from sklearn.datasets import load_iris
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC
from sklearn.utils.estimator_checks import check_estimator

import thalweg as tw

X, Y = load_iris(return_X_y=True)
pytestmark = pytest.mark.filterwarnings("ignore")


def test_a_pipeline_with_scipy_distributions_and_two_jobs():
    pipeline = make_pipeline(StandardScaler(), SVC())
    space = {
        "svc__C": stats.loguniform(1e-3, 1e3),
        "svc__gamma": stats.expon(scale=0.5),
        "svc__degree": stats.randint(2, 4),
        "svc__kernel": ["rbf", "poly"],
    }
    search = tw.SearchCV(pipeline, space, budget=12, n_jobs=2).fit(X, Y)
    assert len(search.cv_results_["params"]) == 12 and set(search.cv_results_["param_svc__degree"]) == {2, 3}
    assert search.best_score_ == pytest.approx(cross_val_score(search.best_estimator_, X, Y).mean())
    assert search.best_score_ > 0.95 and search.best_estimator_.get_params()["svc__C"] == search.best_params_["svc__C"]


def test_a_failing_candidate_is_a_row_and_all_candidates_share_their_folds():
    space = {"C": [-1.0, 1.0], "cache_size": [100, 200, 300]}
    results = tw.SearchCV(SVC(), space, cv=KFold(3, shuffle=True), searcher="grid").fit(X, Y).cv_results_
    good = np.array(results["param_C"]) > 0
    assert good.sum() == 3 and len(set(results["split0_test_score"][good])) == 1
    assert (~good).any() and np.isnan(results["mean_test_score"][~good]).all()
    with pytest.raises(tw.InputError, match="mean 'gamma'"):
        tw.SearchCV(SVC(), {"gama": [1]}).fit(X, Y)


@pytest.mark.parametrize(("estimator", "name"), [(LogisticRegression(), "C"), (Ridge(), "alpha")])
def test_it_passes_every_estimator_check_that_grid_search_passes(estimator, name):
    def failed(search):
        return {check["check_name"] for check in check_estimator(search, on_fail=None) if check["status"] == "failed"}

    ours = tw.SearchCV(estimator, {name: tw.Float(0.1, 1)}, budget=2, cv=2, error_score="raise")
    assert failed(ours) <= failed(GridSearchCV(estimator, {name: [0.1, 1]}, cv=2, error_score="raise"))
