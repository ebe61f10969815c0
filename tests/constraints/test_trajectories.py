"""Optimal control from a start of zeros: the answer, what a failure returns, and warm starts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gmm_jax
from benchmarks.problems.trajectories import TASKS

pytestmark = pytest.mark.usefixtures("default_modes")

SWING_UP = TASKS["a pendulum's swing-up"].problem(90)


@pytest.mark.parametrize(
    ("name", "size", "least"),
    [
        ("a pendulum's swing-up", 90, 6.7981124),
        ("parking a car", 125, 0.7494363),
        ("an oscillator", 90, 0.3505837),
    ],
)
def test_least_effort(dtype, name, size, least):
    """The least values are IPOPT's."""
    problem = TASKS[name].problem(size)
    sol = problem.solve()
    assert sol.success and sol.num_evals < 80
    assert problem.violation(sol.x) < 100 * np.finfo(dtype).eps
    assert_allclose(sol.value, least, rtol=1e-5)


@pytest.mark.parametrize("name", ["a pendulum's swing-up", "an oscillator"])
def test_without_the_jacobian_no_run_leaves_for_infinity(name):
    problem = TASKS[name].problem(90)
    sol = problem.solve(method=gmm_jax.Method(), max_evals=2000)
    assert np.abs(sol.state.x).max() < 1e3
    assert sol.violation <= problem.violation(problem.x0)


def test_a_failure_returns_the_least_violation_with_its_aux():
    problem = TASKS["a cart and pole"].problem(90)
    reverted = 0
    for budget in range(3, 16):
        seen = [problem.x0]
        sol = gmm_jax.solve(
            lambda x: (problem.f(x), 2 * x),
            problem.x0,
            has_aux=True,
            prox=gmm_jax.prox.box(*problem.bounds),
            constraints=gmm_jax.constraint(problem.rows, lower=0, upper=0),
            max_evals=budget,
            callback=lambda state, seen=seen: seen.append(state.x),
        )
        assert sol.status == gmm_jax.Status.MAX_EVALS
        assert_allclose(sol.x, min(seen, key=problem.violation))
        assert_allclose([sol.value, sol.violation], [problem.f(sol.x), problem.violation(sol.x)])
        assert_allclose(sol.aux, 2 * sol.x)
        assert_allclose(sol.state.x, seen[-1])
        reverted += not np.array_equal(sol.x, seen[-1])
    assert reverted


def test_warm_starts_in_a_scan_take_a_few_calls(dtype):
    def plan(shift, state):
        moved = gmm_jax.constraint(lambda x: SWING_UP.rows(x).at[-2].add(shift), lower=0, upper=0)
        bounds = gmm_jax.prox.box(*SWING_UP.bounds)
        return gmm_jax.solve(SWING_UP.f, SWING_UP.x0, prox=bounds, constraints=moved, state=state)

    def step(state, shift):
        sol = plan(shift, state)
        return sol.state, (sol.success, sol.num_evals, sol.x[29])

    shifts = jnp.linspace(0.01, 0.1, 10)
    success, calls, angles = jax.lax.scan(step, plan(0.0, None).state, shifts)[1]
    assert success.all() and np.median(calls) <= 15
    assert_allclose(angles, np.pi - shifts, atol=1e-5)
