"""Derivatives of the solution, against closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gmm_jax
from benchmarks.problems.standard import squared_loss
from gmm_jax import geometry, prox, solve
from tests.frontends.common import assert_right_or_nan

RNG = np.random.default_rng(0)
FEATURES, TARGETS = RNG.normal(size=(20, 6)) * np.geomspace(0.3, 3, 6), RNG.normal(size=20)


def distance(x, centre):
    return jnp.sum((x - centre) ** 2) / 2


@pytest.mark.quick
def test_args_and_closed_over_values(dtype, close):
    def closed_over(a):
        return solve(lambda x: (x - a**2) ** 2, 0.0).x

    def passed(a):
        return solve(distance, 0.0, args=(a**2,)).x

    close(jax.grad(closed_over)(1.5), 3.0)
    close(jax.jit(jax.vmap(jax.grad(passed)))(jnp.array([1.0, -2.0])), [2.0, -4.0])


def test_first_and_second_order(dtype, close):
    def outputs(t):
        sol = solve(lambda x: ((1 + t) * x**2 / 2 - x, (t * x, 7)), 0.0, has_aux=True)
        return jnp.stack([sol.x, sol.value, sol.aux[0]])

    @jax.jit
    def derivatives(t):
        return jax.jacfwd(outputs)(t), jax.jacrev(outputs)(t), jax.hessian(outputs)(t)

    forward, reverse, second = derivatives(1.0)
    close(forward, [-1 / 4, 1 / 8, 1 / 4])
    close(reverse, forward)
    close(second, [1 / 4, -1 / 8, -1 / 4])


def test_a_projection_on_a_box(dtype, close):
    def outputs(centre, upper):
        sol = solve(distance, jnp.zeros(3), args=(centre,), prox=prox.box(0, upper))
        return sol.x, sol.value

    (x, value) = jax.jit(jax.jacrev(outputs, (0, 1)))(jnp.array([-1, 0.5, 2]), 1.0)
    close(x[0], np.diag([0, 1, 0]))
    close(x[1], [0, 0, 1])
    close(value[0], [-1, 0, 1])
    close(value[1], -1)


@pytest.mark.parametrize(
    ("term", "space"),
    [
        (lambda p: None, None),
        (lambda p: prox.l1(p / 3), None),
        (prox.simplex, None),
        (prox.simplex, geometry.entropy()),
        (prox.l2_ball, None),
        (lambda p: prox.group_l1(p / 2), None),
        (lambda p: prox.nuclear_norm(p / 2), None),
        (lambda p: prox.from_projection(lambda v: jnp.minimum(v, p / 10)), None),
    ],
    ids=["smooth", "l1", "simplex", "entropy", "ball", "groups", "nuclear norm", "closure"],
)
def test_against_finite_differences(term, space):
    def outputs(p):
        def f(x):
            return squared_loss(x.ravel(), FEATURES, TARGETS + p[1] * FEATURES[:, 2] ** 2)

        sol = solve(f, jnp.ones((3, 2)), prox=term(p[0]), geometry=space)
        return jnp.append(sol.x, sol.value)

    @jax.jit
    def with_jacobians(p):
        result, forward = jax.linearize(outputs, p)
        backward = jax.linear_transpose(forward, p)
        return result, jax.vmap(forward)(jnp.eye(2)).T, jax.vmap(backward)(jnp.eye(7))[0]

    point = np.array([0.3, 0.1])
    expected = [
        with_jacobians(point + d)[0] - with_jacobians(point - d)[0] for d in 1e-4 * np.eye(2)
    ]
    assert np.abs(expected).max() > 1e-5
    for jacobian in with_jacobians(point)[1:]:
        np.testing.assert_allclose(jacobian, np.transpose(expected) / 2e-4, atol=1e-5)


def test_complex_variables():
    def answer(a):
        x = solve(lambda z: jnp.abs((1 + 2j) * z - a * (2 - 3j)) ** 2 + z.real**2, 0j).x
        return jnp.stack([x.real, x.imag])

    for jacobian in (jax.jacfwd, jax.jacrev):
        np.testing.assert_allclose(jacobian(answer)(2.0), [-2 / 3, -7 / 5])


def test_a_failed_solve_gives_nan():
    def answer(centre):
        return solve(distance, jnp.zeros(2), args=(centre,), max_evals=1).x.sum()

    assert np.isnan(jax.grad(answer)(1.0))


def test_a_singular_problem_gives_nan_only_where_the_answer_is_not_unique():
    def outputs(a):
        sol = solve(lambda x: (x.sum() - a) ** 2 + a**2, jnp.zeros(2))
        return jnp.stack([sol.x[0], sol.x.sum(), sol.value])

    np.testing.assert_allclose(jax.jacrev(outputs)(1.0), [np.nan, 1, 2])


def test_a_minimiser_on_a_kink_gives_nan():
    def answer(a):
        return solve(lambda x: jnp.abs(x - a) + x**2 / 10, 3.0).x

    assert np.isnan(jax.grad(answer)(1.0))


def test_steps_refuse_to_be_differentiated():
    def value(centre):
        return gmm_jax.init(distance, jnp.zeros(2), args=(centre,)).value

    with pytest.raises(TypeError, match="cannot be differentiated"):
        jax.grad(value)(1.0)


@pytest.mark.parametrize("method", [gmm_jax.paper_method(), gmm_jax.Method(pairs=0)], ids=str)
def test_at_a_target_only_a_nonsmooth_f_has_no_derivative(method):
    weights = np.array([1.0, 5, 25])

    def slope(loss, target):
        def fit(centre):
            def f(x):
                return weights @ loss(x - centre)

            sol = gmm_jax.solve(f, jnp.zeros(3), method=method, target=target)
            return sol.x, sol.status

        found, status = jax.jacfwd(fit, has_aux=True)(1.0)
        assert status == gmm_jax.Status.TARGET_REACHED
        return found

    assert_allclose(slope(lambda r: jnp.cosh(r) - 1, 1e-8), 1, rtol=1e-6)
    assert_right_or_nan(slope(lambda r: jnp.abs(r) + r**2, 0.05), np.ones(3), 1e-6)
