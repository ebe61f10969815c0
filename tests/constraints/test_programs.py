"""Random linear and quadratic programmes in any units: statuses, multipliers and derivatives."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.experiments import regressions
from gmm_jax import Status, constraint, prox, solve

N, M = 12, 30


def quadratic(x, hessian, slope):
    return x @ hessian @ x / 2 + slope @ x


@jax.jit
def programme(hessian, slope, rows, lower, upper, floor):
    limits = constraint(rows, lower=lower, upper=upper)
    start = jnp.zeros_like(slope)
    return solve(
        quadratic, start, args=(hessian, slope), constraints=limits, prox=prox.box(floor, None)
    )


def in_units(rng, data):
    """From 1e-4 to 1e4. Powers of two keep the data exact, and so does the factor on f."""
    hessian, slope, rows, lower, upper, floor = data
    of_x, of_rows, of_f = (2.0 ** rng.integers(-13, 14, size) for size in (N, M, ()))
    hessian = of_f * hessian * of_x * of_x[:, None]
    rows = rows * of_rows[:, None] * of_x
    scaled = (hessian, of_f * slope * of_x, rows, lower * of_rows, upper * of_rows, floor / of_x)
    return scaled, of_x, of_rows, of_f


def planted(rng, is_curved, offset=0):
    """With a known minimiser and known multipliers. Two rows are equations."""
    rows = rng.integers(-8, 9, (M, N)) / 4
    x = rng.integers(-16, 17, N) / 8 + offset
    root = rng.integers(-4, 5, (N, N)) / 4
    hessian = (root.T @ root + np.eye(N) / 4) * is_curved
    multipliers = rng.integers(1, 17, M) / 8 * (np.arange(M) < (N // 2 if is_curved else N))
    upper = rows @ x + rng.integers(1, 17, M) / 8 * (multipliers == 0)
    lower = np.where(np.arange(M) < 2, upper, -np.inf)
    slope = -hessian @ x - rows.T @ multipliers
    return (hessian, slope, rows, lower, upper, np.full(N, -np.inf)), x, multipliers


@pytest.mark.parametrize("offset", [0, 1024])
@pytest.mark.parametrize("is_curved", [False, True])
def test_x_and_the_multipliers_in_mixed_units(dtype, is_curved, offset):
    accuracy = 1e-7 if dtype == np.float64 else 5e-2 if offset else 2e-3
    for seed in range(10):
        rng = np.random.default_rng(seed)
        data, x, multipliers = planted(rng, is_curved, offset)
        data, of_x, of_rows, of_f = in_units(rng, data)
        sol = jax.device_get(programme(*data))
        assert sol.success and sol.num_evals < 50, seed
        assert_allclose(sol.x * of_x, x, atol=accuracy * 10)
        assert_allclose(sol.multipliers[0] * of_rows / of_f, multipliers, atol=accuracy * 2)


def of_any_kind(rng):
    """Sparse or dense, with few rows or many, and with a Hessian of any rank."""
    rows = rng.integers(-8, 9, (M, N)) / 4 * (rng.random((M, N)) < rng.choice([0.3, 1]))
    rows[-1] = rows[0]
    upper = np.where(np.arange(M) < rng.integers(3, M + 1), rng.integers(-4, 17, M) / 8, np.inf)
    upper[-1] = upper[0]
    lower = np.where(np.arange(M) < rng.integers(4), upper, -np.inf)
    root = rng.integers(-4, 5, (rng.choice([0, 3, 8, N]), N)) / 4
    floor = np.where(rng.random(N) < rng.choice([0, 0.5]), rng.integers(-2, 1, N), -np.inf)
    return root.T @ root, rng.integers(-8, 9, N) / 4, rows, lower, upper, floor


def by_cvxpy(hessian, slope, rows, lower, upper, floor):
    x = cp.Variable(N)
    right = np.r_[upper, -lower, -floor]
    matrix = np.vstack([rows, -rows, -np.eye(N)])[right < np.inf]
    right = right[right < np.inf]
    if cp.Problem(cp.Minimize(0), [matrix @ x <= right]).solve(cp.SCIPY) == np.inf:
        return np.inf
    rays = [matrix @ x <= 0, hessian @ x == 0, x >= -1, x <= 1]
    if cp.Problem(cp.Minimize(slope @ x), rays).solve(cp.SCIPY) < -1e-6:
        return -np.inf
    objective = cp.quad_form(x, cp.psd_wrap(hessian)) / 2 + slope @ x
    return cp.Problem(cp.Minimize(objective), [matrix @ x <= right]).solve(cp.SCS, eps=1e-7)


def test_the_status_is_that_of_cvxpy(dtype):
    statuses = {np.inf: Status.INFEASIBLE, -np.inf: Status.UNBOUNDED}
    seen = set()
    for seed in range(60):
        rng = np.random.default_rng(seed)
        data = of_any_kind(rng)
        least = by_cvxpy(*data)
        data, _, _, of_f = in_units(rng, data)
        sol = jax.device_get(programme(*data))
        assert sol.status == statuses.get(least, Status.CONVERGED), seed
        assert not sol.success or sol.value / of_f == pytest.approx(least, rel=1e-3, abs=1e-3), seed
        seen.add(int(sol.status))
    assert len(seen) == 3


@pytest.mark.parametrize("is_curved", [False, True])
def test_a_derivative_far_from_zero_is_right_or_nan(dtype, is_curved):
    """Limits that move by `rows @ shift` move x by `shift`, if f moves with them."""

    @jax.jit
    def derivative(hessian, slope, rows, lower, upper, floor, shift):
        def minimiser(t):
            change = t * rows @ shift
            moved = slope - t * hessian @ shift
            return programme(hessian, moved, rows, lower + change, upper + change, floor).x

        return jax.jvp(minimiser, (0.0,), (1.0,))[1]

    known = 0
    for seed in range(10):
        rng = np.random.default_rng(seed)
        shift = rng.integers(-4, 5, N) * 1.0
        found = np.asarray(derivative(*planted(rng, is_curved, 1024)[0], shift))
        assert np.isnan(found).all() or abs(found - shift).max() < 0.1, seed
        known += not np.isnan(found).any()
    assert known >= (10 if dtype == np.float64 else 5)


def test_raw_columns_under_a_constraint(dtype, default_modes):
    runs = list(regressions.runs("constraint", dtype.name, {2: 48, 6: 64}))
    assert not any(run.is_false_success for run in runs)
    assert sum(run.is_failure for run in runs) <= 1
