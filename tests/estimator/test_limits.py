"""Work past a documented limit is refused, before memory is taken."""

import tracemalloc

import pytest

from skvs import ConvexCombination, FeasibilityChecker, LocalLinear


@pytest.mark.parametrize("estimator", [ConvexCombination, FeasibilityChecker])
@pytest.mark.parametrize(
    ("shape", "message"), [((100, 20_000), "limit is 5,000"), ((200_000, 100), "limit is 1.6 GB")]
)
def test_wide_tables(estimator, rng, shape, message):
    X, y = rng.random(shape), rng.random(shape[0])
    tracemalloc.start()
    with pytest.raises(ValueError, match=message):
        estimator().fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < X.nbytes / 2


def test_too_many_direct_sums(rng):
    model = LocalLinear(bandwidth=0.1).fit(rng.random((200_000, 2)), rng.random(200_000))
    with pytest.raises(ValueError, match=r"kernel evaluations, and the limit is 1e\+11"):
        model.predict(rng.random((600_000, 2)))
