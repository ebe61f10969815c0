"""Derivatives of the solution where they are easily wrong: each is right, or NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from numpy.testing import assert_allclose

from gmm_jax import solve
from tests.frontends.common import CENTRE, assert_right_or_nan, distance, least_squares


def regression(seed, scales, mean, dtype):
    """Raw features, targets, and the matrix that maps the targets to the fit."""
    rng = np.random.default_rng(seed)
    features = (rng.normal(size=(40, 6)) + mean) * scales
    targets = features @ (rng.normal(size=6) / scales) + rng.normal(size=40)
    features, targets = features.astype(dtype), targets.astype(dtype)
    return features, targets, np.linalg.pinv(features.astype(float) / scales) / scales[:, None]


@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize(
    ("dtype", "scales", "accuracy"),
    [("float64", np.logspace(-3, 5, 6), 1e-6), ("float32", np.logspace(-2, 4, 6), 1e-3)],
    ids=["float64", "float32"],
)
def test_a_warm_start_has_the_derivative_of_a_cold_one(jacobian, dtype, scales, accuracy):
    """The derivative of a minimiser does not depend on the start, even if that is the answer."""
    features, targets, expected = regression(1, scales, 1, dtype)

    def fit(targets, start):
        return solve(least_squares, start.astype(dtype), args=(features, targets)).x

    for start in (np.zeros(6), expected @ targets):
        actual = jacobian(fit)(targets, start)
        assert_allclose(actual, expected, rtol=0, atol=accuracy * np.abs(expected).max())


def test_a_derivative_on_raw_features_is_not_silently_wrong():
    """Where float32 cannot give the derivative to 1%, the answer is NaN and not a wrong number."""
    features, targets, expected = regression(1, np.logspace(0, 4, 6), 300, "float32")

    def fit(targets):
        return solve(least_squares, np.zeros(6, "float32"), args=(features, targets)).x

    assert_right_or_nan(jax.jacfwd(fit)(targets), expected, 0.01 * np.abs(expected).max())


def test_reverse_mode_works_on_raw_features():
    """Where forward mode finds the derivative, reverse mode finds it too."""
    features, targets = pytest.importorskip("sklearn.datasets").load_breast_cancer(return_X_y=True)
    features, targets = features.astype("float32"), targets.astype("float32")
    expected = np.linalg.pinv(features.astype(float))

    def fit(targets):
        return solve(least_squares, np.zeros(30, "float32"), args=(features, targets)).x

    for jacobian in (jax.jacfwd, jax.jacrev):
        assert_allclose(jacobian(fit)(targets), expected, atol=0.01 * np.abs(expected).max())


@pytest.mark.parametrize(("field", "expected"), [("x", -4 / 4), ("value", 10 / 8)])
def test_a_masked_failure_does_not_spoil_a_shared_gradient(field, expected):
    """An instance that failed and that the loss leaves out adds nothing to the gradient."""

    def f(x, centre, weight):  # x = centre / (1 + weight)
        return distance(x, centre) + weight * x**2 / 2

    def loss(weight):
        centres = jnp.array([1.0, jnp.nan, 3.0])
        sol = jax.vmap(lambda centre: solve(f, 0.0, args=(centre, weight)))(centres)
        return jnp.sum(jnp.where(sol.success, getattr(sol, field), 0))

    value, slope = jax.value_and_grad(loss)(1.0)
    assert np.isfinite(value)
    assert_allclose(slope, expected)


def test_a_constant_argument_gives_no_nan():
    """The slope of f in an argument that is held constant plays no part, even if it is infinite."""

    def f(x, centre, weights):
        return jnp.sum((jnp.sqrt(weights) * (x - centre)) ** 2)

    def mean(centre):
        return solve(f, 0.0, args=(centre, jnp.array([1.0, 3.0, 0.0]))).x

    assert_allclose(jax.jacfwd(mean)(jnp.array([1.0, 2.0, 3.0])), [0.25, 0.75, 0.0], atol=1e-9)


def test_a_constant_argument_is_not_differentiated():
    """Constant data may pass through an operation that has no derivative, as under `jax.grad`."""

    def f(x, scale, data):
        return distance(x, scale * jnp.nextafter(data, jnp.inf))

    def answer(scale):
        return solve(f, jnp.zeros(2), args=(scale, jnp.asarray(CENTRE))).x

    assert_allclose(jax.jacrev(answer)(2.0), CENTRE)


def test_a_smooth_minimiser_has_a_derivative():
    """A smooth robust loss gives a derivative wherever its data lie: here x moves with them."""

    def f(x, shift):
        errors = x - shift - jnp.array([1.0, -2.0, 0.5])
        return jnp.sum(jnp.sqrt(errors**2 + 0.01**2)) + distance(x, shift) / 10

    def answer(shift):
        return solve(f, jnp.zeros(3), args=(shift,)).x

    for shift in (1.0, 1000.0):
        assert_allclose(jax.jacfwd(answer)(shift), 1.0, rtol=1e-6)


def test_a_minimiser_on_a_kink_has_no_wrong_derivative():
    """The first entry sits on the hinge and moves with it: the derivative says so, or is NaN."""

    def f(x, hinge):
        return jnp.sum(jnp.maximum(x - hinge, 0)) + distance(x, jnp.array([1.5, 3.0, -2.0]))

    def answer(hinge):
        return solve(f, jnp.ones(3), args=(hinge,)).x

    x, slope = jax.jvp(answer, (1.0,), (1.0,))
    assert_allclose(x, [1.0, 2.0, -2.0], atol=1e-6)
    assert_right_or_nan(slope, [1.0, 0.0, 0.0], 1e-6)


def test_the_gradient_of_an_ode_fit():
    """`jax.grad` works through an f with a `custom_vjp`."""

    def f(rate, observed):  # rate = -log(observed)
        path = odeint(lambda y, t, rate: -rate * y, 1.0, jnp.array([0.0, 1.0]), rate)
        return (path[-1] - observed) ** 2

    def answer(observed):
        return solve(f, 1.0, args=(observed,), tol=1e-6).x

    assert_allclose(answer(0.5), np.log(2), rtol=1e-4)
    assert_allclose(jax.grad(answer)(0.5), -2.0, rtol=1e-4)


def test_the_derivative_of_a_diffrax_fit():
    """`jax.grad` works with diffrax's default adjoint. The value needs only one derivative of f."""
    diffrax = pytest.importorskip("diffrax")

    def f(rate, observed):
        term = diffrax.ODETerm(lambda t, y, rate: -rate * y)
        end = diffrax.diffeqsolve(term, diffrax.Euler(), 0, 1, 0.1, 1.0, rate, max_steps=16).ys[0]
        return (end - observed) ** 2 + rate**2

    def fit(observed):
        return solve(f, 1.0, args=(observed,))

    for field in ("value", "x"):
        above, below = (getattr(fit(0.5 + h), field) for h in (1e-3, -1e-3))
        slope = jax.grad(lambda observed, field=field: getattr(fit(observed), field))(0.5)
        assert_allclose(slope, (above - below) / 2e-3, rtol=1e-3)


def test_the_point_in_the_state_has_no_silent_zero_derivative():
    slope = jax.grad(lambda centre: solve(distance, 0.0, args=(centre,)).state.x)(2.0)
    assert_allclose(slope, 1.0, rtol=1e-8)
