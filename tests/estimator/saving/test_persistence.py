"""Pickles: round trips, and the saved models of every released format."""

import io
import json
import pickle
import subprocess
import sys
from functools import partial

import joblib
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_equal

from skvs import CalibratedRegressorCV, Derivative, Difference, LocalLinear, VSWeightingCC
from skvs._estimator.saving._format import FORMAT, record_fields
from skvs._estimator.saving._packing import pack, unpack
from skvs._routes.table._fit import TableFit
from skvs.datasets import make_choi_hall

from ...saved_models import FOLDER, SAVED, combined_models, fitted_models, outputs, saved_and_found
from ...test_kernels import Laplace

# Format 1 gave these curves too narrow a band on few rows. Each is now so many times as wide.
CORRECTED_BANDS = {
    "format_1-combination": 1.051418582205,
    "format_1-local_linear": 1.054179224191,
    "format_1-local_rule": 1.070765810955,
    "format_1-oracle": 1.079501347589,
    "format_1-weighting": 1.064631563195,
}
# Format 3 bent the quantiles of a few rows until its prediction intervals were absurd.
CORRECTED_QUANTILES = {"format_3-few_rows", "format_3-few_rows_table"}
# Some bands are simulated in single precision, and effects solve equations that may be
# ill-conditioned. Each BLAS rounds those in its own way, so they may move by this share of their
# half-width. That is under a thousandth of a standard error, as no band is ten of those wide.
MOVED_BY_ROUNDING = {"simultaneous", "slope_simultaneous", "difference", "effect", "average"}
ROUNDING = 1e-4
# The distribution of a new y is fitted by an iteration, which rounding moves as little.
FITTED_ON_LOADING = {"prediction", "quantiles", "cdf"}
# This y has no noise, and the saved widths of its effect are themselves rounding, of about 1e-5.
WITHOUT_NOISE = {"format_4-many_levels"}
# Up to format 4, a curve's slope paired its 4000 draws with eigenvectors whose signs LAPACK leaves
# open. Other signs give another simulation of the same multiple. Two such simulations differ with
# a standard deviation of about 1%. The slope, its error and its pointwise interval do not move.
SIMULATION_ERROR = 0.04
# The corrected ends of a table's effects and averages lie within this share of the old width.
CORRECTED_CLAIMS = 0.5
# Up to format 4, a new y had quantiles but no distribution. Those of the fitted distribution lie
# within this share of the old prediction interval's width, at the median query.
CORRECTED_LAW = 0.4
# The allowance of these models' differences for a missed interaction rests on their errors, which
# the old quantiles had transformed.
CORRECTED_DIFFERENCES = {
    *(f"format_3-{name}" for name in ("cells_given", "cells_levelled", "dask_cells", "given")),
    *(f"format_4-{name}" for name in ("domain", "levels_levelled", "positive", "smoothed_table")),
}


def in_quick_run(names, step):
    """Mark all but one in every `step` as slow."""
    return [
        pytest.param(name, marks=[pytest.mark.slow] * bool(index % step))
        for index, name in enumerate(sorted(names))
    ]


