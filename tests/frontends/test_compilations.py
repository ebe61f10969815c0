"""A compiled program is used again when that is safe, never otherwise, and not kept for ever."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gmm_jax
from gmm_jax._jax import compiled, keys
from tests.frontends.common import CENTRE, distance, least_squares


def by_custom_gradient(mask):
    @jax.custom_gradient
    def identity(x):
        return x, lambda g: g * np.asarray(mask, g.dtype)

    return identity


def by_wrapping_a_jax_function(mask):
    identity = jax.custom_jvp(jnp.positive)
    identity.defjvps(lambda t, *_: t * np.asarray(mask, t.dtype))
    return identity


@pytest.mark.quick
@pytest.mark.parametrize("gate", [by_custom_gradient, by_wrapping_a_jax_function])
def test_a_users_rule_on_a_function_of_jax_is_in_the_key(gate):
    def masked(mask):
        return lambda x: distance(gate(mask)(x), CENTRE)

    gmm_jax.solve(masked([1, 0]), jnp.zeros(2))
    assert_allclose(gmm_jax.solve(masked([1, 1]), jnp.zeros(2)).x, CENTRE)


@pytest.mark.quick
def test_a_rule_inside_a_rule_is_in_the_key_of_second_derivatives():
    def with_curvature(factor):
        @jax.custom_jvp
        def half_square(x):
            return x**2 / 2

        half_square.defjvps(lambda t, _, x: t * by_wrapping_a_jax_function(factor)(x))
        return lambda x: jnp.sum(half_square(x))

    with jax.enable_x64(False):
        for factor in (1.0, 4.0):
            assert_allclose(gmm_jax.covariance(with_curvature(factor), jnp.zeros(1)), 1 / factor)


def test_the_context_of_an_equation_is_in_the_key():
    def key(partitionable):
        with jax.threefry_partitionable(partitionable):
            return keys.for_values(jax.make_jaxpr(lambda x: x + 1)(1.0))

    first = key(True)
    assert first == key(True) and first != key(False)


def with_cg(x):
    return distance(jax.scipy.sparse.linalg.cg(lambda v: 2 * v, x)[0], CENTRE)


def with_a_dense_solve(x):
    return distance(jnp.linalg.solve(2 * jnp.eye(2), x), CENTRE)


def with_a_callback(x):
    jax.debug.callback(id, x)
    return distance(x / 2, CENTRE)


@pytest.mark.parametrize("f", [with_cg, with_a_dense_solve, with_a_callback])
def test_a_second_call_compiles_nothing(f, compilations):
    gmm_jax.solve(f, np.ones(2))
    compilations.clear()
    assert_allclose(gmm_jax.solve(f, np.ones(2)).x, 2 * CENTRE)
    assert not compilations


@pytest.mark.quick
def test_rules_of_jax_compile_no_second_covariance(compilations):
    def errors():
        slope = 2 + 1 / (1 + np.exp(-1))  # which puts the minimiser at 1
        return gmm_jax.covariance(
            lambda x: jnp.sum(jax.nn.relu(x) ** 2 + jax.nn.softplus(x) - slope * x), np.ones(2)
        )

    errors()
    compilations.clear()
    assert_allclose(np.diagonal(errors()), 1 / (2 + 1 / (2 + 2 * np.cosh(1))))
    assert not compilations


def test_more_rows_compile_only_what_holds_f(caplog):
    def fit(rows):
        rng = np.random.default_rng(0)
        features, targets = rng.normal(size=(rows, 7)), rng.normal(size=rows)
        return gmm_jax.solve(
            lambda x: jnp.sum(jnp.abs(features @ x.ravel() - targets)), np.zeros((7, 1, 1))
        )

    # No other test has an x of this shape.
    pieces = ["jit(_evaluate)", "jit(_tell_and_ask)", "jit(_check)", "jit(_dual)"]
    for rows, expected in ((40, pieces), (41, pieces[:1])):
        caplog.clear()
        with jax.log_compiles():
            assert fit(rows).success
        assert [piece for piece in pieces if piece in caplog.text] == expected


def test_a_solve_of_constants_under_a_trace():
    start = jnp.ones(2)
    budget = jnp.int32(50)
    run = jax.jit(lambda: gmm_jax.solve(lambda x: x @ x, start, max_evals=budget).x)
    assert jax.eval_shape(run).shape == (2,)
    assert_allclose(run(), 0, atol=1e-12)


@pytest.mark.skipif(not hasattr(jax, "new_ref"), reason="this JAX has no Ref")
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jitted"])
def test_an_f_that_reads_a_ref(wrap):
    centre = jax.new_ref(jnp.array(CENTRE))
    f = wrap(lambda x: distance(x, centre[...]))
    assert_allclose(gmm_jax.solve(f, jnp.zeros(2)).x, CENTRE)
    centre[...] = -CENTRE
    assert_allclose(gmm_jax.solve(f, jnp.zeros(2)).x, -CENTRE)
    assert_allclose(jax.jit(lambda x: gmm_jax.solve(f, x).x)(jnp.zeros(2)), -CENTRE)


def test_programs_are_dropped_when_memory_maps_run_short(monkeypatch, compilations):
    def fit():
        return gmm_jax.solve(least_squares, np.zeros(2), args=(np.eye(2), CENTRE)).x

    own = jax.jit(lambda x: 3 * x)
    own(1.0), fit()
    with monkeypatch.context() as patch:
        patch.setattr(compiled, "_maps_are_scarce", lambda: True)
        patch.setattr(compiled, "_MIN_PROGRAMS", 0)
        compiled._REGISTRY.trim()
    compilations.clear()
    own(1.0)
    assert not compilations
    assert_allclose(fit(), CENTRE)
    assert compilations
