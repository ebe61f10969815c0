"""Ordinary fits on which a convergence test easily errs. Rounding decides, so seeds are many."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from sklearn.linear_model import lars_path

import gmm_jax
from benchmarks.experiments import families
from gmm_jax import Status, prox

pytestmark = pytest.mark.usefixtures("default_modes")


def half_mean_square(x, A, b):
    return jnp.mean((A @ x - b) ** 2) / 2


@jax.jit
def least_squares(A, b):
    return gmm_jax.solve(half_mean_square, jnp.zeros(A.shape[1], A.dtype), args=(A, b))


def twin_columns(seed, gap):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(120, 20))
    A[:, -1] = A[:, 0] + gap * rng.normal(size=120)
    return A, A @ rng.normal(size=20) + 1e-2 * rng.normal(size=120)


@pytest.mark.parametrize("gap", [1, 1e-5, 1e-6])
def test_least_squares_with_two_nearly_equal_columns(gap):
    for seed in range(300):
        A, b = twin_columns(seed, gap)
        exact = np.linalg.lstsq(A, b)[0]
        sol = jax.device_get(least_squares(A, b))
        assert sol.success, seed
        assert sol.value <= (1 + 1e-6) * np.mean((A @ exact - b) ** 2) / 2, seed


@pytest.mark.parametrize("gap", [1, 1e-3, 1e-6])
def test_the_residual_is_near_the_true_distance(gap):
    ratios = []
    for seed in range(100):
        A, b = twin_columns(seed, gap)
        exact = np.linalg.lstsq(A, b)[0]
        sol = jax.device_get(least_squares(A, b))
        distance = np.abs(sol.x - exact).max() / np.abs(exact).max()
        ratios.append(distance / max(sol.residual, 1e-15 / gap))  # lstsq is no more exact
    assert np.quantile(ratios, 0.9) < 30 and np.median(ratios) > 1e-3


@pytest.mark.parametrize("fraction", [1, 0.9999, 0.999])
def test_a_lasso_at_its_largest_weight_converges(fraction):
    @jax.jit
    def fit(A, b, weight):
        return gmm_jax.solve(half_mean_square, jnp.zeros(20), args=(A, b), prox=prox.l1(weight))

    for seed in range(200):
        rng = np.random.default_rng(seed)
        A = rng.normal(size=(40, 20)).astype("f")
        b = rng.normal(size=40).astype("f")
        with jax.enable_x64(False):
            sol = jax.device_get(fit(A, b, fraction * np.abs(A.T @ b).max() / 40))
        assert sol.status == Status.CONVERGED, seed
        assert np.abs(sol.x).max() < 1e-5 + 2 * (1 - fraction)


@pytest.mark.parametrize(
    "term", [prox.simplex(), prox.linear_equality(np.ones((1, 30)), [1], lower=0)]
)
def test_simplex_weights_for_series_that_share_a_level(dtype, term):
    fit = jax.jit(
        lambda D, y: gmm_jax.solve(half_mean_square, jnp.full(30, 1 / 30), args=(D, y), prox=term)
    )
    for seed in range(8):
        rng = np.random.default_rng(seed)
        factors = np.cumsum(rng.normal(size=(40, 3)), 0) * 0.03
        D = 101 + factors @ rng.uniform(0, 1, (3, 30)) + 0.01 * rng.normal(size=(40, 30))
        y = D[:, :4].mean(1)
        y += 0.05 * y.std() * rng.normal(size=40)
        # The exact minimiser, by an active-set method.
        R = D - y[:, None]
        best = scipy.optimize.nnls(np.vstack([R / abs(R).mean(), np.ones(30)]), np.r_[0 * y, 1])[0]
        sol = jax.device_get(fit(D.astype(dtype), y.astype(dtype)))
        right = np.abs(sol.x - best / best.sum()).max() < 0.02
        assert (right and sol.success) if dtype == np.float64 else (right or not sol.success), seed
        assert sol.num_evals < 500, seed


NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(12)


def mixed_logit(x, X, sign):
    utility = (X @ x[:2])[..., None] + x[2] * X[..., 1:] * NODES.astype(x.dtype)
    by_node = jnp.sum(jax.nn.log_sigmoid(sign[..., None] * utility), 1)
    log_weights = np.log(WEIGHTS / WEIGHTS.sum()).astype(x.dtype)
    return -jnp.sum(jax.nn.logsumexp(by_node + log_weights, axis=1))


def test_a_mixed_logit_finds_the_spread_of_tastes(dtype):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(100, 8, 2))
        utility = (1 + 1.5 * rng.normal(size=(100, 1))) * X[..., 1] - X[..., 0]
        sign = np.sign(utility + rng.logistic(size=(100, 8)))
        sol = gmm_jax.solve(mixed_logit, np.zeros(3), args=(X.astype(dtype), sign.astype(dtype)))
        assert sol.success and abs(sol.x[2]) > 0.5, seed


@pytest.mark.parametrize("sign", [1, -1])
def test_a_factorisation_leaves_zero(dtype, sign):
    """Every entry has positive curvature there. Only a mix of them leads down."""
    target = sign * np.outer([1, 2, 3], [1, 1]).astype(dtype)

    def f(x):
        return jnp.sum((jnp.outer(x[:3], x[3:5]) - target) ** 2) + 0.01 * x @ x + (x[5] - 1) ** 2

    sol = gmm_jax.solve(f, np.zeros(6))
    assert sol.success and sol.value < 0.2


def test_one_falling_entry_among_stiff_ones(dtype):
    curvatures = np.array([1e3, 30, -1, 1e4], dtype)
    sol = gmm_jax.solve(lambda x: curvatures @ x**2 + jnp.sum(x**4), np.zeros(4))
    assert sol.success and sol.value == pytest.approx(-0.25)


def test_the_weight_of_a_lasso_tuned_by_a_nested_solve():
    def held_out_error(s, X, y, V, v):
        inner = gmm_jax.solve(
            half_mean_square, jnp.zeros(20), args=(X, y), prox=prox.l1(jnp.exp(s))
        )
        return jnp.mean((V @ inner.x - v) ** 2)

    tune = jax.jit(lambda s, *data: gmm_jax.solve(held_out_error, s, args=data))
    for seed in range(30):
        rng = np.random.default_rng(seed)
        Z = rng.normal(size=(100, 20)) + 0.7 * rng.normal(size=(100, 1))
        z = Z[:, :4] @ [2, -1, 1, 0.5] + 1.5 * rng.normal(size=100)
        knots, _, path = lars_path(Z[:40], z[:40], method="lasso")
        sol = jax.device_get(tune(np.log(knots[0] * 0.1), Z[:40], z[:40], Z[40:], z[40:]))
        weights = np.exp(sol.x + np.array([0, -1e-3, 1e-3]))
        exact = np.array([np.interp(weights, knots[::-1], entry[::-1]) for entry in path])
        errors = np.mean((Z[40:] @ exact - z[40:, None]) ** 2, 0)
        assert sol.success and errors[0] == errors.min(), seed


@pytest.mark.parametrize("term", ["total_variation", "nuclear_norm"])
def test_columns_in_different_units_under_a_term_with_one_step_size(term):
    with jax.enable_x64(False):
        outcomes = [families.run(term, "float32", seed) for seed in range(2, 400, 4)]
    assert not [outcome.label for outcome in outcomes if outcome.is_false_success]
    assert sum(outcome.status == Status.CONVERGED for outcome in outcomes) >= 75


@pytest.mark.parametrize(("term", "seed"), [("total_variation", 82), ("nuclear_norm", 139)])
def test_probes_that_such_a_term_spoils_excuse_no_fall(term, seed):
    """They drown in the rounding of the prox, or an edge turns them back."""
    outcome = families.run(term, "float64", seed)
    assert not outcome.is_false_success and outcome.distance < 0.1


def test_a_point_on_its_way_to_a_vertex_is_no_success(dtype):
    """Nearly dependent columns make the simplex so large that f is all but linear on it."""
    outcomes = [families.run("simplex", dtype.name, seed) for seed in range(3, 176, 4)]
    assert all(run.status == Status.CONVERGED and run.error <= 1 for run in outcomes)


def test_entries_that_f_ignores_under_a_term_with_one_step_size(dtype):
    """Matrix completion. At the minimiser, the gradient has the weight as its spectral norm."""
    fit = jax.jit(
        lambda matrix, seen: gmm_jax.solve(
            lambda x: jnp.sum(seen * (x - matrix) ** 2) / 2, 0 * matrix, prox=prox.nuclear_norm(0.5)
        )
    )
    for rng in map(np.random.default_rng, range(30)):
        matrix = rng.normal(size=(12, 2)) @ rng.normal(size=(2, 10))
        sol = jax.device_get(fit(matrix.astype(dtype), (rng.random((12, 10)) < 0.5).astype(dtype)))
        assert sol.success and np.linalg.norm(sol.grad, 2) == pytest.approx(0.5, rel=1e-3)


@pytest.mark.parametrize("term", ["none", "l1"])
def test_statuses_on_random_fits(dtype, term):
    outcomes = list(families.runs([term], dtype.name, 96))
    assert not [run.label for run in outcomes if run.is_false_success or run.is_false_failure]
