"""The estimators inside scikit-learn."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.compose import ColumnTransformer
from sklearn.datasets import load_diabetes
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks, get_tags

from skvs import CalibratedRegressorCV, FeasibilityChecker, GeneralizedRegressor, KernelClassifier
from skvs.datasets import make_choi_hall

from ..conftest import REGRESSORS

CHECKERS = [FeasibilityChecker(), FeasibilityChecker(output="diagnostics")]
ESTIMATORS = [kind() for kind in (*REGRESSORS, GeneralizedRegressor, KernelClassifier)] + CHECKERS
ESTIMATORS += [CalibratedRegressorCV(cv=3)]


# The quick run checks one regressor, and the checker.
QUICK = [ESTIMATORS[0], CHECKERS[0]]


@estimator_checks.parametrize_with_checks(QUICK)
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.slow
@estimator_checks.parametrize_with_checks([one for one in ESTIMATORS if one not in QUICK])
def test_estimator_checks_of_the_others(estimator, check):
    check(estimator)


def test_tags_ask_for_the_full_checks(regressor):
    tags = get_tags(regressor())
    assert tags.input_tags.two_d_array and not tags.input_tags.one_d_array
    assert not tags.regressor_tags.poor_score


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=str)
def test_feature_names(estimator):
    estimator_checks.check_dataframe_column_names_consistency(type(estimator).__name__, estimator)


@pytest.mark.filterwarnings("ignore:X (has|does not have valid) feature names")
@pytest.mark.parametrize("checker", CHECKERS, ids=str)
@pytest.mark.parametrize(
    "check",
    [
        "check_get_feature_names_out_error",
        "check_transformer_get_feature_names_out",
        "check_transformer_get_feature_names_out_pandas",
        "check_set_output_transform",
        "check_set_output_transform_pandas",
        "check_global_output_transform_pandas",
        "check_set_output_transform_polars",
        "check_global_set_output_transform_polars",
    ],
)
def test_transformer_output(checker, check):
    getattr(estimator_checks, check)("FeasibilityChecker", checker)


def test_pipeline_with_column_transformer(regressor):
    X, y = make_choi_hall(300, random_state=0)
    frame = pd.DataFrame({"x": X[:, 0], "label": "a"})
    columns = ColumnTransformer(
        [("x", make_pipeline(FeasibilityChecker(), StandardScaler()), ["x"])]
    ).set_output(transform="pandas")
    pipeline = make_pipeline(columns, regressor()).fit(frame, y)
    assert list(pipeline[-1].feature_names_in_) == ["x__x"]
    assert_allclose(pipeline.predict(frame), regressor().fit(X, y).predict(X), atol=1e-7)


@pytest.mark.slow
def test_grid_search_in_two_processes(regressor):
    X, y = make_choi_hall(400, k=3, random_state=0)
    search = GridSearchCV(regressor(), {"bandwidth": [0.001, 0.03, 1.0]}, n_jobs=2).fit(X, y)
    assert search.best_params_ == {"bandwidth": 0.03}


@pytest.mark.slow
def test_diabetes(regressor):
    X, y = load_diabetes(return_X_y=True)
    scores = cross_val_score(regressor(), X, y, cv=KFold(5, shuffle=True, random_state=0))
    assert np.mean(scores) >= 0.42
