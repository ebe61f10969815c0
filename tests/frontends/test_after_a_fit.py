"""`covariance` against closed forms, and `optimality_gap` against the true gap."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.special
from numpy.testing import assert_allclose

import gmm_jax
from benchmarks.problems import nonsmooth
from benchmarks.problems.standard import table
from gmm_jax import covariance, optimality_gap, prox, solve
from tests.frontends.common import least_squares

RNG = np.random.default_rng(0)
FEATURES, TARGETS = RNG.normal(size=(30, 6)) + 0.5, 3 * RNG.normal(size=30)
DATA, HESSIAN = (FEATURES, TARGETS), FEATURES.T @ FEATURES / 30


def test_raw_features(dtype):
    features, targets = table("diabetes", False)
    features = features * np.logspace(-4, 5, 11)
    root = np.linalg.pinv(features / features.max(0)) / features.max(0)[:, None]
    expected = len(targets) * root @ root.T
    actual = covariance(least_squares, root @ targets, args=(features, targets))
    scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    assert_allclose(actual / scale, expected / scale, atol=1e-2 if dtype == np.float32 else 1e-9)


def test_the_order_is_that_of_ravel_pytree():
    x = {f"leaf {i}": np.zeros(2) for i in range(9)} | {"a": np.zeros((2, 1)), "z": 0.0}
    rates = np.arange(1.0, 22)

    def f(x):
        return rates @ jax.flatten_util.ravel_pytree(x)[0] ** 2 / 2, "aux"

    terms = dict.fromkeys(x) | {"leaf 3": prox.l2_ball(1.0)}
    assert_allclose(covariance(f, x, has_aux=True, prox=terms), np.diag(1 / rates), atol=1e-14)


@pytest.mark.parametrize(
    "term", [prox.box(-0.2, 0.4), prox.elastic_net(0.3, 0.5)], ids=["box", "net"]
)
def test_held_entries_get_zeros_and_a_bound_shrinks_no_error(term):
    fixed = np.arange(6) == 5
    x = solve(least_squares, np.full(6, 0.1), args=DATA, prox=term, fixed=fixed).x
    free = ~fixed & (x != 0)
    expected, ridge = np.zeros((6, 6)), 0 if term.l2 is None else term.l2
    expected[np.ix_(free, free)] = np.linalg.inv((HESSIAN + ridge * np.eye(6))[np.ix_(free, free)])
    assert 0 < np.isin(x, [-0.2, 0, 0.4]).sum() < 5
    assert_allclose(covariance(least_squares, x, args=DATA, prox=term, fixed=fixed), expected)


def test_along_a_simplex():
    x = np.asarray(solve(least_squares, np.ones(6), args=DATA, prox=prox.simplex()).x)
    basis = scipy.linalg.null_space(np.vstack([np.ones(6), np.eye(6)[x == 0]]))
    expected = basis @ np.linalg.inv(basis.T @ HESSIAN @ basis) @ basis.T
    assert basis.size
    assert_allclose(
        covariance(least_squares, x, args=DATA, prox=prox.simplex()), expected, atol=1e-9
    )


def test_no_errors_away_from_a_minimiser(dtype):
    assert np.isnan(covariance(lambda x: jnp.sum((x - 5) ** 2), np.zeros(2))).all()
    term = prox.l1(0.3)
    sparse = solve(least_squares, np.zeros(6), args=DATA, prox=term).x
    assert np.isfinite(covariance(least_squares, sparse, args=DATA, prox=term)).all()
    assert np.isnan(covariance(least_squares, sparse, args=DATA)).all()
    assert np.isnan(covariance(least_squares, np.zeros(6), args=DATA, prox=term)).all()
    assert np.isnan(covariance(least_squares, sparse, args=(FEATURES, -TARGETS), prox=term)).all()


def test_a_capacitance_in_farads(dtype):
    """The curvature in the capacitance is 5e38, which float32 cannot hold."""
    volts = np.linspace(1, 2, 20)

    def misfit(p):
        return jnp.sum(((p[0] * volts + p[1] - 5e-12 * volts - 1e-12) / 3e-19) ** 2) / 2

    design = np.column_stack([volts, np.ones(20)]) * 100
    errors = np.sqrt(np.diag(np.linalg.inv(design.T @ design))) * 3e-17
    found = covariance(misfit, np.array([5e-12, 1e-12]))
    assert_allclose(np.sqrt(np.diag(np.asarray(found, float))), errors, rtol=1e-3)


def test_no_covariance():
    for f in (
        lambda x: x[0] ** 2 - x[1] ** 2,
        lambda x: (0.1 * x[0] + 0.7 * x[1]) ** 2,
        lambda x: x[0] ** 2,
    ):
        assert np.isnan(covariance(f, np.zeros(2))).all()
    with pytest.raises(ValueError, match=r"`x` has 10001 entries.*10000"):
        covariance(jnp.sum, np.zeros(10_001))


TERMS = {
    "box": prox.box(-0.2, 0.4),
    "simplex": prox.simplex(axis=0),
    "l1 ball": prox.l1_ball(0.5),
    "l2 ball": prox.l2_ball(0.5),
    "elastic net": prox.elastic_net(0.1, 0.2, lower=0),
    "l1": prox.l1(0.2),
    "groups": prox.group_l1(0.3, l1=0.05),
    "nuclear norm": prox.nuclear_norm(0.3),
    "fused": prox.total_variation(0.1, axis=0, l1=0.1),
    "equality": prox.linear_equality(np.arange(6.0), 1.0, lower=-1, upper=1),
}


@pytest.mark.parametrize(
    ("name", "dtype"),
    [(name, "float64") for name in TERMS] + [("l1", "float32")],
    indirect=["dtype"],
)
def test_the_gap_is_never_too_small_and_goes_to_zero(name, dtype):
    def f(x):
        return least_squares(x.ravel(), *DATA)

    with jax.enable_x64(True):
        lowest = float(solve(f, np.ones((3, 2)), prox=TERMS[name]).value)
    for budget in (1, 2, 4, 8, 1000):
        sol = solve(f, np.ones((3, 2)), prox=TERMS[name], max_evals=budget)
        gap = float(optimality_gap(sol, prox=TERMS[name], lower_bound=0))
        assert float(sol.value) - lowest <= gap < np.inf
    assert gap <= (1e-3 if dtype == np.float32 else 1e-6)


def test_the_bundle_closes_the_gap_on_a_kink():
    problem, term = nonsmooth.max_of_affine(size=8), prox.box(-1, 1)
    lowest = nonsmooth.affine_program(*problem.args, (-1, 1)).fun
    for budget in (3, 10, 20, 1000):
        sol = solve(problem.f, problem.x0, args=problem.args, prox=term, max_evals=budget)
        assert sol.value - lowest <= (gap := optimality_gap(sol, prox=term))
    assert gap < 1e-7 and np.abs(sol.grad).sum() > 1


def test_where_there_is_no_bound():
    sol = solve(least_squares, np.zeros(6), args=DATA, max_evals=3)
    assert optimality_gap(sol) == np.inf
    sol = solve(least_squares, np.zeros(6), args=DATA, prox=TERMS["l1"], max_evals=1)
    assert np.abs(sol.grad).max() > TERMS["l1"].l1  # so F falls for ever on the only cut
    assert optimality_gap(sol, prox=TERMS["l1"]) == np.inf
    with pytest.raises(ValueError, match="`prox` is missing"):
        optimality_gap(sol)
    failed = gmm_jax.solve(
        least_squares, np.zeros(6), args=(FEATURES, np.nan * TARGETS), prox=TERMS["box"]
    )
    assert optimality_gap(failed, prox=TERMS["box"]) == np.inf


def test_covariance_of_a_solution_names_the_mistake():

    def loss(x):
        return jnp.sum((x - 1) ** 2) / 2

    sol = gmm_jax.solve(loss, jnp.zeros(100), max_evals=1)
    with pytest.raises((TypeError, ValueError), match=r"sol\.x|Solution"):
        gmm_jax.covariance(loss, sol)


def test_covariance_is_right_or_nan():
    def loss(x, A, y):
        z = A @ x
        return jnp.mean(jnp.logaddexp(0, z) - y * z)

    covariance = jax.jit(lambda x, A, y: gmm_jax.covariance(loss, x, args=(A, y)))
    wrong, finite = [], 0
    for seed in range(100):
        r = np.random.default_rng(seed)
        A = r.normal(size=(120, 20))
        A[:, -1] = A[:, 0] + 10 ** r.uniform(-3.5, -1) * r.normal(size=120)
        A = A.astype("f").astype(float)
        z = (A - A.mean(0)) @ (r.normal(size=20) / A.std(0))
        y, x = r.random(120) < scipy.special.expit(0.7 * z / z.std()), np.zeros(20)
        for _ in range(30):  # Newton's method
            p = scipy.special.expit(A @ x)
            x -= np.linalg.solve((A.T * p * (1 - p)) @ A, A.T @ (p - y))
        root = np.linalg.qr(A * np.sqrt(p * (1 - p) / 120)[:, None])[1]
        exact = np.linalg.norm(np.linalg.inv(root), axis=1)
        errors = np.sqrt(np.diag(covariance(*(a.astype("f") for a in (x, A, y)))))
        finite += np.isfinite(errors).all()
        if (miss := abs(errors / exact - 1).max()) > 0.25:
            wrong.append((seed, round(float(miss), 2)))
    assert not wrong and finite >= 60
