import numpy as np
import pytest

from skvs import ConvexCombination, LocalLinear, VSBandwidthCC, VSWeightingCC

REGRESSORS = [LocalLinear, ConvexCombination, VSBandwidthCC, VSWeightingCC]


@pytest.fixture(params=REGRESSORS)
def regressor(request):
    return request.param


@pytest.fixture(params=REGRESSORS[2:])
def stabilizer(request):
    return request.param


@pytest.fixture
def rng():
    return np.random.default_rng(0)
