"""The Monte Carlo comparison, on joblib's own backends and on Dask's."""

import joblib
import numpy as np
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose
from sklearn import config_context, get_config
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.model_selection import GridSearchCV

from skvs import Design, LocalLinear, VSBandwidthCC
from skvs.datasets import choi_hall_design, make_choi_hall
from skvs.simulation import compare

FLAT = Design(mean=np.zeros_like, density=np.ones_like, noise_variance=np.ones_like, support=(0, 1))


def small_run(**options):
    models = {"ours": VSBandwidthCC(), "trees": ExtraTreesRegressor(n_estimators=3)}
    return compare(
        models, choi_hall_design(), n_samples=100, n_repeats=6, n_grid=41, random_state=0, **options
    )


def assert_same(first, second):
    for name in first:
        assert_allclose(second[name].variance, first[name].variance, rtol=1e-9)
        assert_allclose(second[name].mise, first[name].mise, rtol=1e-9)


def test_known_answers():
    models = {"mean": DummyRegressor(), "line": LocalLinear(bandwidth=1e9)}
    results = compare(models, FLAT, n_samples=50, n_repeats=300, n_grid=101, random_state=0)
    mean, line = results["mean"], results["line"]
    assert abs(mean.mise - 1 / 50) < 3 * mean.mise_se
    assert_allclose(mean.mise_se, 2**0.5 / 50 / 300**0.5, rtol=0.3)
    assert mean.exact_variance is None and mean.variance_sd.max() < 1e-12
    assert_allclose(line.exact_variance, (1 + 12 * (results.grid - 0.5) ** 2) / 50, rtol=0.08)
    assert (np.abs(line.variance_sd - line.exact_variance_sd) < 3 * line.variance_sd_se).all()
    assert (line.exact_variance_sd_se < line.variance_sd_se).all()
    assert "SD, trim 0.15" in str(results)


@pytest.mark.slow
def test_the_numbers_do_not_depend_on_n_jobs():
    assert_same(small_run(), small_run(n_jobs=2))


def test_progress(capsys):
    small_run(progress=True)
    assert capsys.readouterr().err.endswith("6 of 6 repeats\n")
    small_run(progress=False)
    assert not capsys.readouterr().err


@pytest.mark.parametrize("options", [{"n_repeats": 1}, {"trims": [0.6]}, {"n_grid": 2.5}])
def test_bad_arguments(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        compare({"mean": DummyRegressor()}, FLAT, n_samples=10, **options)


@pytest.mark.slow
def test_on_dask():
    X, y = make_choi_hall(200, random_state=0)
    search = GridSearchCV(VSBandwidthCC(), {"kernel": ["gaussian", "biweight"]}, cv=3, n_jobs=2)
    expected = search.fit(X, y).cv_results_["mean_test_score"]
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster), joblib.parallel_config(backend="dask"):
        distributed = small_run(n_jobs=-1)
        scores = search.fit(X, y).cv_results_["mean_test_score"]
        assert cluster.scheduler.n_tasks > 0
    assert_same(small_run(), distributed)
    assert_allclose(scores, expected, rtol=1e-9)


class NeedsConfig(DummyRegressor):
    def fit(self, X, y):
        return super().fit(X, np.full(len(y), get_config()["working_memory"]))


@pytest.mark.slow
def test_workers_see_scikit_learns_configuration():
    design = choi_hall_design()
    with config_context(working_memory=7):
        result = compare({"m": NeedsConfig()}, design, n_samples=5, n_repeats=3, n_jobs=2)
    assert_allclose(result["m"].bias + design.mean(result.grid), 7)
