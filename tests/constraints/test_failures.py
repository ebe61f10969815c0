"""The statuses of constrained problems that have no solution."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from gmm_jax import Status, constraint, penalty, prox, solve
from tests.frontends.common import BOTH_METHODS, distance

INFEASIBLE = {
    "limits": (
        {"constraints": [constraint(np.ones(2), lower=3), constraint(np.ones(2), upper=1)]},
        1,
    ),
    "square": ({"constraints": constraint(lambda x, _: x @ x, upper=-1)}, 1),
    "prox": ({"constraints": constraint(np.ones(2), lower=5), "prox": prox.box(0, 1)}, 3),
}


@BOTH_METHODS
@pytest.mark.parametrize("name", INFEASIBLE)
def test_an_infeasible_problem_ends_at_its_least_violation(dtype, name, method):
    options, least = INFEASIBLE[name]
    sol = solve(distance, np.array([0.5, 0.9]), args=(0.7,), method=method, **options)
    assert sol.status == Status.INFEASIBLE and not sol.success and sol.num_evals < 1000
    assert sol.violation == pytest.approx(least, rel=1e-2)


@BOTH_METHODS
def test_an_unbounded_problem(method):
    diagonal = constraint([1, -1], lower=0, upper=0)
    sol = solve(lambda x: -x[0], np.ones(2), constraints=diagonal, method=method)
    assert sol.status == Status.UNBOUNDED


@pytest.mark.parametrize("level", [0.0, 1.0])
def test_an_infimum_at_infinity_is_no_success(dtype, level):
    diagonal = constraint([1, -1], lower=0, upper=0)
    sol = solve(
        lambda x, level: level + jnp.exp(-x[0]), np.ones(2), args=(level,), constraints=diagonal
    )
    assert sol.status == Status.DIVERGED


def test_a_map_that_overflows_does_not_hang_the_nuclear_norm():
    def overflowing(x):
        return (x + jnp.eye(12)).at[0, 0].multiply(jnp.inf)

    low_rank = penalty(prox.nuclear_norm(1.0), overflowing)
    run = jax.jit(lambda x: solve(lambda x: jnp.sum(x**2), x, penalties=low_rank).status)
    assert run(np.random.default_rng(0).normal(size=(12, 12))) == Status.NONFINITE
