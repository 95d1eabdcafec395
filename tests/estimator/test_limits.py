"""Work past a documented limit is refused, before memory is taken."""

import tracemalloc

import pytest

from skvs import ConvexCombination, FeasibilityChecker, LocalLinear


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
