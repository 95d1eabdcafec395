"""Probabilities of classes, and their intervals."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_equal
from scipy import special
from sklearn.datasets import load_wine
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import skvs
from skvs import ConvexCombination, CurveDisplay, KernelClassifier, LocalLinear

pytestmark = pytest.mark.filterwarnings("error")


def draw(rng, scores):
    chances = special.softmax(scores, axis=1)
    return (chances.cumsum(axis=1) < rng.random((len(scores), 1))).sum(axis=1), chances


def waves(rng, n_rows, n_features, n_classes):
    X = rng.random((n_rows, n_features))
    return X, *draw(
        rng, np.sin(5 * X[:, :1] + 2 * np.arange(n_classes)) + X[:, -1:] * np.eye(n_classes)[0]
    )


@pytest.mark.parametrize(("n_features", "n_classes"), [(1, 2), (2, 2), (1, 3)])
def test_probabilities_and_their_intervals(regressor, n_features, n_classes, rng):
    X, y, truth = waves(rng, 1000, n_features, n_classes)
    model = KernelClassifier(regressor()).fit(X, y)
    chances, ends = model.predict_proba(X), model.predict_interval(X, 0.99)
    assert_allclose(chances.sum(axis=1), 1)
    assert_allclose(chances.sum(axis=0), np.bincount(y), rtol=0.002)
    assert special.rel_entr(truth, chances).sum(axis=1).mean() < 0.025
    assert np.all((ends[..., 0] <= chances) & (chances <= ends[..., 1]))
    assert np.mean((ends[..., 0] < truth) & (truth < ends[..., 1])) > 0.9
    assert np.median(np.diff(ends)) < 0.35


@pytest.mark.slow
def test_thirty_classes_come_near_the_true_model(rng):
    X = rng.normal(size=(4000, 3))
    y = draw(rng, X @ rng.normal(size=(3, 30)))[0]
    models = KernelClassifier(ConvexCombination(n_jobs=2)), LogisticRegression(max_iter=500)
    ours, best = (
        log_loss(y[2000:], model.fit(X[:2000], y[:2000]).predict_proba(X[2000:]), labels=range(30))
        for model in models
    )
    assert ours < 1.04 * best


@pytest.mark.parametrize("n_classes", [2, 3])
def test_pure_noise_is_flat(n_classes, rng):
    X = rng.random((600, 3))
    chances = KernelClassifier().fit(X, rng.integers(n_classes, size=600)).predict_proba(X)
    assert chances.std(axis=0).max() < 0.05


@pytest.mark.parametrize("n_features", [1, 2])
def test_separated_classes_and_a_class_of_one_row(n_features, rng):
    X = rng.random((120, n_features))
    y = np.where(X[:, 0] > 0.5, "right", "left")
    y[0] = "odd"
    model = KernelClassifier().fit(X, y)
    logarithms = model.predict_log_proba(np.vstack([X, X + 100]))
    assert logarithms.min() > -100 and np.exp(logarithms[:120, 1]).mean() < 0.02
    assert model.score(X, y) > 0.95


@pytest.mark.parametrize(
    "labels",
    [
        np.array([False, True]),
        np.array([-3.0, 7.0]),
        np.array(["b", "a"]),
        np.array([4, 2], dtype=object),
        pd.Series(["no", "yes"], dtype="category"),
        pd.Series([5, 9], dtype="Int64"),
    ],
    ids=str,
)
def test_the_labels_do_not_matter(labels, rng):
    X, y, _ = waves(rng, 200, 1, 2)
    model, expected = (KernelClassifier().fit(X, own) for own in (labels.take(y), y))
    column = model.classes_.tolist().index(labels[1])
    assert_allclose(model.predict_proba(X)[:, column], expected.predict_proba(X)[:, 1], atol=1e-6)
    assert_equal(model.predict(X), np.asarray(labels)[expected.predict(X)])


@pytest.mark.parametrize("n_classes", [2, 3])
def test_weights_are_not_trials(n_classes, rng):
    X, y, _ = waves(rng, 200, 2, n_classes)
    weight = rng.uniform(0.5, 2, 200)
    y[0], weight[0] = 7, 0
    first, second = (KernelClassifier().fit(X, y, weight * unit) for unit in (1, 1000))
    assert_allclose(first.predict_interval(X), second.predict_interval(X), atol=1e-6)
    assert len(first.classes_) == n_classes


def test_frames_with_levels_gaps_and_groups(rng):
    site = np.arange(900) % 30
    X = pd.DataFrame(
        {"dose": rng.random(900), "arm": pd.Categorical(np.array(["a", "b"])[site % 2])}
    )
    linear = 3 * X["dose"] - 1.5 + 1.5 * rng.normal(size=30)[site]
    y, X.loc[:50, "dose"] = rng.random(900) < special.expit(linear), np.nan
    alone, grouped = (KernelClassifier().fit(X, y, groups=groups) for groups in (None, site))
    widths = [np.diff(model.predict_interval(X)).mean() for model in (alone, grouped)]
    assert widths[1] > 1.3 * widths[0] and list(grouped.feature_names_in_) == list(X)
    assert_equal(pickle.loads(pickle.dumps(grouped)).predict_proba(X), grouped.predict_proba(X))


@pytest.mark.slow
def test_a_real_table():
    X, y = load_wine(return_X_y=True)
    assert cross_val_score(KernelClassifier(), X, y, scoring="neg_log_loss").mean() > -0.1


def test_a_pipeline_is_reached_through_and_drawn(rng):
    X, y, _ = waves(rng, 200, 1, 3)
    model = make_pipeline(StandardScaler(), KernelClassifier()).fit(X, y)
    display = CurveDisplay.from_estimator(model, X, y, target=2, kind="pointwise")
    assert_allclose(display.mean, model.predict_proba(display.x[:, None])[:, 2])
    assert_allclose(display.interval, skvs.predict_interval(model, display.x[:, None])[:, 2])
    display.figure_.clear()
    with pytest.raises(ValueError, match=r"one of the classes \[0, 1, 2\]"):
        CurveDisplay.from_estimator(model, X)


@pytest.mark.parametrize(
    ("estimator", "y", "message"),
    [
        (None, ["a"] * 6, "only one class: 'a'"),
        (None, np.linspace(0, 1, 6), "Unknown label type"),
        (None, ["a", "b", None] * 2, "missing label"),
        (None, ["a", "b", np.nan] * 2, "missing label"),
        (None, [0, 1, np.nan] * 2, "missing label"),
        (None, np.array([0, 1, np.nan] * 2), "NaN"),
        (None, [0, 1], "inconsistent numbers"),
        (LocalLinear(robust=True), [0, 1] * 3, "robust"),
        (LogisticRegression(), [0, 1] * 3, "estimator must be"),
    ],
)
def test_bad_input(estimator, y, message, rng):
    with pytest.raises(ValueError, match=message):
        KernelClassifier(estimator).fit(rng.random((6, 1)), y)
