"""The families of `GeneralizedRegressor`, one class each. Nothing else asks for their names."""

from ._binomial import Binomial
from ._family import LEAST_EVENTS, Family, Spread
from ._tweedie import Gamma, Poisson, Tweedie

FAMILIES: dict[str, type[Family]] = {
    family.name: family for family in (Poisson, Gamma, Tweedie, Binomial)
}
