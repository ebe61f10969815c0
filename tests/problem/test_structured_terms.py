"""Groups by label, total variation and linear equations, against CVXPY."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from gmm_jax import Status, prox, solve
from tests.frontends.common import distance, least_squares

cp = pytest.importorskip("cvxpy")

RNG = np.random.default_rng(0)
FEATURES = (RNG.normal(size=(40, 9)) + 0.5) * np.geomspace(0.3, 5, 9)
TARGETS = FEATURES @ np.repeat([1.0, 0, -0.3], 3) + 0.5 * RNG.normal(size=40)
LABELS, WEIGHTS = np.array([0, 2, 0, 1, 1, -1, 2, 2, 2]), np.array([1.0, 4, 0.5])
ROWS = np.vstack([np.ones(9), RNG.normal(size=9)])

# Each term as a function of one number, with its penalty and its constraints in CVXPY.
TERMS = {
    "labels": (
        lambda p: prox.group_l1(p * WEIGHTS, labels=LABELS, l1=p / 4),
        lambda x, p: (
            sum(p * w * cp.norm(x[k == LABELS]) for k, w in enumerate(WEIGHTS))
            + p / 4 * cp.norm1(x[LABELS >= 0]),
            [],
        ),
    ),
    "fused": (
        lambda p: prox.total_variation(p * np.linspace(0.5, 2, 8), l1=p / 4),
        lambda x, p: (p * np.linspace(0.5, 2, 8) @ cp.abs(cp.diff(x)) + p / 4 * cp.norm1(x), []),
    ),
    "equations": (
        lambda p: prox.linear_equality(ROWS, jnp.stack([p, 1.0])),
        lambda x, p: (0, [ROWS @ x == [p, 1]]),
    ),
    "equations in a box": (
        lambda p: prox.linear_equality(ROWS, [1, 0.2], lower=-p, upper=0.8),
        lambda x, p: (0, [ROWS @ x == [1, 0.2], x >= -p, x <= 0.8]),
    ),
}


def reference(loss, size, term):
    x = cp.Variable(size)
    penalty, constraints = term(x)
    cp.Problem(cp.Minimize(loss(x) + penalty), constraints).solve(
        cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10
    )
    return x.value


def fit(name, p):
    return solve(least_squares, jnp.zeros(9), args=(FEATURES, TARGETS), prox=TERMS[name][0](p))


@pytest.mark.parametrize("name", TERMS)
def test_a_batch_of_fits(dtype, name):
    numbers = [0.05, 0.3, 2.0]
    sol = jax.jit(jax.vmap(lambda p: fit(name, p)))(jnp.array(numbers))
    assert sol.success.all() and sol.num_evals.max() < 150
    for x, p in zip(sol.x, numbers):
        expected = reference(
            lambda x: cp.sum_squares(FEATURES @ x - TARGETS) / 80,
            9,
            lambda x, p=p: TERMS[name][1](x, p),
        )
        assert_allclose(x, expected, atol=1e-3 if dtype == np.float32 else 3e-5)


@pytest.mark.parametrize("name", ["labels", "fused", "equations in a box"])
def test_derivatives(name):
    both = jax.jit(lambda p: (fit(name, p).x, jax.jacrev(lambda p: fit(name, p).x)(p)))
    expected = (both(0.2 + 1e-4)[0] - both(0.2 - 1e-4)[0]) / 2e-4
    assert np.abs(expected).max() > 0.01
    assert_allclose(both(0.2)[1], expected, atol=1e-4)


def test_total_variation_of_each_column_is_exact():
    signal = np.cumsum(RNG.normal(size=(60, 5)), 0) + np.linspace(0, 30, 60)[:, None]
    for weight in (0.0, 0.3, 5.0, 1e3):
        x = np.asarray(
            solve(distance, 0 * signal, args=(signal,), prox=prox.total_variation(weight, axis=0)).x
        )
        # The running sums of the residuals are the dual variables.
        duals, jumps = np.cumsum(x - signal, 0), np.diff(x, axis=0)
        assert_allclose(duals[-1], 0, atol=1e-7)
        assert np.abs(duals).max() <= weight + 1e-7
        assert_allclose(duals[:-1][jumps != 0], weight * np.sign(jumps[jumps != 0]), atol=1e-7)


def test_the_fused_lasso_on_the_nile():
    flow = pytest.importorskip("statsmodels.api").datasets.nile.load().data["volume"].to_numpy()
    sol = solve(distance, np.zeros(100), args=(flow,), prox=prox.total_variation(1000.0, l1=10.0))
    assert sol.success and sol.num_evals < 50
    # One jump, after 1898. Each level is a mean, pulled by the jump and by l1.
    levels = [flow[:28].mean() - 1000 / 28 - 10, flow[28:].mean() + 1000 / 72 - 10]
    assert_allclose(sol.x, np.repeat(levels, [28, 72]))


def test_the_sparse_group_lasso_by_axis():
    centre = RNG.normal(size=(5, 3))
    shrunk = np.sign(centre) * np.maximum(np.abs(centre) - 0.2, 0)
    expected = shrunk * np.maximum(1 - 0.9 / np.linalg.norm(shrunk, axis=1, keepdims=True), 0)
    x = solve(distance, 0 * centre, args=(centre,), prox=prox.group_l1(0.9, l1=0.2)).x
    assert_allclose(x, expected, atol=1e-8)
    assert np.array_equal(x == 0, expected == 0)


@pytest.mark.parametrize(
    ("term", "words"),
    [
        (lambda: prox.linear_equality([[1, 1, 1], [2, 2, 2]], [1, 2]), "rank-deficient"),
        (lambda: prox.linear_equality([1, 1, 1], 4, upper=1), "infeasible"),
        (lambda: prox.linear_equality([1, 1, 1], 1, lower=1, upper=0), "`lower` must not exceed"),
        (lambda: prox.linear_equality([1, 1, 1], [1, 2]), "`b`"),
        (lambda: prox.linear_equality([1, 1], 1), "`A` has 2 columns"),
        (lambda: prox.group_l1(1.0, labels=[0, 1]), "`labels` has the shape"),
        (lambda: prox.group_l1([1.0, 1.0], labels=[0, 1, 2]), "`labels` must lie"),
        (lambda: prox.total_variation(np.ones(3)), "`weight` has the shape"),
        (lambda: prox.total_variation(1.0, axis=1), "`axis`"),
        (lambda: prox.total_variation(-1.0), "`weight`"),
    ],
)
def test_mistakes_name_their_cause(term, words):
    with pytest.raises(ValueError, match=words):
        solve(jnp.sum, np.ones(3), prox=term())


def test_a_traced_infeasible_equation_gives_a_status():
    def status(total):
        term = prox.linear_equality(np.ones(3), total, lower=0, upper=1)
        return solve(distance, np.zeros(3), args=(1.0,), prox=term).status

    assert jax.vmap(status)(jnp.array([2.0, 4.0])).tolist() == [
        Status.CONVERGED,
        Status.INVALID_INPUT,
    ]


@pytest.mark.parametrize("kind", ["noise", "trend", "walk"])
def test_the_prox_of_total_variation_meets_its_optimality_conditions(dtype, kind):
    rng = np.random.default_rng(1)
    size = 3000
    signal = {
        "noise": 100 + rng.normal(size=size),
        "trend": np.linspace(-1, 2, size) ** 3,
        "walk": np.cumsum(rng.normal(size=size)) / 30,
    }[kind].astype(dtype)

    @jax.jit
    def fuse(weights):
        return prox.total_variation(weights).prox((jnp.asarray(signal),), (jnp.ones(size),))[0]

    accuracy = 300 * np.finfo(dtype).eps * size**0.5 * np.abs(signal).max()
    for level in (0.01, 1.0, 50.0, 1e20):
        weights = (level * rng.choice([0, 1, 2, 3], size - 1, p=[0.01, 0.33, 0.33, 0.33])).astype(
            dtype
        )
        with jax.numpy_dtype_promotion("standard"):
            x = np.asarray(fuse(weights), float)
        duals = np.cumsum(x - signal)
        jumps = np.diff(x)
        assert np.all(np.abs(duals) <= np.append(weights, 0) + accuracy)
        wrong = np.abs(duals[:-1] - weights * np.sign(jumps)) > accuracy
        assert np.all(np.abs(jumps[wrong]) <= accuracy / size**0.5)
