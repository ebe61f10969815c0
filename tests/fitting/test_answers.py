"""The minimiser and the status of `least_squares`, against SciPy, cvxpy and NIST."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import gmm_jax
from benchmarks.problems.regressions import regressions
from gmm_jax import Status, least_squares, prox
from tests.convergence.test_raw_columns import FIVE_YEARS, LEVELS, SEASONAL, YEARS, excess
from tests.fitting.common import NOISE, SPOILT, START, TRUTH, T, Y, by_scipy, decay, residuals


def linear(x, design, targets):
    return design @ x - targets


@pytest.mark.quick
def test_a_decay(dtype, close):
    sol = least_squares(residuals, START, args=(T, Y))
    assert sol.success and sol.num_evals <= 20
    close(sol.x, by_scipy().x)
    close(sol.value, by_scipy().cost)


@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan"])
def test_a_robust_loss_is_scipys(loss):
    sol = least_squares(residuals, TRUTH, args=(T, SPOILT), loss=loss, loss_scale=0.2)
    peer = by_scipy(SPOILT, TRUTH, loss=loss, f_scale=0.2)
    assert sol.success and sol.num_evals <= 25
    assert_allclose(sol.x, peer.x, rtol=1e-6)
    assert_allclose(sol.value, peer.cost, rtol=1e-12)


@pytest.mark.parametrize(
    "case", [c for c in regressions() if c.start.size == 3], ids=lambda c: c.name
)
def test_nists_certified_values_and_errors(case, default_modes):
    sol = least_squares(lambda b, x, y: case.model(b, x) - y, case.start, args=(case.x, case.y))
    assert sol.success
    assert_allclose(np.abs(sol.x), np.abs(case.parameters), rtol=1e-6)
    assert_allclose(sol.standard_errors, case.errors, rtol=1e-5)


def test_decays_of_any_height_from_a_start_of_ones():
    """A bold first step turns the rate negative, into a valley that leads to infinity."""
    rng = np.random.default_rng(0)
    right = 0
    for height, rate, level in 10 ** rng.uniform([-1, -0.3, -1], [3, 0.5, 0], (40, 3)):
        errors = 0.01 * height * NOISE
        y = decay([height, rate, level * height], T, np) + errors
        sol = least_squares(residuals, START, args=(T, y), max_evals=150)
        assert sol.success == (2 * sol.value <= errors @ errors)
        right += bool(sol.success)
    assert right >= 38


def test_a_narrow_curved_valley_in_float32(default_modes):
    """Newton's step is short on its wall, even 8% above the least."""
    for case in (case for case in regressions() if case.name.startswith("Bennett5")):
        with jax.enable_x64(False):
            data = (case.x.astype(np.float32), case.y.astype(np.float32))
            sol = least_squares(lambda b, x, y, f=case.model: f(b, x) - y, case.start, args=data)
        assert sol.success and 2 * sol.value < 1.01 * case.sum_of_squares


def test_a_peak_that_starts_beside_the_data(dtype, default_modes):
    """The first steps push it out onto a plateau. Far off lies another, where it is a constant."""
    case = next(case for case in regressions() if case.name == "Eckerle4, start 1")
    data = (case.x.astype(dtype), case.y.astype(dtype))
    successes = 0
    for shifts in np.random.default_rng(0).normal(size=(20, 3)):
        start = (case.start * (1 + 1e-3 * shifts)).astype(dtype)
        sol = least_squares(lambda b, x, y: case.model(b, x) - y, start, args=data)
        assert not sol.success or 2 * sol.value < 1.01 * case.sum_of_squares
        successes += bool(sol.success)
    assert successes >= 18


@pytest.mark.parametrize("entry", range(3))
def test_a_tiny_start_stands_in_for_zero(entry, dtype, close):
    for tiny in (1e-6, 1e-10, 1e-20):
        sol = least_squares(residuals, np.where(np.arange(3) == entry, tiny, START), args=(T, Y))
        assert sol.success and sol.num_evals <= 20
        close(sol.x, by_scipy().x)


@pytest.mark.parametrize("height", [0.0, 1.0])
def test_a_start_in_small_units_is_no_zero(height, dtype, close):
    units = np.array([1, 1e-9, 1])
    sol = least_squares(residuals, units * [height, 1, 1], args=(T / 1e-9, Y))
    assert sol.success and sol.num_evals <= 20
    close(np.asarray(sol.x) / units, by_scipy().x)


