"""Steps on a face and in the roots of a positive x, against other solvers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import gmm_jax
from benchmarks.problems import positive, standard
from gmm_jax import geometry, prox

cp = pytest.importorskip("cvxpy")
pytestmark = pytest.mark.usefixtures("default_modes")

FEATURES, TARGETS = standard.correlated(60, 120, 2)
TARGETS = TARGETS + FEATURES[:, :4].sum(1)


def groups(x):
    return cp.sum(cp.norm(cp.reshape(x, (40, 3), "C"), axis=1))


# Each term, with its penalty and its constraints in CVXPY.
TERMS = {
    "elastic net": (
        prox.elastic_net(0.05, 0.3),
        lambda x: (0.05 * cp.norm1(x) + 0.15 * cp.sum_squares(x), []),
    ),
    "groups": (prox.group_l1(0.1), lambda x: (0.1 * groups(x), [])),
    "sparse groups": (
        prox.group_l1(0.1, l1=0.03),
        lambda x: (0.1 * groups(x) + 0.03 * cp.norm1(x), []),
    ),
    "simplex": (prox.simplex(5.0), lambda x: (0, [x >= 0, cp.sum(x) == 5])),
}


@pytest.mark.parametrize("name", TERMS)
def test_a_cheap_fit_has_the_answer_and_the_zeros_of_a_conic_solver(dtype, name):
    term, conic = TERMS[name]
    x = cp.Variable(120)
    penalty, constraints = conic(x)
    program = cp.Problem(
        cp.Minimize(cp.sum_squares(FEATURES @ x - TARGETS) / 120 + penalty), constraints
    )
    program.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    sol = gmm_jax.solve(
        lambda x, *data: standard.squared_loss(x.ravel(), *data),
        np.zeros((40, 3), dtype),
        args=(FEATURES.astype(dtype), TARGETS.astype(dtype)),
        prox=term,
    )
    assert sol.success and sol.num_evals < 400
    assert sol.value == pytest.approx(program.value, rel=1e-5 if dtype == np.float32 else 1e-8)
    assert np.array_equal(np.ravel(sol.x) == 0, np.abs(x.value) < 1e-6)


def swing_up(torques):
    def step(state, torque):
        angle, speed = state
        speed += 0.05 * (-9.81 * jnp.sin(angle) - 0.1 * speed + torque)
        return (angle + 0.05 * speed, speed), None

    (angle, speed), _ = jax.lax.scan(step, (0.0, 0.0), torques)
    return 0.025 * torques @ torques + 100 * ((angle - np.pi) ** 2 + speed**2)


@pytest.mark.parametrize(("limit", "frequency"), [(3, 2.8), (2.5, 3)])
def test_a_pendulum_swings_up_within_twice_the_calls_of_lbfgsb(limit, frequency):
    start = np.sin(0.05 * frequency * np.arange(100))
    both = jax.jit(jax.value_and_grad(swing_up))
    peer = scipy.optimize.minimize(
        lambda torques: tuple(map(np.array, both(torques))),
        start,
        jac=True,
        bounds=scipy.optimize.Bounds(-limit, limit),
        options={"ftol": 1e-12, "gtol": 1e-6},
    )
    sol = gmm_jax.solve(swing_up, start, prox=prox.box(-limit, limit), max_evals=2 * peer.nfev)
    assert sol.value <= peer.fun * (1 + 1e-5)


def test_mixture_weights_meet_the_conditions_of_kiefer_and_wolfowitz():
    problem = positive.LONG_RUNS["mixing distribution, cancer"]()
    sol = gmm_jax.solve(
        problem.f, problem.x0, args=problem.args, prox=problem.prox, geometry=problem.geometry
    )
    assert sol.success and sol.num_evals < 2500 and sol.x.min() > 0
    assert np.max(-sol.grad) <= 1 + 1e-7


@pytest.mark.parametrize("space", [geometry.entropy(), geometry.burg()], ids=["entropy", "burg"])
def test_an_entry_near_zero_that_should_grow_is_no_minimiser(dtype, space):
    """Its gradient in the roots is as good as zero."""
    centre = np.array([1, 2, -1, 3], dtype)
    sol = gmm_jax.solve(
        lambda x: jnp.sum((x - centre) ** 2), np.array([1e-14, 1, 1, 1], dtype), geometry=space
    )
    assert sol.success
    np.testing.assert_allclose(sol.x, np.maximum(centre, 0), atol=1e-4)
