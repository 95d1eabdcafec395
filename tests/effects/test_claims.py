"""Tests and effects beside columns that go together, and a summary that agrees with them."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, logit

from benchmarks import studies
from skvs import ConvexCombination, KernelClassifier, partial_effect


def summary_of(model):
    return pd.DataFrame(model.summary().to_dict()).set_index("feature")


@pytest.mark.parametrize("kind", studies.CONFOUNDERS)
@pytest.mark.slow
def test_a_column_that_only_goes_with_the_others_is_not_blamed(kind, rng):
    p_values, held = [], []
    for _ in range(4):
        columns, confounder = studies.draw_confounder(kind, 800, rng)
        X = pd.DataFrame({"useless": 0.8 * confounder + 0.6 * rng.normal(size=800), **columns})
        model = ConvexCombination().fit(X, confounder + rng.normal(size=800))
        found = partial_effect(
            model, X, "useless", values=[1], reference=-1, confidence_level=0.999
        )
        p_values.append(summary_of(model)["p_value"]["useless"])
        held.append(found.interval[0, 0] < 0 < found.interval[0, 1])
    assert min(p_values) > 0.001 and all(held)


@pytest.mark.slow
def test_the_claims_of_drawn_studies_hold():
    found = pd.DataFrame(map(studies.check, range(50)))
    assert np.mean(found["p of useless"] < 0.05) < 0.15 and found["width"].median() < 1.35
    assert found["effect held"].mean() > 0.85 and found["mean held"].mean() > 0.85
    assert np.mean(found[["p of line", "p of bend"]] < 0.05) > 0.7


def test_the_interval_of_a_flag_excludes_no_effect_when_its_test_does(rng):
    X = np.column_stack([rng.integers(2, size=500), rng.random((500, 3))])
    model = ConvexCombination().fit(X, 0.25 * X[:, 0] + np.sin(5 * X[:, 1]) + rng.normal(size=500))
    p_value = model.summary().to_dict()["p_value"][0]
    for factor, excludes in ((1.5, True), (1 / 1.5, False)):
        level = 1 - factor * p_value
        low = partial_effect(model, X, 0, values=[1], reference=0, confidence_level=level).interval
        assert (low[0, 0] > 0) == excludes


def test_a_flag_for_a_threshold_keeps_its_effect(rng):
    x = rng.uniform(-1, 1, 2000)
    X = np.column_stack([x, x > 0])
    model = ConvexCombination().fit(X, x + 0.5 * X[:, 1] + 0.3 * rng.normal(size=2000))
    low, high = partial_effect(model, X, 1, values=[1], reference=0).interval[0]
    assert 0.25 < low < 0.5 < high < 0.75


def test_features_that_repeat_each_other_are_not_all_ignored(rng):
    y, a = rng.integers(2, size=250), rng.normal(size=600)
    separated = KernelClassifier().fit(3 * y[:, None] + rng.normal(size=(250, 4)), y)
    X = np.column_stack([a, 3 - 2 * a, rng.normal(size=600)])
    twice = KernelClassifier().fit(X, rng.random(600) < expit(2 * a))
    assert "line" in set(summary_of(separated)["form"])
    assert summary_of(twice)["form"].tolist() == ["line", "line", "ignored"]


def test_a_flag_that_interacts_is_no_curve(rng):
    X = np.column_stack([rng.integers(2, size=600), rng.random(600)])
    model = ConvexCombination().fit(X, 3 * X[:, 0] * np.sin(6 * X[:, 1]) + rng.normal(size=600))
    assert summary_of(model)["form"].tolist() == ["line", "curve"]
    assert list(model.feature_effects_.values()) == ["line", "curve"]


def test_importance_under_a_link_is_the_spread_of_the_logit(rng):
    X = rng.normal(size=(1500, 3))
    model = KernelClassifier().fit(X, rng.random(1500) < expit(4 * X[:, 0] + 0.5 * X[:, 1]))
    moved = np.column_stack([rng.permutation(X[:, 0]), X[:, 1:]])
    spread = np.std(model.decision_function(X) - model.decision_function(moved)) / np.sqrt(2)
    assert summary_of(model)["importance"].iloc[0] == pytest.approx(spread, rel=0.1)


@pytest.mark.slow
def test_the_weights_of_an_effect_are_repeated_rows(rng):
    X = np.column_stack([rng.integers(2, size=(400, 2)), rng.random(400)])
    y, weight = 2 * X[:, 0] * X[:, 1] + X[:, 2] + 0.3 * rng.normal(size=400), 3 * (X[:, 1] == 0) + 1
    model, weight[:20] = ConvexCombination().fit(X, y), 0
    for feature, values in ((0, None), (2, [0.2, 0.8])):
        found = partial_effect(model, X, feature, values=values, sample_weight=weight)
        repeated = partial_effect(model, X.repeat(weight, axis=0), feature, values=values)
        assert_allclose(found.effect, repeated.effect, atol=1e-4)
        assert_allclose(found.interval, repeated.interval, atol=1e-3)
    many = partial_effect(
        model, np.tile(X, (300, 1)), 0, values=[1], reference=0, sample_weight=np.tile(weight, 300)
    )
    assert many.effect[0] == pytest.approx(2 * np.average(X[:, 1], weights=weight), abs=0.1)
    for wrong in (0 * weight, -weight, weight[1:]):
        with pytest.raises(ValueError, match="sample_weight"):
            partial_effect(model, X, 0, sample_weight=wrong)


@pytest.mark.parametrize("n_features", [1, 3])
def test_the_covariance_gives_the_error_of_any_difference(n_features, rng):
    X = rng.random((500, n_features))
    model = ConvexCombination().fit(X, np.sin(5 * X[:, 0]) + 0.3 * rng.normal(size=500))
    found = partial_effect(model, X, 0, values=[0.2, 0.7], reference=0.4)
    direct = partial_effect(model, X, 0, values=[0.7], reference=0.2)
    assert_allclose(found.covariance.diagonal(), found.std**2)
    assert np.linalg.eigvalsh(found.covariance).min() > 0
    assert [-1, 1] @ found.covariance @ [-1, 1] == pytest.approx(direct.std[0] ** 2, rel=0.2)


def test_the_effect_on_one_of_three_classes_is_on_the_logit_of_its_probability(rng):
    X = rng.normal(size=(900, 2))
    y = np.argmax(np.outer(X[:, 0], [-1, 0, 1.5]) + rng.gumbel(size=(900, 3)), axis=1)
    model = KernelClassifier().fit(X, y)
    found = partial_effect(model, X, 0, values=[1.0], reference=-1.0)
    low, high = (logit(model.predict_proba(X * [0, 1] + [x, 0])).mean(axis=0) for x in (-1, 1))
    assert_allclose(found.effect[0], high - low, atol=1e-8)
    assert found.covariance.shape == (1, 1, 3) and found.interval.shape == (1, 3, 2)


@pytest.mark.slow
def test_whole_weights_that_balance_classes_are_no_counts(rng):
    X = rng.integers([2, 2, 5, 4], size=(1000, 4))
    y = rng.random(1000) < expit(X[:, 0] - 3.5)
    weight, truth = np.where(y, 20, 1), expit(X[:, 0] - 3.5 + np.log(20))
    chance = KernelClassifier().fit(X, y, weight).predict_proba(X)[:, 1]
    copied = KernelClassifier().fit(X.repeat(weight, axis=0), y.repeat(weight))
    assert np.abs(chance - truth).mean() < 0.1
    assert_allclose(copied.predict_proba(X)[:, 1], chance, atol=1e-6)


def test_a_loaded_model_claims_the_same(rng):
    columns, confounder = studies.draw_confounder("a product", 500, rng)
    X = pd.DataFrame({"useless": confounder + rng.normal(size=500), **columns})
    model = ConvexCombination().fit(X, confounder + rng.normal(size=500))
    loaded = pickle.loads(pickle.dumps(model))
    assert_allclose(*(partial_effect(one, X, "useless").interval for one in (model, loaded)))
