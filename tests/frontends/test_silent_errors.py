"""Input that is easily misread, and arithmetic that differs on a GPU. None may pass silently."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose

import gmm_jax
from gmm_jax import constraint, penalty, prox, solve
from tests.frontends.common import CENTRE, distance, least_squares

pytestmark = pytest.mark.usefixtures("default_modes")

TABLE = pd.DataFrame([[3.0, 6.0, 9.0], [4.0, 8.0, 12.0], [-1.0, -2.0, -3.0]])


@pytest.mark.parametrize(
    "table, read",
    [
        (TABLE, lambda d: d[0]),
        (TABLE, lambda d: d.mean()),
        (TABLE[0].iloc[::-1], lambda column: column - column[0]),
    ],
    ids=["column", "means", "label"],
)
def test_a_table_is_not_read_by_position(table, read):
    with pytest.raises(TypeError, match="to_numpy"):
        solve(lambda x, d: distance(x, read(d)), jnp.zeros(3), args=(table,))


@pytest.mark.parametrize("times", [np.array([2**40]), np.int64(2**40), pd.Series([2**40]), 2**40])
def test_an_integer_beyond_32_bits(times):
    with jax.enable_x64(False), pytest.raises(OverflowError, match="int32"):
        solve(distance, jnp.zeros(1), args=(times,))


def test_a_masked_limit():
    limit = np.ma.array([0.0, 0.0], mask=[True, False])
    for build in (
        lambda: prox.box(None, limit),
        lambda: constraint(np.eye(2), upper=limit),
        lambda: gmm_jax.minimize(np.sum, [0.0, 0], bounds=np.ma.column_stack([limit, limit + 1])),
        lambda: solve(distance, limit, args=(CENTRE,)),
    ):
        with pytest.raises(TypeError, match="masked"):
            build()


@pytest.mark.parametrize("form", [np.asarray, jnp.asarray, scipy.sparse.csr_array])
def test_a_complex_matrix(form):
    matrix = form(np.array([[1 + 1j, 2]]))
    with pytest.raises(TypeError, match="complex"):
        constraint(matrix, upper=1.0)
    with pytest.raises(TypeError, match="complex"):
        penalty(prox.l1(1.0), matrix)


def test_complex_params_need_their_convention():
    opt, z = gmm_jax.stochastic_gmm(), jnp.zeros(2, complex)
    with pytest.raises(ValueError, match="conjugated"):
        opt.update(z, opt.init(z), z, value=1.0)


def test_a_corrected_rule_changes_the_derivative_of_a_solution():
    def slope(corrected):
        times = jax.custom_jvp(lambda a, b: a * b)

        @times.defjvp
        def rule(primals, tangents):
            (a, b), (da, db) = primals, tangents
            return a * b, da * b + (a * db if corrected else da * b)

        def f(x, t):
            return jnp.sum(x**2) / 2 - times(x[0], t)

        return jax.grad(lambda t: solve(f, jnp.ones(1), args=(t,)).value)(2.0)

    slope(corrected=False)
    assert_allclose(slope(corrected=True), -2.0, rtol=1e-4)


def products_on_a_gpu(**options):
    A = jnp.ones((64, 16))
    run = jax.jit(lambda b: solve(least_squares, jnp.zeros(16), args=(A, b), **options).x)
    text = jax.export.export(run, platforms=["cuda"])(jnp.ones(64)).mlir_module()
    return [line for line in text.splitlines() if "stablehlo.dot_general" in line]


def test_no_product_is_left_at_reduced_precision_on_a_gpu():
    products = products_on_a_gpu(constraints=constraint(lambda x, A, b: A @ x, upper=1.0))
    assert products and all("HIGHEST" in line for line in products)


def test_a_precision_that_the_user_chose_is_kept():
    with jax.default_matmul_precision("high"):
        assert any("64x16" in line and "HIGH," in line for line in products_on_a_gpu())


def close_fit():
    rng = np.random.default_rng(0)
    A = (rng.normal(size=(512, 20)) * np.logspace(0, -1, 20)).astype(np.float32)
    return A, (A @ rng.normal(size=20) + 1e-3 * rng.normal(size=512)).astype(np.float32)


@pytest.mark.parametrize("bits", [23, 10])
def test_gmm_accepts_a_gradient_that_was_rounded_otherwise(bits):
    """The user's sums are in another order, and on a GPU their factors have 10 bits."""
    A, b = close_fit()
    opt = gmm_jax.gmm()

    @jax.jit
    def update(params, state):
        def users(x):
            terms = jax.lax.reduce_precision(A, 8, bits) * jax.lax.reduce_precision(x, 8, bits)
            return jnp.mean((jnp.sum(terms, axis=1) - b) ** 2) / 2

        value, grad = jax.value_and_grad(users)(params)
        extras = {"value_fn": least_squares, "features": A, "targets": b}
        updates, state = opt.update(grad, state, params, value=value, **extras)
        return optax.apply_updates(params, updates), state

    for start in range(5):
        params = jnp.full(20, start, jnp.float32)
        state = opt.init(params)
        for _ in range(100):
            params, state = update(params, state)
        assert_allclose(params, np.linalg.lstsq(A, b)[0], atol=1e-4)


def test_short_resumed_runs_converge_when_sums_do_not_repeat():
    A, b = close_fit()
    rng = np.random.default_rng(1)

    def on_host(x):
        r = np.cumsum((A * np.asarray(x))[:, rng.permutation(20)], axis=1)[:, -1] - b
        return np.float32(r @ r / 1024), (r @ A / 512).astype(np.float32)

    def f(x):
        return jax.pure_callback(on_host, (jax.ShapeDtypeStruct((), x.dtype), x), x)

    advance = jax.jit(
        lambda state: solve(f, state.x, state=state, max_evals=2, value_and_grad=True)
    )
    sol = solve(f, jnp.zeros(20, jnp.float32), max_evals=2, value_and_grad=True)
    for _ in range(120):
        if sol.status == gmm_jax.Status.MAX_EVALS:
            sol = advance(sol.state)
    assert sol.success
