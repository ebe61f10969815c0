"""Regressions whose valleys run across the axes. The least F comes from SciPy in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import statsmodels.api as sm

import gmm_jax
from benchmarks.experiments import regressions

CARBON = sm.datasets.co2.load_pandas().data.dropna()
YEARS = (CARBON.index.year + CARBON.index.day_of_year / 365.25).to_numpy()
LEVELS = CARBON.co2.to_numpy()
FIVE_YEARS = np.linspace(2015, 2020, len(YEARS))
SEASONAL = 400 + 2.5 * (FIVE_YEARS - 2015) + np.sin(6.28 * FIVE_YEARS)


def squares(x, design, targets):
    return jnp.sum((design @ x - targets) ** 2) / 2


def excess(x, design, targets):
    """Of the sum of squares, over its least."""
    basis = np.linalg.qr(design.astype(float))[0]
    least = np.sum((basis @ (basis.T @ targets) - targets) ** 2)
    return float(np.sum((design.astype(np.longdouble) @ np.asarray(x) - targets) ** 2) / least - 1)


@pytest.mark.parametrize(
    ("times", "degree", "targets", "start", "precision"),
    [
        (FIVE_YEARS, 1, SEASONAL, 0, "float32"),
        ((YEARS - 1970) * 3.156e7, 1, LEVELS, 1, "float32"),
        (YEARS, 2, LEVELS, 1, "float32"),
        (1.7e9 + np.linspace(0, 3600, len(YEARS)), 1, LEVELS, 0, "float64"),
    ],
    ids=["five years", "unix time", "parabola", "one hour"],
)
def test_a_trend_in_raw_time(times, degree, targets, start, precision):
    design = np.vander(times, degree + 1, increasing=True).astype(precision)
    targets = targets.astype(precision)
    with jax.enable_x64(precision == "float64"):
        x0 = np.full(degree + 1, start, precision)
        sol = gmm_jax.solve(squares, x0, args=(design, targets))
    assert sol.success and excess(sol.x, design, targets) < 0.01


def test_the_median_line_in_calendar_years():
    design = np.vander(YEARS, 2, increasing=True)
    least = -scipy.optimize.linprog(-LEVELS, A_eq=design.T, b_eq=[0, 0], bounds=(-1, 1)).fun
    with jax.enable_x64(False):
        data = (design.astype("float32"), LEVELS.astype("float32"))
        sol = gmm_jax.solve(lambda x, a, b: jnp.sum(jnp.abs(a @ x - b)), jnp.zeros(2), args=data)
    assert sol.success and np.isnan(sol.residual)
    assert np.sum(np.abs(design @ np.asarray(sol.x) - LEVELS)) <= 1.001 * least


def test_gmm_and_minimize_follow_the_valley_too():
    design = np.vander(1.7e9 + np.linspace(0, 3600, len(YEARS)), 2, increasing=True)
    oracle = jax.jit(jax.value_and_grad(lambda x: squares(x, design, LEVELS)))
    found = scipy.optimize.minimize(oracle, np.zeros(2), jac=True, method=gmm_jax.minimize)
    assert found.success and excess(found.x, design, LEVELS) < 1e-6

    opt = gmm_jax.gmm()

    def update(_, carry):
        x, state = carry
        value, grad = oracle(x)
        updates, state = opt.update(grad, state, x, value=value)
        return optax.apply_updates(x, updates), state

    _, state = jax.lax.fori_loop(0, 100, update, (jnp.zeros(2), opt.init(jnp.zeros(2))))
    assert excess(gmm_jax.best_params(state), design, LEVELS) < 1e-6


@jax.jit
def fit(design, targets, start=0):
    sol = gmm_jax.solve(squares, jnp.full_like(design[0], start), args=(design, targets))
    return sol.x, sol.success


def polynomial_fits(low, high, degree, precision, start=0):
    """For 50 trends among six columns: whether the run succeeded, and whether F is right."""
    for seed in range(50):
        rng = np.random.default_rng(seed)
        times = rng.uniform(low, high, 200)
        others = rng.normal(size=(200, 5 - degree))
        centred = np.vander((2 * times - low - high) / (high - low), degree + 1)
        targets = centred @ rng.normal(size=degree + 1) + 0.1 * rng.normal(size=200)
        design = np.hstack([np.vander(times, degree + 1), others]).astype(precision)
        with jax.enable_x64(precision == "float64"):
            x, success = jax.device_get(fit(design, targets.astype(precision), start))
        least = np.linalg.lstsq(np.hstack([centred, others]), targets)[1][0]
        yield success, np.sum((design.astype(np.longdouble) @ x - targets) ** 2) <= 1.02 * least


@pytest.mark.parametrize(
    "trend",
    [
        (1990, 2020, 2, "float32"),
        (100, 200, 4, "float32"),
        (5, 10, 5, "float32"),
        (1.7e9, 1.703e9, 2, "float64"),
        (1990, 2020, 5, "float64"),
    ],
    ids=str,
)
def test_a_polynomial_trend(trend):
    success, right = np.array(list(polynomial_fits(*trend))).T
    assert not np.any(success & ~right) and right.sum() >= 45


@pytest.mark.parametrize("start", [0, 1])
def test_a_trend_beyond_the_dtype_is_no_success(start):
    success, right = np.array(list(polynomial_fits(1990, 2020, 3, "float32", start))).T
    assert np.sum(success & ~right) <= 1


@pytest.mark.parametrize("start", [0, 1])
def test_a_cubic_in_calendar_years_is_no_false_success(start):
    false_successes = 0
    for seed in range(30):
        rows = np.random.default_rng(seed).permutation(len(YEARS))[:1000]
        design = np.vander(YEARS[rows], 4).astype("float32")
        targets = LEVELS[rows].astype("float32")
        with jax.enable_x64(False):
            x, success = jax.device_get(fit(design, targets, start))
        false_successes += success and excess(x, design, targets) > 0.01
    assert false_successes <= 1


def test_fifty_uncentred_columns_in_float32():
    for seed in range(4):
        rng = np.random.default_rng(seed)
        centred = rng.normal(size=(100, 50))
        design = (centred + 10 ** rng.uniform(1, 3, 50)).astype("float32")
        design[:, 0] = 1
        targets = centred[:, 1:] @ rng.normal(size=49) / 7 + 0.1 * rng.normal(size=100)
        with jax.enable_x64(False):
            x, success = fit(design, targets.astype("float32"))
        assert success and excess(x, design, targets) < 0.02


@pytest.mark.parametrize("kind", regressions.KINDS)
def test_statuses_on_random_regressions(kind, dtype):
    runs = [regressions.run(kind, 6, dtype.name, seed) for seed in range(32)]
    assert not [run for run in runs if run.is_false_success]
    assert sum(run.is_failure for run in runs) <= 2


def test_the_first_entry_on_a_lasso_path():
    rng = np.random.default_rng(5)
    raw = [rng.uniform(18, 90, 1000), 50 + rng.exponential(15, 1000), rng.lognormal(6, 1.3, 1000)]
    columns = np.column_stack([*raw, rng.integers(0, 20, 1000), rng.random((1000, 6)) < 0.3])
    counts = rng.poisson(np.exp(columns[:, [0, 1, 4, 5]] @ [-0.005, 0.02, 0.3, -0.3] - 2.5))
    pulls = np.abs(columns.T @ (counts - counts.mean())) / 1000

    def loss(x, columns, counts):
        scores = x[0] + columns @ x[1:]
        return jnp.mean(jnp.exp(scores) - counts * scores)

    x = np.zeros(11, "float32")
    data = (columns.astype("float32"), counts.astype("float32"))
    for share, expected in ((1.0001, []), (0.99, [pulls.argmax()])):
        weights = np.r_[0, np.full(10, share * pulls.max())].astype("float32")
        with jax.enable_x64(False):
            sol = gmm_jax.solve(loss, x, args=data, prox=gmm_jax.prox.l1(weights))
        x = np.asarray(sol.x)
        assert sol.success and np.flatnonzero(x[1:]).tolist() == expected
