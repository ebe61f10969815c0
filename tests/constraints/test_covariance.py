"""The covariance of a fit under constraints, against the inverse Hessian in a null space."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from numpy.testing import assert_allclose

from gmm_jax import constraint, covariance, penalty, prox, solve
from tests.frontends.common import distance


def inverse_along(hessian, rows):
    basis = scipy.linalg.null_space(rows)
    return basis @ np.linalg.solve(basis.T @ hessian @ basis, basis.T)


def test_a_curved_constraint_adds_its_curvature_and_a_slack_one_nothing():
    """On the unit sphere x is the centre over its length, 13, and the Lagrangian's Hessian 13 I."""
    centre = np.array([3.0, 4.0, 12.0])
    ball = constraint(lambda x, _: x @ x, upper=1.0)
    slack = constraint(np.ones((1, 3)), upper=50.0)
    at = jax.jit(lambda x: covariance(distance, x, args=(centre,), constraints=[ball, slack]))
    assert_allclose(at(centre / 13), inverse_along(13 * np.eye(3), centre[None]), atol=1e-7)
    assert np.isnan(at(np.array([1.0, 0.0, 0.0]))).all()  # feasible, but not the solution


def test_entries_that_a_penalty_fuses_vary_together_and_a_fixed_one_not_at_all(dtype):
    def loss(x):
        return distance(x["level"], jnp.array([1.0, 1.2, 5.0])) + x["held"] ** 2, x["held"]

    options = {
        "penalties": penalty(prox.l1(0.5), lambda x: jnp.diff(x["level"])),
        "fixed": {"held": True, "level": False},
        "has_aux": True,
    }
    sol = solve(loss, {"held": 2.0, "level": jnp.zeros(3)}, **options)
    expected = scipy.linalg.block_diag(0, np.full((2, 2), 0.5), 1)
    assert_allclose(covariance(loss, sol.x, **options), expected, atol=1e-4)


def test_a_bound_beside_a_constraint_shrinks_no_error():
    options = {
        "args": (np.array([3.0, 1.0, -4.0]),),
        "prox": prox.nonnegative(),
        "constraints": constraint(np.ones((1, 3)), lower=3.0, upper=3.0),
    }
    x = solve(distance, np.ones(3), **options).x
    assert x[2] == 0
    expected = inverse_along(np.eye(3), np.ones((1, 3)))
    assert_allclose(covariance(distance, x, **options), expected, atol=1e-7)