@pytest.mark.parametrize("name", in_quick_run(SAVED, 4))
def test_saved_models_say_what_they_said(name):
    saved, found = saved_and_found(SAVED[name])
    if name in CORRECTED_BANDS:
        mean = saved["mean_and_std"][0][:, None]
        saved["simultaneous"] = mean + CORRECTED_BANDS[name] * (saved["simultaneous"] - mean)
    if name in CORRECTED_QUANTILES:
        # Within about twice what least squares has: Student's t times the error of a new y.
        mean, std = saved["mean_and_std"]
        multiples = (found["prediction"] - mean[:, None]) / np.sqrt(std**2 + saved["noise"])[
            :, None
        ]
        assert np.all((multiples * [-1, 1] > 1.95) & (multiples * [-1, 1] < 6))
        assert np.abs(saved.pop("prediction") - found["prediction"]).max() > 1
        del saved["quantiles"]
    if name < "format_5" and "prediction" in saved:
        width = np.diff(saved["prediction"]) + 1e-4
        for output in saved.keys() & {"prediction", "quantiles"}:
            assert np.median(np.abs(found[output] - saved.pop(output)) / width) <= CORRECTED_LAW
    if name in CORRECTED_DIFFERENCES:
        old = saved.pop("difference")
        assert_allclose(found["difference"].mean(axis=1), old.mean(axis=1), atol=1e-8)
        assert np.all(np.abs(found["difference"] - old) <= CORRECTED_CLAIMS * np.diff(old) + 1e-8)
    if name < "format_5" and "average" in saved and is_table(name):
        # Effects of tables were blamed for what other terms had left, and lay about shrunken means.
        for output in saved.keys() & {"effect", "average"}:
            old, new = saved.pop(output), found[output]
            assert np.all(np.abs(new - old) <= CORRECTED_CLAIMS * np.diff(old) + 1e-4), output
    redrawn = redrawn_band(name)
    assert len(saved) > 1
    if "quantiles" in found:
        assert np.diff(found["quantiles"]).min() >= 0 == np.abs(found["difference"][0]).max()
        assert np.diff(found["difference"]).min() >= 0 < np.diff(found["difference"]).max()
    for output in saved:
        allowed = 1e-8 + 1e-6 * np.abs(saved[output])
        if output in MOVED_BY_ROUNDING:
            share = SIMULATION_ERROR if output == redrawn else ROUNDING
            allowed = allowed + share * np.diff(saved[output]) / 2
        if output in FITTED_ON_LOADING:
            allowed = allowed + ROUNDING * (
                1 if output == "cdf" else np.diff(saved["prediction"]) / 2
            )
        if output in ("effect", "average") and name in WITHOUT_NOISE:
            allowed = allowed + 1e-4
        assert np.shape(found[output]) == saved[output].shape, output
        error = np.abs(np.subtract(found[output], saved[output], dtype=float))
        assert np.all(error <= allowed), f"{output} is off by {error.max():.2g}"


def is_table(name):
    model = pickle.loads(SAVED[name].read_bytes())
    inner = model.estimator if isinstance(model, Derivative | Difference) else model
    inner = inner.estimator_ if isinstance(inner, CalibratedRegressorCV) else inner
    return isinstance(inner._smoothers[0]._full_fit(), TableFit)


def redrawn_band(name):
    """Return the output that is the band of a curve's slope, if the model was saved with one."""
    model = pickle.loads(SAVED[name].read_bytes())
    with np.load(SAVED[name].with_suffix(".npz")) as saved:
        band = "simultaneous" if isinstance(model, Derivative) else "slope_simultaneous"
        is_curve = band in saved and saved["queries"].shape[1:] == (1,)
    return band if is_curve and name < "format_5" else None


@pytest.mark.parametrize(
    "name", ["combination", "curve_slope", "groups", "table_groups", "levels", "cells", "rising"]
)
def test_no_answer_hangs_on_the_signs_of_eigenvectors(name, monkeypatch, rng):
    def with_other_signs(eigh, *args, **kwargs):
        values, vectors = eigh(*args, **kwargs)
        return values, vectors * rng.choice([-1, 1], values.shape)[..., None, :]

    expected = saved_and_found(path := SAVED[f"format_4-{name}"])[1]
    for module in (np.linalg, scipy.linalg):
        monkeypatch.setattr(module, "eigh", partial(with_other_signs, module.eigh))
    for output, found in saved_and_found(path)[1].items():
        assert_allclose(found, expected[output], rtol=1e-6, atol=1e-8, err_msg=output)


def test_every_format_has_saved_models():
    assert all(any(FOLDER.glob(f"format_{number}/*.pickle")) for number in range(1, FORMAT + 1))


def test_the_records_have_the_fields_of_their_format():
    """If this fails, raise FORMAT and add a migration. The list of a released format stays."""
    listed = json.loads((FOLDER / f"format_{FORMAT}" / "records.json").read_text("utf-8"))
    assert record_fields() == listed


def private_names(saved):
    found = []

    class Watcher(pickle.Unpickler):
        def find_class(self, module, name):
            found.append(f"{module}.{name}")
            return super().find_class(module, name)

    Watcher(io.BytesIO(saved)).load()
    return [name for name in found if name.startswith("skvs") and "._" in name]


@pytest.mark.slow
def test_round_trips(tmp_path):
    custom = VSWeightingCC(kernel=Laplace()).fit(*make_choi_hall(80, random_state=0))
    models = *fitted_models(), *combined_models(), ("custom", custom, np.array([[0.2], [0.7]]))
    for name, model, queries in models:
        before = pickle.dumps(model)
        expected = outputs(model, queries)
        # Only a given bandwidth puts off estimates, which are saved once they have been made.
        assert (len(pickle.dumps(model)) > len(before)) == ("given" in name)
        joblib.dump(model, tmp_path / name)
        for copy in (pickle.loads(before), joblib.load(tmp_path / name, mmap_mode="r")):
            assert_equal(outputs(copy, queries), expected)
        assert not private_names(before)


