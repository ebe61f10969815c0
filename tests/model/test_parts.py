"""The metric against a dense BFGS update, the dual against a QP solver, and the parts' borders."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gmm_jax
from gmm_jax._core import bundle, quasi_newton, steps
from gmm_jax._core.quasi_newton import CompactPairs, ExplicitPairs
from gmm_jax._linalg.vector import Vector
from gmm_jax._methods.default import dual, trial
from gmm_jax._problem.setup import Setup
from gmm_jax._stored import conversion

pytestmark = pytest.mark.usefixtures("default_modes")


def bfgs(inverse, s, y):
    projection = np.eye(len(s)) - np.outer(s, y)
    return projection @ inverse @ projection.T + np.outer(s, s)


def random_pairs(rng, size, count):
    root = rng.normal(size=(2 * size, size))
    for s in rng.normal(size=(count, size)):
        y = root.T @ root @ s + rng.normal(size=size) / 10
        yield s / np.sqrt(s @ y), y / np.sqrt(s @ y)


def as_matrix(pairs, h):
    return jax.vmap(lambda g: pairs.apply(lambda v: Vector([h * v[0]]), Vector([g]))[0])(
        jnp.eye(len(h))
    )


@pytest.mark.parametrize("kind", [CompactPairs, ExplicitPairs])
def test_the_pairs_are_the_bfgs_update_of_the_newest(kind):
    rng = np.random.default_rng(0)
    h = rng.uniform(0.1, 2, 7)
    pairs = kind.empty(4, Vector([jnp.zeros(7)]))
    seen = []
    for s, y in random_pairs(rng, 7, 11):
        pairs = pairs.add(Vector([s]), Vector([y]), jnp.array(True))
        seen.append((s, y))
        expected = np.diag(h)
        for pair in seen[-4:]:
            expected = bfgs(expected, *pair)
        assert_allclose(as_matrix(pairs, h), expected, atol=1e-12)

    assert_allclose(as_matrix(pairs.rescale(3.0), 3 * h), 3 * expected, atol=1e-12)
    pairs = pairs.forget(jnp.array(True))
    assert_allclose(as_matrix(pairs, h), np.diag(h))
    pairs = pairs.add(Vector([0 * s]), Vector([0 * y]), jnp.array(False)).add(
        Vector([s]), Vector([y]), jnp.array(True)
    )
    assert_allclose(as_matrix(pairs, h), bfgs(np.diag(h), s, y), atol=1e-12)


@pytest.mark.parametrize("kind", [CompactPairs, ExplicitPairs])
def test_the_hessian_of_the_dual_is_that_of_dense_bfgs(kind):
    rng = np.random.default_rng(2)
    diagonal = rng.uniform(0.1, 2, 7)
    gradients = rng.normal(size=(5, 7))
    pairs = kind.empty(4, Vector([jnp.zeros(7)]))
    inverse = np.diag(0.5 * diagonal)
    for s, y in random_pairs(rng, 7, 3):
        pairs = pairs.add(Vector([s]), Vector([y]), jnp.array(True))
        inverse = bfgs(inverse, s, y)
    metric = quasi_newton.Metric(pairs, Vector([diagonal]), jnp.array(0.5), None, None, None, None)
    found = quasi_newton.gram(None, quasi_newton.rescale(metric, 3.0), Vector([gradients]))
    assert_allclose(found, 3 * gradients @ inverse @ gradients.T, atol=1e-12)


def test_the_diagonal_is_that_of_the_direct_bfgs_update():
    rng = np.random.default_rng(1)
    d = rng.uniform(0.1, 2, 7)
    ((s, y),) = random_pairs(rng, 7, 1)
    B = np.diag((y @ (d * y)) / d)
    updated = B - np.outer(B @ s, B @ s) / (s @ B @ s) + np.outer(y, y)
    (found,) = quasi_newton.next_diagonal(
        Vector([jnp.array(d)]), Vector([s]), Vector([y]), y @ (d * y), s @ (s / d)
    )
    assert_allclose(found, 1 / np.diag(updated))


@pytest.mark.parametrize("weight", [0, 0.3])
@pytest.mark.parametrize(("cuts", "size"), [(6, 20), (20, 5), (90, 60)])
def test_the_dual_comes_within_its_gap_of_a_qp_solver(cuts, size, weight):
    problem = Setup(jnp.zeros(size), gmm_jax.prox.l1(weight) if weight else None).problem()

    @jax.jit
    def step(gradients, errors, x, h):
        cuts = bundle.empty(len(errors), Vector([x]), with_norms=False)
        cuts = cuts._replace(gradients=Vector([gradients]), errors=errors)
        stepper = steps.diagonal(problem, Vector([x]), Vector([h]))

        def improve(_, weights):
            return dual.solve(stepper, cuts, Vector([x]), weights)[0].weights

        # With a prox, one call may run out of rounds. In a run, the next goes on from its weights.
        weights = jax.lax.fori_loop(0, 4 if weight else 0, improve, bundle.centre_vertex(cuts))
        return dual.solve(stepper, cuts, Vector([x]), weights)[0].step.point[0]

    for seed in range(5):
        rng = np.random.default_rng(seed)
        gradients = rng.normal(size=(cuts, size))
        errors = np.r_[0, rng.random(cuts - 2), np.inf]
        x = rng.normal(size=size)
        h = 10 ** rng.uniform(-2, 1, size)
        y = cp.Variable(size)
        model = cp.max(gradients[:-1] @ (y - x) - errors[:-1])
        model += weight * (cp.norm1(y) - np.abs(x).sum()) + cp.sum(cp.square(y - x) / h) / 2
        least = cp.Problem(cp.Minimize(model)).solve(solver="CLARABEL")
        y.value = np.asarray(step(gradients, errors, x, h))
        # The gap is 2% of the predicted decrease, which is at most twice the model's.
        assert least - 1e-7 <= model.value <= least * (1 - 0.041)


def test_merging_cuts_keeps_the_aggregate():
    rng = np.random.default_rng(2)
    full = bundle.empty(5, Vector([jnp.zeros(3)]), with_norms=False)._replace(
        gradients=Vector([jnp.array(rng.normal(size=(5, 3)))]),
        errors=jnp.array([0, 0.1, 0.4, 0.2, 0.3]),
        weights=jnp.array(rng.dirichlet(np.ones(5))),
    )
    merged = bundle.make_room(full)
    used = np.isfinite(merged.errors)
    assert used.sum() == 4 and used[0]
    assert_allclose(merged.weights @ merged.gradients[0], full.weights @ full.gradients[0])
    assert_allclose(merged.weights[used] @ merged.errors[used], full.weights @ full.errors)


def test_a_trial_needs_nothing_of_the_supervisor_or_the_check():
    def f(x):
        return jnp.sum(jnp.cosh(x - 1))

    problem = Setup(jnp.zeros(3)).problem()
    state = conversion.to_iterate(gmm_jax.init(f, jnp.zeros(3)))
    bare = dict.fromkeys(["task", "bundle", "progress", "check", "conjugates"])
    state = state._replace(x=Vector([state.x]), **bare)

    @jax.jit
    def one(state):
        proposal = trial.propose(problem, state)
        value, gradient = jax.value_and_grad(f)(proposal.point[0])
        return trial.observe(problem, state, proposal, value, Vector([gradient]))

    for _ in range(15):
        state = one(state)
    assert_allclose(state.x[0], 1, atol=1e-8)


def test_one_cut_or_a_smooth_f_compiles_no_dual():
    def lowered(method):
        run = jax.jit(lambda x: gmm_jax.solve(lambda x: jnp.sum(jnp.cosh(x)), x, method=method).x)
        return run.lower(np.ones(5)).as_text()

    factorisation = "getrf"
    assert factorisation in lowered(gmm_jax.Method())
    assert factorisation not in lowered(None)
    assert factorisation not in lowered(gmm_jax.Method(cuts=1))