def test_bounds_and_l1_on_correlated_columns():
    for seed in range(20):
        rng = np.random.default_rng(seed)
        design = rng.normal(size=(40, 3)) + 10 * rng.normal(size=(40, 1))
        targets = design @ rng.normal(size=3) + NOISE
        weights = 30 * rng.random(3) * (rng.random(3) < 0.7)
        lower = np.where(rng.random(3) < 0.5, rng.normal(size=3), -100)
        term = prox.elastic_net(weights, seed % 2, lower=lower, upper=lower + 100.5)
        sol = least_squares(linear, rng.normal(size=3), args=(design, targets), prox=term)
        x = cp.Variable(3)
        value = cp.sum_squares(design @ x - targets) / 2 + weights @ cp.abs(x)
        value += seed % 2 * cp.sum_squares(x) / 2
        least = cp.Problem(cp.Minimize(value), [x >= lower, x <= lower + 100.5]).solve("CLARABEL")
        assert sol.success and sol.num_evals <= 15, seed
        assert_allclose(sol.value, least, rtol=1e-7)
        assert_allclose(sol.x, x.value, atol=1e-4)


def test_many_nonnegative_parameters():
    rng = np.random.default_rng(0)
    design = rng.random((60, 30))
    targets = design @ np.maximum(rng.normal(size=30), 0) + rng.normal(size=60)
    sol = least_squares(linear, np.ones(30), args=(design, targets), prox=prox.nonnegative())
    assert sol.success and sol.num_evals <= 15
    assert_allclose(sol.x, scipy.optimize.nnls(design, targets)[0], atol=1e-7)


@pytest.mark.parametrize(
    ("times", "degree", "targets", "start", "precision"),
    [
        (1.7e9 + np.linspace(0, 3600, len(YEARS)), 1, LEVELS, 0, "float64"),
        (FIVE_YEARS, 1, SEASONAL, 0, "float32"),
        ((YEARS - 1970) * 3.156e7, 1, LEVELS, 1, "float32"),
        (YEARS, 2, LEVELS, 1, "float32"),
    ],
    ids=["one hour", "five years", "unix time", "parabola"],
)
def test_a_trend_in_raw_time(times, degree, targets, start, precision):
    data = (np.vander(times, degree + 1).astype(precision), targets.astype(precision))
    sol = least_squares(linear, np.full(degree + 1, start, precision), args=data)
    assert sol.success and excess(sol.x, *data) < 0.01


@pytest.mark.parametrize(
    ("low", "high", "degree", "precision", "least_right"),
    [
        (1.7e9, 1.703e9, 2, "float64", 20),
        (1990, 2020, 5, "float64", 20),
        (1990, 2020, 2, "float32", 18),
        (100, 200, 4, "float32", 20),
        (5, 10, 5, "float32", 20),
        (1990, 2020, 3, "float32", 0),  # beyond the dtype
    ],
)
def test_polynomial_trends(low, high, degree, precision, least_right):
    right = 0
    for seed in range(20):
        rng = np.random.default_rng(seed)
        t = rng.uniform(low, high, 200)
        design = np.c_[np.vander(t, degree + 1), rng.normal(size=(200, 5 - degree))].astype(
            precision
        )
        u = (2 * t - low - high) / (high - low)
        targets = np.polyval(rng.normal(size=degree + 1), u) + 0.1 * rng.normal(size=200)
        targets = targets.astype(precision)
        sol = least_squares(linear, np.zeros(6, precision), args=(design, targets))
        least = np.linalg.lstsq(np.c_[np.vander(u, degree + 1), design[:, degree + 1 :]], targets)[
            1
        ]
        value = np.sum((design.astype(np.longdouble) @ np.asarray(sol.x) - targets) ** 2)
        assert value <= 1.02 * least or not sol.success, seed
        right += value <= 1.02 * least[0]
    assert right >= least_right


@pytest.mark.parametrize("unit", [1e-12, 1e-9, 1e6, 1e12])
def test_a_start_of_ones_for_data_of_any_size(unit):
    sol = least_squares(residuals, START, args=(T, unit * Y))
    assert sol.success
    assert_allclose(sol.x, by_scipy().x * [unit, 1, unit], rtol=1e-6)


def test_a_peak_whose_centre_runs_away_is_no_success():
    def peak(p, t):
        return p[0] * jnp.exp(-((t - p[1]) ** 2) / p[2] ** 2)

    t = np.linspace(0, 10, 100)
    y = peak([1, 5, 2.2], t) + 0.1 * np.random.default_rng(0).random(100)
    sol = least_squares(lambda p: peak(p, t) - y, np.array([1.0, 0, 1]))
    assert not sol.success or 2 * sol.value <= np.sum((peak([1, 5, 2.2], t) - y) ** 2)


