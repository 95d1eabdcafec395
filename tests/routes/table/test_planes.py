"""The skewed planes and the smoother's weights, against a slow fit that is written out in full."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from skvs import ConvexCombination, LocalLinear
from skvs._routes.table._learning import loss_gradient
from skvs._routes.table._neighbors import Neighbors
from skvs._routes.table._planes import Planes, Window
from skvs._routes.table._validation import Validation, ValidationRows


def ripples(rng, n_rows, frequency=30):
    X = rng.random((n_rows, 2))
    truth = np.sin(frequency * X).prod(axis=1)
    return X, truth + 0.2 * rng.normal(size=n_rows), truth


def planes_at(point, points, residuals, window, share):
    """Fit the central plane, and then skewed lines through what it leaves."""
    offsets = (points - point) @ window.metric
    near = np.argsort((offsets**2).sum(axis=1))[: window.n_neighbors + 1]
    offsets, y, squares = offsets[near], residuals[near], (offsets[near] ** 2).sum(axis=1)
    width = squares[-1] ** window.adaptivity * window.usual_radius ** (1 - window.adaptivity)
    kernel = np.exp(
        -window.sharpness
        * (np.maximum(squares, window.flat_top * squares[-1]) / width) ** window.power
    )
    kernel *= 1 - squares / squares[-1]
    columns = np.column_stack([np.ones(len(y)), offsets / width**0.5])
    plane = np.linalg.solve(
        columns.T * kernel @ columns + np.diag(window.ridge), kernel * y @ columns
    )
    left, changes, variances = y - columns @ plane, [], []
    for along in offsets.T[list(window.skewed)]:
        variances.append(np.average(along**2, weights=kernel))
        z, ends = along / variances[-1] ** 0.5, []
        for sign in (-1, 1):
            weight, line = kernel * np.exp(sign * 2.5 * np.tanh(z / 2.5)), np.vander(z, 2, True)
            weight /= weight.sum()
            ends.append(
                np.linalg.solve(line.T * weight @ line + np.diag([0, 0.1]), weight * left @ line)[0]
            )
        changes.append(np.mean(ends) - np.average(left, weights=kernel))
    fading = kernel.sum() / (kernel.sum() + window.ridge[0])
    skewing = share * window.gain * fading * np.average(changes, weights=variances)
    return window.shrinkage * (plane[0] + skewing)


def refitted(model, y, queries):
    """Fit both stages to another y, with the priors, the window and the coordinates held fixed."""
    fit = model._full_fit()
    sample, stages, trend = fit.sample, fit.stages, fit.stages.trend
    y, at = y[sample.order], sample.standardize(queries)
    # The pattern that was taken out for the refit is fixed, and its size is estimated from y.
    pattern = 0 * y if stages.offset is None else stages.offset
    centred = pattern - pattern.mean()
    size = centred @ y / (centred @ sample.y) if pattern.any() else 0.0
    columns = trend.basis(sample.X)
    penalty = np.append(trend.noise / trend.prior, 0.0)[trend.basis.term]
    coefficients = np.linalg.solve(
        columns.T @ columns + np.diag(penalty), (y - size * pattern) @ columns
    )
    coefficients = coefficients if trend.blend is None else trend.blend @ coefficients
    residuals, mean = y - columns @ coefficients, trend.basis(at) @ coefficients
    for row, point in enumerate(stages.place(at, trend.mean(at))):
        settings = stages.window, fit.plan.path.share
        mean[row] += planes_at(point, stages.neighbors.points, residuals, *settings)
    return coefficients[0] + fit.evaluate(at).kept * (mean - coefficients[0])


@pytest.mark.parametrize(("n_rows", "frequency"), [(60, 1), (900, 20)])
@pytest.mark.parametrize("model", [LocalLinear(), ConvexCombination(skew_weight=0.5)], ids=repr)
def test_the_weights_give_the_fit_of_another_y(model, n_rows, frequency, rng):
    X, y, _ = ripples(rng, n_rows, frequency)
    other, queries = np.cos(9 * X[:, 0]) + rng.normal(size=n_rows), rng.uniform(-0.1, 1.1, (20, 2))
    model = model.fit(X, y).smooth_part()
    weights = model.smoother_weights(queries)
    assert (model._full_fit().stages.offset is not None) == (n_rows > 100)
    assert_allclose(weights @ other, refitted(model, other, queries), atol=1e-7)
    assert_allclose(weights @ y, model.predict(queries), atol=1e-9)


@pytest.mark.parametrize("n_axes", [1, 2, 3])
def test_skewing_cancels_the_bias_of_a_quadratic_and_keeps_a_plane(n_axes, rng):
    ridge = np.full(n_axes + 1, 1e-9)
    window = Window(np.eye(n_axes), 44, 3.0, 1.0, 1.0, 0.0, ridge, skewed=tuple(range(n_axes)))

    def neighbours():
        offsets = rng.uniform(-1, 1, (500, 400, n_axes))
        nearest = np.argsort((offsets**2).sum(axis=2))[:, :45, None]
        return np.take_along_axis(offsets, nearest, axis=1), np.ones((500, 45))

    offsets, weight = neighbours()
    planes = Planes(Planes(window, *neighbours()).calibrated(), offsets, weight)
    curved = offsets**2 @ [1.0, 2.0, 0.5][:n_axes]
    plain, half, whole = ((planes.weights(s) * curved).sum(axis=1).mean() for s in (0.0, 0.5, 1.0))
    assert_allclose([half / plain, whole / plain], [0.5, 0.0], atol=0.05)
    assert_allclose((planes.weights(1.0) * (3 + offsets.sum(axis=2))).sum(axis=1), 3, atol=1e-6)


def test_skewing_lowers_the_bias_at_peaks_and_the_error(rng):
    (X, y, truth), (queries, _, wanted) = ripples(rng, 3000), ripples(rng, 2000)
    models, top = (
        [make().fit(X, y).smooth_part() for make in (LocalLinear, ConvexCombination)],
        np.abs(truth) > 0.8,
    )
    plain, skewed = (
        np.mean((truth[top] - m.predict(X[top])) * np.sign(truth[top])) for m in models
    )
    assert abs(skewed) < 0.7 * plain
    plain, skewed = (np.mean((m.predict(queries) - wanted) ** 2) for m in models)
    assert skewed < 0.85 * plain and models[1].skew_weight_ > 0.2


def test_planes_are_not_skewed_where_nothing_is_curved(rng):
    # A product of three features has no second derivative along any of them.
    X, queries = rng.random((2, 2500, 3))
    y = 4 * np.prod(2 * X - 1, axis=1) + 0.2 * rng.normal(size=2500)
    plain, skewed = (
        np.mean((kind().fit(X, y).predict(queries) - 4 * np.prod(2 * queries - 1, axis=1)) ** 2)
        for kind in (LocalLinear, ConvexCombination)
    )
    assert skewed < 1.03 * plain


def test_the_gradient_of_the_loss_agrees_with_differences(rng):
    points, weight = rng.normal(size=(40, 3)), rng.uniform(1, 3, 40)
    residuals, rows = np.sin(points.sum(axis=1)), np.arange(40)
    held = weight / rng.choice([1, 3], 40)
    held_out = ValidationRows(
        rows, points, residuals, weight, weight, 0 * rows, held, 0.1 * (held < weight)
    )
    neighbors = Neighbors(points, residuals[:, None], weight, weight)
    validation = Validation(neighbors, held_out, rows, SimpleNamespace(spread=np.ones(3)))
    window = Window(np.eye(3) + 0.2, 15, 2.0, 0.8, 0.6, 0.0, np.array([0.3, 0.1, 0.2, 0.4]))
    search, turn, scales = validation.search(window), rng.normal(size=(3, 3)), rng.normal(size=7)

    def at(step):
        moved = replace(
            window,
            metric=window.metric @ linalg.expm(step * turn),
            ridge=window.ridge * np.exp(step * scales[:4]),
            sharpness=2 * np.exp(step * scales[4]),
            power=0.8 * np.exp(step * scales[5]),
            adaptivity=0.6 + step * scales[6],
        )
        return loss_gradient(validation.leave_out(moved, rows, search), held_out)

    gradient, (before, after) = at(0)[1], (held_out.loss(at(step)[0]) for step in (-1e-6, 1e-6))
    foreseen = np.sum(gradient.metric * turn) + np.append(gradient.ridge, gradient.shape) @ scales
    assert_allclose(foreseen, np.log(after / before) / 2e-6, rtol=1e-4)
