"""`curve_fit` beside SciPy's."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

from gmm_jax import curve_fit
from tests.fitting.common import START, T, Y, jacobian

SIGMA = np.linspace(0.05, 0.2, 40)
CORRELATED = np.outer(SIGMA, SIGMA) * 0.5 ** np.abs(np.subtract.outer(*[np.arange(40)] * 2))
GAPS = np.where(np.arange(40) % 7 == 2, np.nan, Y)


def model(t, height, rate, level):
    return height * jnp.exp(-rate * t) + level


def in_numpy(t, height, rate, level):
    return height * np.exp(-rate * t) + level


CALLS = {
    "plain": (T, Y, {}),
    "lists": (list(T), list(Y), {"p0": [4, 1, 1], "method": "lm"}),
    "counts": (T, np.round(10 * Y).astype(int), {"jac": lambda t, *p: jacobian(p, t)}),
    "columns": (pd.Series(T, index=range(40, 0, -1)), pd.Series(Y), {"sigma": pd.Series(SIGMA)}),
    "one sigma": (T, Y, {"sigma": 0.1, "absolute_sigma": True}),
    "a matrix": (T, Y, {"sigma": CORRELATED, "absolute_sigma": True}),
    "bounds": (T, Y, {"bounds": (0, [4.5, np.inf, 3])}),
    "a Bounds": (T, Y, {"bounds": scipy.optimize.Bounds([0] * 3, [4.5] * 3), "max_nfev": 500}),
    "gaps": (T, GAPS, {"nan_policy": "omit", "sigma": CORRELATED}),
}


@pytest.mark.parametrize(("xdata", "ydata", "options"), CALLS.values(), ids=CALLS)
def test_it_agrees_with_scipy(xdata, ydata, options):
    options = options | {"ftol": 1e-14, "xtol": 1e-14}
    popt, pcov = curve_fit(model, xdata, ydata, **options)
    expected = scipy.optimize.curve_fit(in_numpy, xdata, ydata, **options)
    assert type(popt) is type(pcov) is np.ndarray
    assert_allclose(popt, expected[0], rtol=1e-6)
    assert_allclose(pcov, expected[1], rtol=1e-4)


def test_it_computes_in_float64_whatever_the_flag(dtype):
    popt, _, info, _, flag = curve_fit(model, list(T), list(Y), full_output=True)
    assert_allclose(jacobian(popt).T @ info["fvec"], 0, atol=1e-7)
    assert flag == 1 and jnp.zeros(1).dtype == dtype


def test_several_predictors():
    rows = np.stack([T, np.sin(T)])
    popt, _ = curve_fit(lambda x, a, b, c: a * x[0] + b * x[1] + c, rows, Y)
    assert_allclose(popt, np.linalg.lstsq(np.c_[rows.T, np.ones(40)], Y)[0], rtol=1e-7)


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"ydata": GAPS}, ValueError, "omit"),
        ({"ydata": GAPS, "nan_policy": "raise"}, ValueError, "NaN"),
        ({"ydata": GAPS, "check_finite": False}, RuntimeError, "NaN"),
        ({"sigma": T}, ValueError, "zero"),
        ({"sigma": SIGMA[1:]}, ValueError, "shape"),
        ({"sigma": -CORRELATED}, ValueError, "positive definite"),
        ({"xdata": T[:2], "ydata": Y[:2]}, TypeError, "only 2 data points"),
        ({"xdata": [], "ydata": []}, ValueError, "empty"),
        ({"ydata": Y[:, None]}, ValueError, "shape"),
        ({"p0": START, "bounds": (2, 3)}, ValueError, "outside"),
        ({"bounds": ([0, 0], 9)}, ValueError, "3 of them"),
        ({"f": in_numpy}, TypeError, "jnp"),
        ({"f": lambda t, *p: model(t, *p)}, ValueError, "p0"),
        ({"maxfev": 2}, RuntimeError, "budget"),
        ({"weights": SIGMA}, TypeError, "weights"),
    ],
)
def test_bad_input(changes, error, words):
    with pytest.raises(error, match=words):
        curve_fit(**({"f": model, "xdata": T, "ydata": Y} | changes))


def test_it_warns_of_an_infinite_error():
    with pytest.warns(scipy.optimize.OptimizeWarning):
        _, pcov = curve_fit(lambda t, a, b, c: (a + b) * t + c, T, Y)
    assert np.isinf(pcov[0, 0]) and np.isfinite(pcov[2, 2])


def test_under_a_trace_a_failure_is_nan():
    popt, pcov = jax.vmap(lambda y: curve_fit(model, T, y))(np.stack([Y, GAPS]))
    assert_allclose(popt[0], scipy.optimize.curve_fit(in_numpy, T, Y)[0], rtol=1e-5)
    assert np.isnan(popt[1]).all() and np.isnan(pcov[1]).all()
