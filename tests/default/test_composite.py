"""Problems with a prox or a geometry, against independent solvers and optimality conditions."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from sklearn.linear_model import ElasticNet, LogisticRegression

import gmm_jax
from benchmarks.problems.standard import logistic_loss, squared_loss, table
from gmm_jax import Method, geometry, prox

FEATURES, TARGETS = table("diabetes", True)
DATA, START = (FEATURES, TARGETS / 100), np.zeros(11)


def fit(term, **options):
    sol = gmm_jax.solve(squared_loss, START, args=DATA, prox=term, **options)
    assert sol.success
    return np.asarray(sol.x)


def elastic_net(l1, l2):
    peer = ElasticNet(l1 + l2, l1_ratio=l1 / (l1 + l2), fit_intercept=False, tol=1e-14)
    return peer.set_params(max_iter=10**5).fit(*DATA).coef_


@pytest.mark.quick
def test_lasso_and_elastic_net(dtype, close):
    for l1, l2 in ((0.05, 0), (0.003, 0), (0.05, 0.3), (10, 0)):
        x, expected = fit(prox.elastic_net(l1, l2)), elastic_net(l1, l2)
        close(x, expected)
        np.testing.assert_array_equal(x == 0, expected == 0)


@pytest.mark.parametrize(
    "method", [Method(cuts=1), Method(pairs=0), gmm_jax.paper_method()], ids=str
)
def test_lasso_by_other_methods(method):
    np.testing.assert_allclose(fit(prox.l1(0.05), method=method), elastic_net(0.05, 0), atol=1e-7)


def test_a_custom_prox(dtype, close):
    def shrink(v, step, weight):
        return jnp.sign(v) * jnp.maximum(jnp.abs(v) - step * weight, 0)

    term = prox.custom(shrink, lambda x, weight: weight * jnp.abs(x).sum(), args=(0.05,))
    close(fit(term), elastic_net(0.05, 0))


def test_l1_logistic(dtype, close):
    features, labels = table("breast_cancer", True)
    peer = LogisticRegression(
        C=1 / (0.01 * len(labels)), l1_ratio=1, solver="liblinear", fit_intercept=False, tol=1e-10
    )
    expected = peer.set_params(max_iter=10**4, random_state=0).fit(features, labels).coef_[0]
    data = (features, 2 * labels - 1)
    sol = gmm_jax.solve(logistic_loss, np.zeros(31), args=data, prox=prox.l1(0.01))
    assert sol.success and sol.num_evals < 200
    close(sol.x, expected, 10)


def test_bounds(dtype, close):
    close(fit(prox.box(0, np.inf)), scipy.optimize.nnls(*DATA)[0])
    x = fit(prox.box(-0.1, 0.2))
    expected = scipy.optimize.lsq_linear(*DATA, (-0.1, 0.2), method="bvls")
    close(x, expected.x)
    np.testing.assert_array_equal(x == dtype.type(0.2), expected.active_mask == 1)


def shrink_rows(v):
    return v * np.maximum(1 - 0.3 / np.linalg.norm(v, axis=1, keepdims=True), 0)


def shrink_spectrum(v):
    left, values, right = np.linalg.svd(v, full_matrices=False)
    return left * np.maximum(values - 0.5, 0) @ right


@pytest.mark.parametrize(
    ("term", "reference"),
    [
        (prox.simplex(), optax.projections.projection_simplex),
        (prox.l1_ball(1.0), optax.projections.projection_l1_ball),
        (prox.l2_ball(1.0), optax.projections.projection_l2_ball),
        (
            prox.from_projection(optax.projections.projection_l2_ball),
            optax.projections.projection_l2_ball,
        ),
        (prox.group_l1(0.3), shrink_rows),
        (prox.nuclear_norm(0.5), shrink_spectrum),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_the_answer_is_a_fixed_point_of_the_prox_step(dtype, close, term, reference, default_modes):
    rng = np.random.default_rng(0)
    features = FEATURES[:, :6] * np.geomspace(0.5, 2, 6)
    targets = features @ rng.normal(size=(6, 3))

    def f(x):
        return jnp.sum((features @ x - targets) ** 2) / (2 * len(features))

    sol = gmm_jax.solve(f, np.ones((6, 3)), prox=term)
    x = np.asarray(sol.x, float)
    assert sol.success and sol.num_evals < 200
    close(x, reference(x - features.T @ (features @ x - targets) / len(features)), 5)


@pytest.mark.parametrize(
    ("space", "method"),
    [("burg", None), ("entropy", None), ("burg", Method(pairs=0)), ("euclidean", None)],
    ids=str,
)
def test_d_optimal_design(dtype, space, method):
    points, seen = np.random.default_rng(1).normal(size=(4, 30)), []

    def f(x):
        jax.debug.callback(lambda x: seen.append(np.array(x)), x)
        return -jnp.linalg.slogdet((points * x[None]) @ points.T)[1]

    options = {"prox": prox.simplex(), "geometry": getattr(geometry, space)(), "method": method}
    sol = gmm_jax.solve(f, np.ones(30), **options)
    jax.effects_barrier()
    assert sol.success
    assert np.min(seen) > 0 or (space == "euclidean" and np.min(seen) == 0)
    np.testing.assert_allclose(np.sum(seen, axis=1), 1, atol=1e-5)
    # Kiefer and Wolfowitz: at the optimum, no point's variance exceeds the dimension.
    variances = np.sum(points * np.linalg.solve((points * np.asarray(sol.x)) @ points.T, points), 0)
    assert variances.max() <= 4 * (1 + (2e-3 if dtype == np.float32 else 1e-6))


@pytest.mark.parametrize("space", ["entropy", "burg"])
def test_poisson_regression_with_l1(dtype, space):
    rng = np.random.default_rng(2)
    matrix = rng.random((40, 15))
    counts = rng.poisson(matrix @ (10 * rng.random(15) * (rng.random(15) < 0.4))) / 1.0

    def f(x):
        return jnp.mean(matrix @ x - counts * jnp.log(matrix @ x))

    sol = gmm_jax.solve(f, np.ones(15), prox=prox.l1(0.01), geometry=getattr(geometry, space)())
    x = np.asarray(sol.x, float)
    slope = matrix.T @ (1 - counts / (matrix @ x)) / 40 + 0.01
    assert sol.success and np.all(x > 0)
    assert np.abs(np.minimum(x, slope)).max() <= (1e-4 if dtype == np.float32 else 1e-8)


@pytest.mark.parametrize("method", [None, Method(pairs=0)], ids=str)
def test_sparse_phase_retrieval_in_the_quartic_geometry(dtype, method):
    rng = np.random.default_rng(3)
    matrix, truth = rng.normal(size=(80, 6)), np.array([1.0, 0, -2, 0, 0, 0])

    def f(x):
        return jnp.mean(((matrix @ x) ** 2 - (matrix @ truth) ** 2) ** 2) / 4

    options = {"prox": prox.l1(0.1), "geometry": geometry.quartic(), "method": method}
    sol = gmm_jax.solve(f, truth + 0.3, **options)
    slope = matrix.T @ (((matrix @ sol.x) ** 2 - (matrix @ truth) ** 2) * (matrix @ sol.x)) / 80
    assert sol.success and np.array_equal(sol.x != 0, truth != 0)
    np.testing.assert_allclose(slope[truth != 0], -0.1 * np.sign(truth[truth != 0]), atol=1e-3)
    assert np.abs(slope[truth == 0]).max() <= 0.1


def test_a_custom_geometry_keeps_x_in_its_domain(dtype, close):
    centre = np.array([0.01, 0.5, 0.9])
    space = geometry.custom(
        lambda x: jnp.sum(x * jnp.log(x) + (1 - x) * jnp.log1p(-x)), jax.nn.sigmoid
    )

    def f(x):
        return -jnp.sum(centre * jnp.log(x) + (1 - centre) * jnp.log1p(-x))

    close(gmm_jax.solve(f, np.full(3, 0.3), geometry=space).x, centre, 5)
    assert gmm_jax.solve(f, np.full(3, 2.0), geometry=space).status == gmm_jax.Status.NONFINITE
