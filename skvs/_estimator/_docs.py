"""The part of the docstring that all four regressors share."""

from typing import TypeVar

Class = TypeVar("Class", bound=type)

_PARAMETERS = """
    extrapolation : {"linear", "constant", "error"}, default="linear"
        What happens outside the training range. On a table, under the automatic bandwidth, only a
        line that the data pin down goes on far; anything else levels off.
    oracle : Design or None, default=None
        The known mean, density and noise variance, used in place of estimates. For one feature.
    n_jobs : int or None, default=None
        Threads for data with several features. Results do not depend on it.
    weight_type : {"auto", "frequency", "precision"}, default="auto"
        What a row of weight 5, or five copies of a row, say about the noise. "frequency": five
        independent observations. "precision": one, with a fifth of the noise variance. "auto":
        one that counts five times in the mean; but where y is discrete and X is tied, copies and
        whole weights are frequencies.
    categorical_features : "from_dtype", None or array-like, default="from_dtype"
        The categorical columns: their names, their positions or a mask. "from_dtype" takes
        text, and a frame's categoricals and enums. Case, outer spaces and Unicode form do not tell
        levels apart. A level unseen in `fit` gets the fit pooled over levels.
    algorithm : {"auto", "exact", "cells"}, default="auto"
        With several features and a bandwidth other than "auto": sum over the rows, or over a grid
        whose size does not grow with their number. "auto" takes the grid past 250,000 rows. With
        one feature it has no effect.
    correlation : "auto" or None, default="auto"
        "auto" looks for noise that neighbours share: along a curve, or on a table along a time in
        any column or over a pair of coordinates. The smoothing, the errors and the tests allow for
        it, a table's `predict` adds what known neighbours tell, and a series is forecast. None
        takes the rows for independent.
    robust : "auto" or bool, default="auto"
        "auto" sets aside the rows that no tail of the others explains, such as a code for a missing
        value, and warns. It needs the automatic bandwidth. False keeps all rows. True also lowers
        the weight of long tails, so that the fit is of the typical y and not of the mean.
    period : float, duration, one a feature, or None, default=None
        The feature lies on a circle: x + period is x. None is a feature that does not wrap.
    verbose : int, default=0
        With 1, `fit` prints its steps.
    smoothing : float or dict, default=1.0
        A factor on the smoothing that the bandwidth rule chooses, or on a given bandwidth. More is
        smoother and has less variance, and ``np.inf`` leaves lines and level effects. A dictionary
        has a factor for each named feature's own curve, and the rest keep 1. There ``np.inf`` makes
        the feature one straight line, which interacts with nothing.
    interactions : bool, default=True
        With False, a table's fit is a sum of one function of each feature. That needs the
        automatic bandwidth, and the variance-stabilizing classes refuse it.
    monotonic_cst : dict, array-like of shape (n_features,) or None, default=None
        1 for a feature along which the fit may only rise, −1 to fall, and 0 for a free one; or
        those by name or position. It holds for all values of the other features, and past the data.
        On a table it needs the automatic bandwidth. `fit` warns if the data plainly contradict it.
    clusters : "auto" or None, default="auto"
        "auto" looks for rows that repeat the values of some columns and share an effect, such as
        the visits of one patient. The smooth fit then treats them as `groups`, and a row of a
        cluster that was seen also gets that cluster's own part. It needs the automatic bandwidth,
        rows in memory, and no `groups`. None does not look.
    seasons : "auto", None, float, duration, list or dict, default="auto"
        Cycles that repeat on top of the trend. "auto" looks for them under the automatic bandwidth:
        along a curve's x, and along a table's dates. Or give a curve's periods, or a dictionary of
        them by feature. None does not look.
"""
_ATTRIBUTES = """
    feature_effects_ : dict of str to str
        How each feature enters, by its name: "curve", "line", "levels" or "ignored".
    cluster_features_ : list
        The columns that tell the clusters, by name or position. Empty if none were found.
    algorithm_ : {"neighbors", "exact", "cells"}
        The route that ran.
    correlation_ : float
        The correlation of the noise at the median spacing. Not with ``correlation=None``.
    robustness_weights_ : ndarray of shape (n_samples,)
        From 0, for a row that was set aside, to 1. Only where `robust` acts.
    seasons_ : list of ndarray
        The periods in use along each feature, in the units of `bandwidth_`.
    weight_type_ : {"sampling", "frequency", "precision"}
        What the weights and copies were taken for.
    n_features_in_ : int
        The number of features.
    feature_names_in_ : ndarray of str
        Their names, if X had any.
"""


def with_shared_docs(cls: Class) -> Class:
    for mark, text in (("{shared parameters}", _PARAMETERS), ("{shared attributes}", _ATTRIBUTES)):
        # Python 3.13 strips the indentation of docstrings.
        indented = cls.__doc__ and f"    {mark}" in cls.__doc__
        text = text if indented else text.replace("\n    ", "\n")
        cls.__doc__ = cls.__doc__ and cls.__doc__.replace(mark, text.strip())
    return cls
