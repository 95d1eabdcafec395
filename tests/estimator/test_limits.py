"""Work past a documented limit is refused, before memory is taken."""

import tracemalloc

import numpy as np
import pytest

from skvs import (
    ConvexCombination,
    FeasibilityChecker,
    GeneralizedRegressor,
    KernelClassifier,
    LocalLinear,
)


@pytest.mark.parametrize(
    ("estimator", "shape", "message"),
    [
        (ConvexCombination(), (100, 20_000), "limit is 5,000"),
        (FeasibilityChecker(), (100, 20_000), "limit is 5,000"),
        (ConvexCombination(bandwidth="cv"), (200_000, 100), "limit is 1.6 GB"),
        (ConvexCombination(algorithm="cells"), (5000, 1001), "limit is 1,000 on cells"),
        (ConvexCombination(algorithm="exact"), (250_001, 10), "limit is 250,000 rows"),
    ],
)
def test_large_tables(estimator, rng, shape, message):
    X, y = rng.random(shape), rng.random(shape[0])
    tracemalloc.start()
    with pytest.raises(ValueError, match=message):
        estimator.fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < X.nbytes / 2


def test_too_many_direct_sums(rng):
    model = LocalLinear(bandwidth=0.1).fit(rng.random((200_000, 2)), rng.random(200_000))
    with pytest.raises(ValueError, match=r"kernel evaluations, and the limit is 1e\+11"):
        model.predict(rng.random((600_000, 2)))


def test_too_many_cells(rng):
    with pytest.raises(ValueError, match="these bandwidths for 8 features need more than"):
        LocalLinear(bandwidth=0.1, algorithm="cells").fit(rng.random((500, 8)), rng.random(500))


@pytest.mark.parametrize("estimator", [ConvexCombination(), GeneralizedRegressor()])
@pytest.mark.slow
def test_large_tables_with_groups(estimator, rng):
    X, y = rng.random((200_000, 90)), rng.random(200_000)
    tracemalloc.start()
    with pytest.raises(ValueError, match="with groups, 200,000 rows need a trend of 1,170 columns"):
        estimator.fit(X, y, groups=np.arange(200_000) // 10)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < X.nbytes


@pytest.mark.slow
def test_groups_stay_within_the_memory_that_the_limit_states(rng):
    X, groups = rng.random((400_000, 6)), np.arange(400_000) // 200
    y = X[:, 0] + rng.normal(size=2000)[groups] + rng.normal(size=400_000)
    tracemalloc.start()
    LocalLinear(interactions=False).fit(X, y, groups=groups)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    # The trend's columns may be held once, and the rows themselves take about as much.
    assert peak < 2 * 13 * X.nbytes


@pytest.mark.filterwarnings("ignore:The number of unique classes")
@pytest.mark.parametrize(
    "labels", [np.arange(300), np.arange(9000).astype(str), np.arange(9000) // 3]
)
def test_an_identifier_is_no_class(labels, rng):
    with pytest.raises(ValueError, match="Is y an identifier"):
        KernelClassifier().fit(rng.random((len(labels), 2)), labels)
