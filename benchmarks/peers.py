"""The peers on tables as they come, each with the encoding that it needs and no tuning."""

from importlib.util import find_spec
from typing import Any

import numpy as np
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.impute import SimpleImputer
from sklearn.linear_model import RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler, TargetEncoder

# Boosting refuses a column with more levels.
MOST_LEVELS = 250
HAS_CATBOOST = find_spec("catboost") is not None


def categories(X: Any, fewest: float = 0, most: float = np.inf) -> list[str]:
    names = X.select_dtypes("category").columns if hasattr(X, "iloc") else []
    return [name for name in names if fewest < len(X[name].cat.categories) <= most]


def boosting(X: Any, **settings: Any) -> Any:
    model = HistGradientBoostingRegressor(random_state=0, **settings)
    if not (large := categories(X, MOST_LEVELS)):
        return model
    encode = make_column_transformer((_targets(), large), remainder="passthrough")
    return make_pipeline(encode.set_output(transform="pandas"), model)


def ridge(X: Any) -> Any:
    encode = make_column_transformer(
        (
            OneHotEncoder(handle_unknown="ignore", sparse_output=False),
            categories(X, 0, MOST_LEVELS),
        ),
        (_targets(), categories(X, MOST_LEVELS)),
        remainder=SimpleImputer(strategy="median", add_indicator=True),
    )
    return make_pipeline(encode, StandardScaler(), RidgeCV(np.logspace(-3, 3, 13)))


def catboost(X: Any) -> Any:
    from catboost import CatBoostRegressor

    names = categories(X)

    def as_text(frame: Any) -> Any:
        return frame.assign(**{name: frame[name].cat.codes.astype(str) for name in names})

    model = CatBoostRegressor(cat_features=tuple(names), verbose=0, allow_writing_files=False)
    return make_pipeline(FunctionTransformer(as_text), model)


def _targets() -> TargetEncoder:
    return TargetEncoder(target_type="continuous")
