"""`minimize` without a gradient, on functions that are exact, rounded or noisy."""

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import gmm_jax

CENTRE = np.array([1.0, 2.0])
START = [-1.2, 1.0]


def bowl(x):
    return np.sum((x - CENTRE) ** 2)


def via_scipy(fun, x0, **options):
    return scipy.optimize.minimize(fun, x0, method=gmm_jax.minimize, **options)


def test_differences_succeed_on_rosenbrock():
    starts = np.random.default_rng(0).uniform(-2, 2, (100, 2))
    results = [via_scipy(scipy.optimize.rosen, start) for start in starts]
    errors = [np.abs(result.x - 1).max() for result in results if not result.success]
    assert not errors, f"{len(errors)} failures, with errors up to {max(errors):.1e}"


def test_the_slope_of_an_entry_between_equal_bounds():
    slope = via_scipy(bowl, START, bounds=[(0, 0), (0, 5)]).jac[0]
    assert np.isnan(slope) or slope == pytest.approx(-2, abs=1e-4)


@pytest.mark.parametrize(
    ("unit", "options"),
    [
        (1e9, {"x0": [5e8, 5e8], "options": {"eps": 1e-8}}),
        (1, {"x0": [0, 0], "options": {"eps": -1e-8}, "bounds": [(0, 5)] * 2}),
        (1, {"x0": START, "bounds": [(0.3, 0.1 + 0.2), (0, 5)]}),
    ],
    ids=["eps below rounding", "negative eps at a bound", "bounds one rounding apart"],
)
def test_a_difference_whose_step_vanishes(unit, options):
    def f(x):
        return np.sum((x - unit * CENTRE) ** 2)

    assert scipy.optimize.minimize(f, method="L-BFGS-B", **options).success
    assert via_scipy(f, **options).success


def test_differences_of_a_float32_function():
    def f(x):
        return np.sum((x.astype(np.float32) - np.float32(CENTRE)) ** 2)

    theirs = scipy.optimize.minimize(f, np.float32(START), jac="2-point", method="L-BFGS-B")
    assert via_scipy(f, np.float32(START), jac="2-point").nfev <= 20 * theirs.nfev


def regression(seed, dtype=float):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(60, 3))
    y = X @ [1.5, -2, 0.7] + 0.3 * rng.normal(size=60)
    best, X, y = np.linalg.lstsq(X, y)[0], X.astype(dtype), y.astype(dtype)
    return lambda x: np.mean((X @ x.astype(dtype) - y) ** 2), best


@pytest.mark.parametrize("options", [{}, {"eps": 1e-3}], ids=["default", "eps"])
def test_differences_of_a_float32_objective(options):
    for seed in range(6):
        f, best = regression(seed, np.float32)
        result = scipy.optimize.minimize(f, np.ones(3), method=gmm_jax.minimize, options=options)
        assert abs(result.x - best).max() < 1e-2 and result.success


NOISY = {
    "four decimals": lambda x: round(bowl(x), 4),
    "six digits": lambda x: float(f"{1 + bowl(x):.6g}"),
    "rounded input": lambda x: bowl(x.round(4)),
    "float32, zero at zero": lambda x: float(np.float32(bowl(x)) - np.float32(5)),
    "jitter": lambda x: bowl(x) + 1e-5 * np.sin(1e18 * x[0] + 3e18 * x[1]),
}


@pytest.mark.parametrize("name", NOISY)
@pytest.mark.parametrize("start", [START, [0, 0], [1e-7, -1e-7]])
@pytest.mark.parametrize("options", [{}, {"eps": 1e-8}], ids=["default", "eps"])
def test_a_noisy_function_is_minimised_to_its_noise(name, start, options):
    result = via_scipy(NOISY[name], start, options=options)
    assert result.success
    assert_allclose(result.x, CENTRE, atol=1e-2)


def test_noise_is_measured_inside_the_bounds():
    points = []
    result = via_scipy(
        lambda x: points.append(x) or round(bowl(x), 4), [0.5, 0.5], bounds=[(0, 0.5), (0, 3)]
    )
    assert result.success and result.nfev == len(points)
    assert np.min(points) >= 0 and np.all(np.max(points, 0) <= [0.5, 3])
    assert_allclose(result.x, [0.5, 2], atol=1e-2)


def test_a_tol_that_the_noise_forbids_is_no_false_success():
    result = via_scipy(NOISY["four decimals"], START, tol=1e-9)
    assert not result.success or np.abs(result.x - CENTRE).max() < 1e-7
    assert_allclose(result.x, CENTRE, atol=1e-2)


def test_a_plateau_of_minimisers_is_not_taken_for_rounding():
    for start in np.random.default_rng(0).normal(size=(5, 2)) - 2:
        result = via_scipy(lambda x: np.sum(np.maximum(np.abs(x - CENTRE) - 1, 0) ** 2), start)
        assert result.success and result.fun < 1e-12


def test_it_polishes_the_result_of_differential_evolution():
    bounds = [(-2, 2)] * 2
    for seed in range(5):
        rough = scipy.optimize.differential_evolution(
            scipy.optimize.rosen, bounds, maxiter=5, polish=False, seed=seed
        )
        result = via_scipy(scipy.optimize.rosen, rough.x, bounds=bounds)
        assert result.success and result.fun < 1e-9
