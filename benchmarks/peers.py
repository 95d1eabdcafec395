"""The peers on tables as they come, each with the encoding that it needs and no tuning."""

from importlib.util import find_spec
from typing import Any

import numpy as np
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegressionCV, RidgeCV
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
    return _on_scaled_columns(X, RidgeCV(np.logspace(-3, 3, 13)))


def classifiers(X: Any) -> list[Any]:
    """Return logistic regression with a tuned penalty, boosting, and CatBoost if it is there."""
    logistic = LogisticRegressionCV(
        Cs=np.logspace(-3, 2, 6), cv=3, scoring="neg_log_loss", max_iter=500
    )
    found = [_on_scaled_columns(X, logistic), HistGradientBoostingClassifier(random_state=0)]
    return [*found, catboost(X, "CatBoostClassifier")] if HAS_CATBOOST else found


def _on_scaled_columns(X: Any, model: Any) -> Any:
    encode = make_column_transformer(
        (
            OneHotEncoder(handle_unknown="ignore", sparse_output=False),
            categories(X, 0, MOST_LEVELS),
        ),
        (_targets(), categories(X, MOST_LEVELS)),
        remainder=SimpleImputer(strategy="median", add_indicator=True),
    )
    return make_pipeline(encode, StandardScaler(), model)


def catboost(X: Any, kind: str = "CatBoostRegressor") -> Any:
    import catboost

    names = categories(X)

    def as_text(frame: Any) -> Any:
        return frame.assign(**{name: frame[name].cat.codes.astype(str) for name in names})

    model = getattr(catboost, kind)(cat_features=tuple(names), verbose=0, allow_writing_files=False)
    return make_pipeline(FunctionTransformer(as_text), model)


def _targets() -> TargetEncoder:
    return TargetEncoder(target_type="continuous")
