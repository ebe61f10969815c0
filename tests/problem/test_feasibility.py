"""f sees only feasible points, and `sol.x` is one, whatever the term and the status."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize as so
from numpy.testing import assert_allclose

import gmm_jax
from gmm_jax import Status, geometry, prox
from gmm_jax._linalg.vector import Vector
from gmm_jax._terms import Simplex, polyhedron

SIZE = 12


def bounds(rng, unit):
    lower = unit * rng.normal(size=SIZE)
    upper = lower + unit * rng.choice([0, 1e-4, 1, np.inf], SIZE, p=[0.1, 0.1, 0.5, 0.3])
    return np.where(rng.random(SIZE) < 0.2, -np.inf, lower), upper


def equations(rng, unit):
    """Some rows have slack variables, and the feasible point may be a vertex."""
    A = rng.normal(size=(4, SIZE)) * 10 ** rng.uniform(-2, 2, (4, 1))
    A[:, -4:] = np.eye(4) if rng.random() < 0.5 else A[:, -4:]
    point = unit * rng.random(SIZE) * (rng.random(SIZE) < 0.8)
    return A, A @ point, np.where(rng.random(SIZE) < 0.8, 0, -np.inf), np.full(SIZE, 2 * unit)


def radius(rng, unit):
    return (unit * rng.uniform(0.1, 2),)


def off_bounds(x, lower, upper):
    return np.inf if np.any((x < lower) | (x > upper)) else 0


def off_equations(x, A, b, lower, upper):
    return np.max(abs(A @ x - b) / (abs(A) @ abs(x) + abs(b))) + off_bounds(x, lower, upper)


def off_simplex(x, total):
    return abs(x.sum() / total - 1) + off_bounds(x, 0, np.inf)


def nowhere(x, *_):
    return 0 if np.isfinite(x).all() else np.inf


def projected_simplex(total):
    return prox.from_projection(
        lambda v, t: Simplex(t).prox(Vector([v]), Vector([jnp.ones_like(v)]))[0], args=(total,)
    )


# How to draw the numbers of a term, the term, and its relative violation in plain NumPy.
TERMS = {
    "box": (bounds, prox.box, off_bounds),
    "nonnegative": (radius, lambda _: prox.nonnegative(), lambda x, _: off_bounds(x, 0, np.inf)),
    "l1": (bounds, lambda lo, up: prox.l1(0.1, lower=lo, upper=up), off_bounds),
    "elastic net": (bounds, lambda lo, up: prox.elastic_net(1, 1, lower=lo, upper=up), off_bounds),
    "simplex": (radius, prox.simplex, off_simplex),
    "simplex, entropy": (radius, prox.simplex, off_simplex),
    "l2 ball": (radius, prox.l2_ball, lambda x, r: np.linalg.norm(x) / r - 1),
    "l1 ball": (radius, prox.l1_ball, lambda x, r: abs(x).sum() / r - 1),
    "equations": (
        equations,
        lambda A, b, lo, up: prox.linear_equality(A, b, lower=lo, upper=up),
        off_equations,
    ),
    "projection": (radius, projected_simplex, off_simplex),
    "custom": (
        bounds,
        lambda *limits: prox.custom(lambda v, _, *b: jnp.clip(v, *b), lambda *_: 0.0, args=limits),
        off_bounds,
    ),
    "groups": (radius, lambda w: prox.group_l1(w, labels=np.arange(SIZE) // 3), nowhere),
    "total variation": (radius, prox.total_variation, nowhere),
    "nuclear norm": (radius, prox.nuclear_norm, nowhere),
}


@pytest.mark.parametrize("name", TERMS)
def test_every_point_is_feasible(name, dtype):
    draw, build, violation = TERMS[name]
    shape = (4, 3) if name == "nuclear norm" else (SIZE,)
    options = {"geometry": geometry.entropy()} if "entropy" in name else {}
    seen = []

    @jax.jit
    def fit(start, A, b, sharpness, numbers):
        def f(x):
            jax.debug.callback(seen.append, x.ravel())
            errors = A @ x.ravel() - b
            return jnp.sum(errors**2 + sharpness * jnp.abs(errors))

        sol = gmm_jax.solve(f, start.reshape(shape), prox=build(*numbers), max_evals=150, **options)
        return sol.x.ravel(), sol.status

    statuses = []
    for seed in range(16):
        rng = np.random.default_rng(seed)
        unit = 10 ** rng.uniform(-3, 3)
        A = rng.normal(size=(20, SIZE)) * 10 ** (rng.uniform(-2, 2, SIZE) * (seed % 2)) / unit
        A[:, -4:] *= seed % 3 > 0
        b = rng.normal(size=20) * 10 ** rng.uniform(-1, 3)
        start = unit * rng.normal(size=SIZE) * rng.choice([0, 1, 1e4])
        inputs = (start, A, b, float(seed % 4 == 3), draw(rng, unit))
        inputs = jax.tree.map(lambda a: np.asarray(a, dtype), inputs)
        seen.clear()
        x, status = jax.device_get(fit(*inputs))
        jax.effects_barrier()
        numbers = [a.astype(float) for a in inputs[-1]]
        worst = max(violation(np.asarray(point, float), *numbers) for point in [x, *seen])
        assert seen and worst <= 100 * np.finfo(dtype).eps, seed
        statuses.append(status)
    assert statuses.count(Status.CONVERGED) >= 4


@pytest.mark.parametrize("method", [None, gmm_jax.paper_method()], ids=["default", "paper"])
def test_the_result_of_a_faulty_prox_never_reaches_f(method):
    """This prox forgets its bound in steps of any real length, which `value` shows."""
    term = prox.custom(
        lambda v, step: jnp.where(step > 1e-20, v, jnp.minimum(v, 1)),
        lambda x: jnp.where(jnp.all(x <= 1), 0.0, jnp.inf),
    )
    seen = []

    def f(x):
        jax.debug.callback(seen.append, x)
        return jnp.sum((x - np.array([3, 0.5])) ** 2)

    sol = gmm_jax.solve(f, np.zeros(2), prox=term, method=method, max_evals=300)
    assert np.max(seen) <= 1 and sol.x[0] > 0.9
    assert not sol.success


@pytest.mark.parametrize("spread", [0, 4, 30])
def test_the_projection_holds_its_equations_for_any_step_sizes(dtype, spread):
    project = jax.jit(polyhedron.project)
    for seed in range(100):
        rng = np.random.default_rng(seed)
        numbers = [a.astype(dtype) for a in equations(rng, 1.0)]
        v = rng.normal(size=SIZE) * 10 ** rng.uniform(-2, 6)
        h = 10 ** rng.uniform(-spread, spread, SIZE)
        y = project(polyhedron.Polyhedron(*numbers), v.astype(dtype), h.astype(dtype))
        miss = off_equations(*(np.asarray(a, float) for a in (y, *numbers)))
        assert miss <= 32 * np.finfo(dtype).eps, seed


def test_the_projection_matches_a_qp_solver():
    cp = pytest.importorskip("cvxpy")
    for seed in range(10):
        rng = np.random.default_rng(seed)
        A, b, lower, upper = equations(rng, 1.0)
        v, h, y = 3 * rng.normal(size=SIZE), 10 ** rng.uniform(-2, 2, SIZE), cp.Variable(SIZE)
        constraints = [A @ y == b, y[lower == 0] >= 0, y <= upper]
        cp.Problem(cp.Minimize((y - v) ** 2 @ (1 / h)), constraints).solve(cp.CLARABEL)
        found = jax.jit(polyhedron.project)(polyhedron.Polyhedron(A, b, lower, upper), v, h)
        assert_allclose(found, y.value, atol=1e-4)


# (1, 0.8) projected onto x0 + x1 <= 1, with the slack as a third entry.
CENTRE, ANSWER = np.array([1.0, 0.8]), np.array([0.6, 0.4, 0.0])


def through_scipy(tol):
    violations = []

    def fun(z):
        violations.append(abs(z.sum() - 1))
        return np.sum((z[:2] - CENTRE) ** 2), np.r_[2 * (z[:2] - CENTRE), 0]

    result = so.minimize(
        fun,
        np.ones(3) / 3,
        jac=True,
        method=gmm_jax.minimize,
        bounds=[(0, None)] * 3,
        constraints=so.LinearConstraint(np.ones((1, 3)), 1, 1),
        tol=tol,
        options={"maxfun": 300},
    )
    return result, max(violations)


@pytest.mark.parametrize("tol", [1e-3, None])
def test_a_slack_variable_through_scipy(tol):
    result, violation = through_scipy(tol)
    assert result.success and violation < 1e-13
    assert_allclose(result.x, ANSWER, atol=tol or 1e-8)


def test_a_slack_variable_on_its_bound(dtype, close):
    term = prox.linear_equality(np.ones(3), 1, lower=0)
    centre = CENTRE.astype(dtype)
    sol = gmm_jax.solve(lambda z: jnp.sum((z[:2] - centre) ** 2), np.ones(3) / 3, prox=term)
    assert sol.success and sol.num_evals < 30
    close(sol.x, ANSWER)


def test_float32_fits_with_large_residuals_meet_their_equations():
    @jax.jit
    def fit(A, b, E, e):
        term = prox.linear_equality(E, e, lower=0.0)
        return gmm_jax.solve(lambda x: jnp.sum((A @ x - b) ** 2) / 2, jnp.zeros(20), prox=term)

    with jax.enable_x64(False):
        for seed in range(15):
            rng = np.random.default_rng(seed)
            A, b = rng.normal(size=(40, 20)), 1000 * rng.normal(size=40)
            E = np.vstack([np.ones(20), rng.normal(size=(2, 20))])
            sol = fit(A, b, E, E.mean(1))
            assert sol.success
            assert_allclose(E @ np.asarray(sol.x), E.mean(1), atol=1e-5)