def test_a_model_that_has_not_sorted_its_rows_yet():
    X, y = make_choi_hall(200_000, random_state=0)
    model = LocalLinear(bandwidth=0.05).fit(X, y)
    expected = model.predict(X[:9])
    X[9:], y[:] = 0, 0
    assert_allclose(pickle.loads(pickle.dumps(model)).predict(X[:9]), expected, atol=1e-9)


def test_a_newer_format_is_refused(monkeypatch):
    model = LocalLinear().fit(*make_choi_hall(30, random_state=0))
    with monkeypatch.context() as patch:
        patch.setattr("skvs._estimator.saving._format.FORMAT", FORMAT + 1)
        saved = pickle.dumps(model)
    with pytest.raises(ValueError, match="upgrade skvs"):
        pickle.loads(saved)


def test_importing_needs_neither_matplotlib_nor_pandas():
    script = """
import sys

class Absent:
    def find_spec(self, name, *_):
        if name in ("matplotlib", "pandas"):
            raise ModuleNotFoundError(name)

sys.meta_path.insert(0, Absent())
import skvs
print(skvs.LocalLinear().fit([[0], [1], [2]], [0, 2, 4]).predict([[3]]).round())
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[6.]"


@pytest.mark.parametrize(
    ("shape", "settings"),
    [
        ((5000, 30), {"bandwidth": 1.0}),
        ((300, 3), {"bandwidth": 1.0}),
        ((300, 1), {"bandwidth": 0.1}),
        ((300, 2), {"bandwidth": 0.2, "algorithm": "cells"}),
        ((300, 2), {"bandwidth": 0.2, "categorical_features": [1]}),
        ((300, 1), {"bandwidth": "cv"}),
        ((300, 2), {"bandwidth": "cv"}),
        ((300, 2), {}),
    ],
    ids=str,
)
def test_saving_fits_nothing(shape, settings, monkeypatch, rng):
    X, y = rng.random(shape), rng.normal(size=shape[0])
    X[:, 1:2] = X[:, 1:2].round(1)
    model = LocalLinear(**settings).fit(X, y)
    with monkeypatch.context() as patch:
        # Every estimate of the noise or of a pilot needs one of these.
        patch.setattr("numpy.linalg.eigh", None)
        patch.setattr("scipy.optimize.minimize", None)
        copy = pickle.loads(pickle.dumps(model))
    assert_equal(copy.predict(X[:5], len(X) < 1000), model.predict(X[:5], len(X) < 1000))


def test_a_model_of_format_1_has_the_new_parameters_and_takes_any_kind_of_column():
    model = pickle.loads((FOLDER / "format_1" / "local_linear.pickle").read_bytes())
    without_searches = LocalLinear(correlation=None, robust=False, seasons=None)
    assert model.get_params() == without_searches.get_params() and model.weight_type_ == "frequency"
    assert_equal(model.predict(np.array([[500]], dtype="m8[ms]")), model.predict([[0.5]]))


def test_packed_arrays_come_back_bit_for_bit(rng):
    square, tied = rng.normal(size=(60, 60)), rng.choice([-0.0, 0.0, np.nan, 2.5], (3000, 3))
    tied[:, 1] = rng.random(3000)
    for array in (square + square.T, tied, np.asfortranarray(tied), tied.T, np.arange(-5, 4000)):
        packed = pack(array)
        assert len(pickle.dumps(packed)) < 0.6 * array.nbytes or array.shape == (3, 3000)
        found = unpack(packed) if isinstance(packed, dict) else packed
        assert (found.tobytes(), found.dtype) == (array.tobytes(), array.dtype)
        assert found.strides == array.strides
    assert pack(square) is square


def test_a_packed_array_opens_under_the_other_byte_order():
    array = np.arange(6000.0) % 7
    packed = pack(array)
    packed["type"] = array.dtype.newbyteorder().str
    packed["columns"] = [
        [part.astype(part.dtype.newbyteorder()) for part in parts] for parts in packed["columns"]
    ]
    assert_equal(unpack(packed), array)
