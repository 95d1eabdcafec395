"""The public regressors: the reference, other libraries, identities and errors."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import NotFittedError
from statsmodels.nonparametric.kernel_regression import KernelReg

import skvs._estimator._fitting
from skvs import (
    ConvexCombination,
    Design,
    FeasibilityChecker,
    LocalLinear,
    VSBandwidthCC,
    VSWeightingCC,
)
from skvs.datasets import choi_hall_design, make_choi_hall
from skvs.kernels import KERNEL_NAMES, BetaKernel, get_kernel
from skvs.weights import convex_combination_weights, local_linear_weights


def surface(n_rows, n_features, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.random((n_rows, n_features))
    y = np.sin(5 * X).sum(axis=1) + 0.3 * rng.normal(size=n_rows)
    return X, y, rng.uniform(0.03, 0.97, (25, n_features))


@pytest.mark.parametrize("kernel", KERNEL_NAMES)
@pytest.mark.parametrize("n_features", [1, 2, 3])
def test_predictions_equal_the_reference(regressor, kernel, n_features):
    X, y, queries = surface(400, n_features)
    bandwidth = 0.11 * n_features / get_kernel(kernel).kappa2 ** 0.5
    model = regressor(bandwidth=bandwidth, kernel=kernel).fit(X, y)
    local = model.local_parameters(queries)
    expected = convex_combination_weights(
        X, queries, local.bandwidth, local.skew_weight, kernel=kernel
    )
    mean, std = model.predict(queries, return_std=True)
    assert_allclose(mean, expected @ y, rtol=0, atol=1e-8 * y.std())
    assert_allclose(model.smoother_weights(queries), expected, atol=1e-9)
    assert_allclose(std**2, expected**2 @ model.noise_variance(X), rtol=1e-8)


def test_tangent_points_may_leave_the_range():
    X, y, queries = surface(500, 1)
    model = ConvexCombination(bandwidth=0.08, skew_weight=0.3, boundary="none").fit(X, y)
    expected = convex_combination_weights(X, queries, 0.08, 0.3, boundary="none") @ y
    assert_allclose(model.predict(queries), expected, atol=1e-9)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("bandwidth", [[0.05], [0.1, 0.3]])
def test_local_linear_equals_statsmodels(bandwidth):
    X, y, queries = surface(300, len(bandwidth))
    expected = KernelReg(y, X, "c" * len(bandwidth), reg_type="ll", bw=bandwidth).fit(queries)[0]
    assert_allclose(
        LocalLinear(bandwidth=bandwidth).fit(X, y).predict(queries), expected, atol=1e-9
    )


@pytest.mark.parametrize(("regressor", "order"), [(LocalLinear, 2), (ConvexCombination, 4)])
@pytest.mark.parametrize("n_features", [1, 2])
def test_order_of_the_bias(regressor, order, n_features):
    axis = np.linspace(0, 1, 121)
    X = np.stack(np.meshgrid(*[axis] * n_features), axis=-1).reshape(-1, n_features)
    y, point = np.exp(X.sum(axis=1)), [[0.5] * n_features]
    wide, narrow = (
        regressor(bandwidth=h).fit(X, y).predict(point)[0] - np.exp(n_features / 2)
        for h in (0.04, 0.02)
    )
    assert_allclose(wide / narrow, 2**order, rtol=0.02)


@pytest.mark.parametrize("n_features", [1, 2])
def test_a_huge_bandwidth_gives_least_squares(n_features):
    X, y, queries = surface(100, n_features)
    plane = np.linalg.lstsq(np.column_stack([np.ones(100), X]), y, rcond=None)[0]
    fitted = ConvexCombination(bandwidth=1e12).fit(X, y).predict(queries)
    assert_allclose(fitted, plane[0] + queries @ plane[1:], atol=1e-9)


@pytest.mark.parametrize("kernel", ["gaussian", "epanechnikov", "cosine"])
@pytest.mark.parametrize("n_rows", [300, 30_000])
def test_a_result_does_not_depend_on_the_other_queries(regressor, kernel, n_rows):
    model = regressor(kernel=kernel).fit(*make_choi_hall(n_rows, random_state=0))
    queries = np.random.default_rng(0).uniform(-0.1, 1.1, (5000, 1))
    together = np.array(model.predict(queries, return_std=True))
    for rows in (slice(0, 1), slice(1, 40)):
        alone = model.predict(queries[rows], return_std=True)
        assert_allclose(alone, together[:, rows], rtol=0, atol=1e-9)


@pytest.mark.parametrize("n_features", [1, 2])
def test_weights_count_as_repeated_rows(regressor, n_features):
    X, y, queries = surface(120, n_features)
    counts = np.random.default_rng(1).integers(0, 4, 120)
    repeated = regressor().fit(X.repeat(counts, axis=0), y.repeat(counts))
    weighted = regressor().fit(X, y, sample_weight=counts)
    expected = repeated.predict(queries, return_std=True)
    assert_allclose(weighted.predict(queries, return_std=True), expected, atol=1e-8)
    assert_allclose(weighted.smoother_weights(queries) @ y, expected[0], atol=1e-8)
    assert_allclose(regressor().fit(X, y, counts * np.pi).predict(queries), expected[0], atol=1e-8)


def test_a_useless_feature_is_smoothed_away():
    rng = np.random.default_rng(0)
    X = rng.random((500, 2))
    model = LocalLinear().fit(X, np.sin(8 * X[:, 0]) + 0.3 * rng.normal(size=500))
    assert model.bandwidth_[0] < 0.06 and model.bandwidth_[1] > 0.5


def test_cross_validation_finds_the_least_leave_one_out_error():
    X, y, _ = surface(200, 1)

    def error(bandwidth):
        weights = local_linear_weights(X, X, bandwidth)
        return np.mean(((y - weights @ y) / (1 - weights.diagonal())) ** 2)

    chosen = LocalLinear(bandwidth="cv").fit(X, y).bandwidth_
    assert error(chosen) < 1.002 * min(map(error, np.geomspace(0.02, 0.2, 25)))


@pytest.mark.parametrize("n_rows", [3000, 60_000])
@pytest.mark.parametrize("rule", ["auto", "cv"])
@pytest.mark.slow
def test_a_fast_wiggle_is_found(n_rows, rule):
    rng = np.random.default_rng(0)
    X = rng.random((n_rows, 1))
    truth = np.sin(n_rows / 12 * X[:, 0])
    model = ConvexCombination(bandwidth=rule).fit(X, truth + 0.3 * rng.normal(size=n_rows))
    assert np.mean((model.predict(X[:2000]) - truth[:2000]) ** 2) < 0.02
    assert_allclose(np.median(model.noise_variance(X)), 0.09, rtol=0.2)


def test_extrapolation_rules(regressor):
    X, y, _ = surface(100, 1)
    end = X.max()
    beyond = [[end], [end + 1], [end + 2]]
    linear = regressor().fit(X, y).predict(beyond)
    assert_allclose(np.diff(linear, 2), 0, atol=1e-9)
    assert_allclose(regressor(extrapolation="constant").fit(X, y).predict(beyond), linear[0])
    strict = regressor(extrapolation="error").fit(X, y)
    assert_allclose(strict.predict([[end]]), linear[0])
    with pytest.raises(ValueError, match=r"Row 1 .* outside the training range"):
        strict.predict(beyond)


def test_results_do_not_depend_on_n_jobs(regressor):
    X, y, _ = surface(450, 2)
    serial, parallel = (regressor(n_jobs=n).fit(X, y).predict(X) for n in (None, 2))
    assert_allclose(parallel, serial, rtol=0, atol=1e-12)


def test_predicting_from_several_threads(regressor):
    X, y = make_choi_hall(3000, random_state=0)
    expected = regressor(bandwidth=0.05).fit(X, y).predict_interval(X)
    model = regressor(bandwidth=0.05).fit(X, y)
    with ThreadPoolExecutor(4) as pool:
        for band in pool.map(model.predict_interval, [X] * 8):
            assert_array_equal(band, expected)


@pytest.mark.parametrize("n_features", [1, 2])
def test_the_callers_arrays_are_neither_changed_nor_kept(regressor, n_features):
    X, y, queries = surface(80, n_features)
    arrays = [X, y, np.linspace(1, 2, 80), queries]
    copies = [array.copy() for array in arrays]
    model = regressor().fit(*arrays[:3])
    band = model.predict_interval(queries)
    for array, copy in zip(arrays, copies, strict=True):
        assert_array_equal(array, copy)
        array[:] = 0
    assert_array_equal(model.predict_interval(copies[3]), band)


def test_an_interrupted_fit_leaves_the_estimator_as_it_was(regressor, monkeypatch):
    X, y, queries = surface(80, 1)
    fitted, fresh = regressor().fit(X, y), regressor()
    expected = fitted.predict(queries)

    def interrupt(*args):
        raise KeyboardInterrupt

    monkeypatch.setattr(skvs._estimator._fitting, "_attributes", interrupt)
    for model in (fitted, fresh):
        with pytest.raises(KeyboardInterrupt):
            model.fit(*surface(50, 2)[:2])
    assert_array_equal(fitted.predict(queries), expected)
    with pytest.raises(NotFittedError):
        fresh.predict(queries)


def test_a_refit_drops_attributes_that_no_longer_apply():
    X, y, _ = surface(100, 1)
    model = ConvexCombination(bandwidth="plugin").fit(X, y)
    assert model.amise_ > 0
    assert not hasattr(model.set_params(bandwidth=0.1).fit(X, y), "amise_")


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (LocalLinear(bandwidth=-1), "'auto', 'cv', 'plugin', a positive number"),
        (LocalLinear(bandwidth=[0.1, 0.2]), "each of the 1 feature"),
        (LocalLinear(bandwidth=np.nan), "positive number"),
        (LocalLinear(bandwidth=None), "positive number"),
        (VSBandwidthCC(bandwidth="local"), "'auto', 'cv', 'plugin', a"),
        (LocalLinear(kernel="gausian"), "'gaussian', 'epanechnikov'"),
        (LocalLinear(extrapolation="periodic"), "'linear', 'constant', 'error'"),
        (LocalLinear(weight_type="survey"), "'auto', 'frequency', 'precision'"),
        (LocalLinear(n_jobs=0), "n_jobs"),
        (LocalLinear(oracle=np.sin), "Design"),
        (ConvexCombination(skew_weight=-0.1), "'mise', 'variance'"),
        (ConvexCombination(boundary=None), "'clip', 'none'"),
        (VSBandwidthCC(stabilization="yes"), "'exact', 'asymptotic'"),
        (VSBandwidthCC(domain=(5, 6)), "outside the data"),
        (VSBandwidthCC(domain=(0.8, 0.2)), "low < high"),
        (VSWeightingCC(domain="all"), "low < high"),
        (VSWeightingCC(objective="bias"), "'mise', 'variance'"),
        (VSWeightingCC(on_infeasible="warn"), "'hybrid', 'clip', 'raise'"),
    ],
    ids=str,
)
def test_bad_parameters(model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(*surface(30, 1)[:2])


@pytest.mark.parametrize(
    "params", [{"bandwidth": "plugin"}, {"bandwidth": "local"}, {"oracle": choi_hall_design()}]
)
def test_rules_for_one_feature_say_so(params):
    with pytest.raises(ValueError, match="is for one feature"):
        ConvexCombination(**params).fit(*surface(30, 2)[:2])


@pytest.mark.parametrize("kernel", ["gaussian", "logistic", "tricube", "uniform"])
@pytest.mark.parametrize("layout", ["even", "ties", "gap", "tail"])
@pytest.mark.slow
def test_many_rows_and_queries_equal_the_reference(kernel, layout):
    rng = np.random.default_rng(0)
    x = rng.random(250_000)
    x = {"even": x, "ties": x.round(2), "gap": x + 0.05 * (x > 0.5), "tail": x**3}[layout]
    X, y = 1e3 + x[:, None], np.sin(9 * x) + rng.normal(size=len(x))
    bandwidth = 0.0313 / get_kernel(kernel).kappa2 ** 0.5
    model = ConvexCombination(bandwidth=bandwidth, kernel=kernel).fit(X, y)
    rows = np.append(np.arange(4), [x.argmin(), x.argmax()])
    expected = (
        convex_combination_weights(X, X[rows], bandwidth, model.skew_weight_, kernel=kernel) @ y
    )
    assert_allclose(model.predict(X)[rows], expected, rtol=0, atol=1e-9)
    assert_allclose(model.predict(X[rows]), expected, rtol=0, atol=1e-9)
    assert_allclose(model.predict(X[rows], return_std=True)[0], expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize("base", [LocalLinear, FeasibilityChecker])
def test_a_subclass_keeps_its_own_attributes(base):
    class Mine(base):
        def fit(self, X, y):
            self.mine_ = len(y)
            return super().fit(X, y)

    assert Mine().fit(*surface(40, 1)[:2]).mine_ == 40


def test_n_jobs_is_read_when_it_is_needed():
    threads = set()

    class Watched(BetaKernel):
        def density(self, t):
            threads.add(threading.get_ident())
            return super().density(t)

    X, y, _ = surface(1000, 2)
    model = LocalLinear(bandwidth=0.3, kernel=Watched(1)).fit(X, y)
    model.predict(X)
    assert threads == {threading.get_ident()}
    model.set_params(n_jobs=2).predict(X)
    assert len(threads) > 1


def test_fits_in_threads_do_not_wait_for_each_other():
    both = threading.Barrier(2, timeout=30)

    class Meeting(Design):
        def mean(self, x):
            # Only the pilot asks for the mean at so few points.
            if np.size(x) < 100 and threading.current_thread() is not threading.main_thread():
                both.wait()
            return super().mean(x)

    design = Meeting(mean=np.sin, density=np.ones_like, noise_variance=np.ones_like, support=(0, 1))
    X, y = design.sample(60, 0)
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(lambda _: LocalLinear(oracle=design).fit(X, y), range(2))
    assert first.bandwidth_ == second.bandwidth_
