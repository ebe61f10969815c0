"""What must hold on any convex problem, for any prox, dtype and scale."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import gmm_jax
from gmm_jax import geometry, prox

SIZE, BUDGET = 6, 1000


def objective(x, matrix, targets, scale, unit, xp=jnp):
    residuals = matrix @ (x / unit) - targets
    return scale * xp.sum(xp.logaddexp(residuals, -residuals) + residuals**2 / 10)


def options(kind, scale, unit):
    """The problem's options, its L1 weight and bounds, and its total if it is on a simplex."""
    weight = scale / unit
    return {
        "free": ({}, 0, (-np.inf, np.inf), None),
        "l1": ({"prox": prox.l1(weight, lower=-unit, upper=unit)}, weight, (-unit, unit), None),
        "entropy": (
            {"prox": prox.simplex(unit), "geometry": geometry.entropy()},
            *(0, (0, np.inf), unit),
        ),
    }[kind]


def reference(kind, matrix, targets):
    """The optimal value at unit scales, by SLSQP on the two signs of x."""
    _, weight, (lower, upper), total = options(kind, 1.0, 1.0)

    def value(z):
        return objective(z[:SIZE] - z[SIZE:], matrix, targets, 1, 1, np) + weight * z.sum()

    def gradient(z):
        residuals = matrix @ (z[:SIZE] - z[SIZE:]) - targets
        slopes = matrix.T @ (np.tanh(residuals) + residuals / 5)
        return np.r_[slopes, -slopes] + weight

    on_simplex = {"type": "eq", "fun": lambda z: z.sum() - total, "jac": np.ones_like}
    z = scipy.optimize.minimize(
        value,
        np.r_[np.full(SIZE, 1 / SIZE), np.zeros(SIZE)],
        jac=gradient,
        method="SLSQP",
        bounds=[(0, upper)] * SIZE + [(0, -lower)] * SIZE,
        constraints=[on_simplex] if total else [],
        options={"ftol": 1e-14, "maxiter": 1000},
    ).x
    # SLSQP can end off the constraint, where the value is below the optimum.
    return value(z * total / z.sum() if total else z)


def solve(kind, x0, *args):
    chosen = options(kind, *args[2:])[0]
    return gmm_jax.solve(objective, x0, args=args, history=True, max_evals=BUDGET, **chosen)


jitted = jax.jit(solve, static_argnums=0)
mapped = jax.jit(jax.vmap(solve, (None, 0, None, None, None, None)), static_argnums=0)


@pytest.mark.parametrize("kind", ["free", "l1", "entropy"])
@settings(
    max_examples=25,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(
    seed=st.integers(0, 10**6),
    rows=st.integers(1, 12),
    spread=st.floats(0, 2),
    scale=st.integers(-8, 8).map(lambda k: 10.0**k),
    unit=st.integers(-12, 12).map(lambda k: 2.0**k),
)
def test_random_convex_problems(dtype, kind, seed, rows, spread, scale, unit):
    rng, eps = np.random.default_rng(seed), float(np.finfo(dtype).eps)
    matrix = rng.normal(size=(12, SIZE)) * np.logspace(0, spread, SIZE)
    matrix[rows:] = 0
    args = (matrix, 3 * rng.normal(size=12), scale, unit)
    x0 = unit * rng.normal(size=SIZE)
    sol = jitted(kind, x0, *args)

    x, (_, weight, (lower, upper), total) = np.asarray(sol.x, float), options(kind, scale, unit)
    assert np.all((lower <= x) & (x <= upper))
    assert total is None or x.sum() == pytest.approx(total, rel=20 * eps)
    value = objective(x, *args, np) + weight * np.abs(x).sum()
    assert float(sol.value) == pytest.approx(value, rel=100 * eps)
    values = np.asarray(sol.history.value)[: sol.num_steps + 1]
    assert np.all(np.diff(values) <= 100 * eps * values[1:])
    accuracy = 1e-5 if dtype == np.float32 else 1e-10
    assert sol.success
    assert value / scale <= reference(kind, *args[:2]) * (1 + accuracy)
    if kind == "l1":
        batch = mapped(kind, np.stack([x0, -x0]), *args)
        np.testing.assert_allclose(batch.value, value, rtol=accuracy)