def test_a_spectral_line_stays_in_its_window(dtype):
    def line(t, height, centre, width, level, xp=np):
        return height * xp.exp(-((t - centre) ** 2) / 2 / width**2) + level

    t = np.linspace(6543, 6583, 200)
    y = line(t, 10, 6563, 3, 5) + 0.5 * np.random.default_rng(0).normal(size=200)
    start = np.array([12.58, 6564.15, 4.74, 6.29])
    sol = least_squares(lambda p, t, y: line(t, *p, jnp) - y, start, args=(t, y))
    assert sol.success and abs(sol.x[1] - scipy.optimize.curve_fit(line, t, y, start)[0][1]) < 0.01


def test_an_exact_fit_is_taken_to_rounding(dtype):
    sol = least_squares(residuals, START, args=(T, decay(TRUTH, T, np)))
    assert sol.success and sol.num_evals <= 20
    assert_allclose(sol.x, TRUTH, rtol=30 * np.finfo(dtype).eps)


def test_a_start_on_a_saddle_is_left():
    sol = least_squares(lambda p: p[0] * p[1] * T + p[2] - 2 * T, np.zeros(3))
    assert sol.success and sol.value < 1e-20


def test_a_symmetric_start_between_two_peaks_is_left():
    def peak(height, centre, width):
        return height * jnp.exp(-(((T - centre) / width) ** 2))

    y = peak(1, 1, 0.3) + peak(1, 3, 0.3)
    fixed = np.array([False, False, True])
    sol = least_squares(lambda p: peak(*p) - y, np.array([1, 2, 0.6]), fixed=fixed)
    assert sol.success and abs(abs(sol.x[1] - 2) - 1) < 1e-3


def test_a_large_residual_goes_on_in_the_learned_metric():
    """Brown and Dennis's function, with the least sum of squares that they give."""
    t = np.arange(1, 21) / 5

    def brown_dennis(x):
        return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2

    start = np.array([25.0, 5, -5, -1])
    sol = least_squares(brown_dennis, start)
    peer = scipy.optimize.least_squares(brown_dennis, start, method="lm")
    assert sol.success and sol.num_evals <= peer.nfev // 2
    assert_allclose(2 * sol.value, 85822.2016, rtol=1e-9)


def test_fewer_residuals_than_parameters():
    sol = least_squares(lambda p: p @ p - 1, START)
    assert sol.success and abs(sol.x @ sol.x - 1) < 1e-12


def test_complex_residuals_in_a_tree():
    waves = np.exp(1j * T)

    def parts(p):
        amplitude = jax.lax.complex(p[0], p[1])
        return {"wave": (amplitude - (2 - 1j)) * waves, "prior": [p[2] - 3]}

    assert_allclose(least_squares(parts, START).x, [2, -1, 3])


def test_a_model_with_reverse_derivatives_only():
    @jax.custom_vjp
    def exponential(u):
        return jnp.exp(u)

    exponential.defvjp(lambda u: (jnp.exp(u),) * 2, lambda value, g: (value * g,))
    sol = least_squares(lambda p: p[0] * exponential(-p[1] * T) + p[2] - Y, START)
    assert sol.success and sol.num_evals <= 20
    assert_allclose(sol.x, by_scipy().x, rtol=1e-7)


def test_a_jacobian_that_is_not_finite_in_a_fixed_entry():
    sol = least_squares(
        lambda p: p[0] * T + p[1] + jnp.sqrt(p[2]) - Y, np.zeros(3), fixed=np.arange(3) == 2
    )
    assert sol.success
    assert_allclose(sol.x[:2], np.polyfit(T, Y, 1), rtol=1e-7)


def test_a_failure_keeps_the_best_point_and_has_no_errors():
    short = least_squares(residuals, START, args=(T, Y), max_evals=3)
    assert short.status == Status.MAX_EVALS and np.isnan(short.standard_errors).all()
    assert_allclose(short.value, np.sum((decay(short.x, T) - Y) ** 2) / 2)
    assert short.value < np.sum((decay(START, T) - Y) ** 2) / 2
    missing = least_squares(residuals, START, args=(T, np.where(T > 3, np.nan, Y)))
    assert missing.status == Status.NONFINITE and np.array_equal(missing.x, START)


def test_bad_arguments():
    with pytest.raises(ValueError, match="soft_l1"):
        least_squares(residuals, START, args=(T, Y), loss="l1")
    with pytest.raises(ValueError, match="loss_scale"):
        least_squares(residuals, START, args=(T, Y), loss="huber", loss_scale=0)
    with pytest.raises(TypeError, match="must return an array"):
        least_squares(lambda p: None, START)
    with pytest.raises(AttributeError, match="least_squares"):
        _ = gmm_jax.solve(lambda p: p @ p, START).standard_errors
