"""Textbook trajectory problems, started from zero. Three of the four runs diverge.

The least values are IPOPT's, from the same start.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmm_jax


def trapezoid(states, rates, duration):
    dt = duration / states.shape[1]
    return (jnp.diff(states) - dt / 2 * (rates[:, 1:] + rates[:, :-1])).ravel()


def swing_up(z):
    angle, speed, torque = z
    moves = trapezoid(z[:2], jnp.stack([speed, torque - 9.8 * jnp.sin(angle)]), 4)
    return jnp.hstack([moves, z[:2, 0], angle[-1] - np.pi, speed[-1]])


def park(z):
    _, _, heading, speed, turn = z
    moves = trapezoid(
        z[:3], jnp.stack([speed * jnp.cos(heading), speed * jnp.sin(heading), turn]), 5
    )
    return jnp.hstack([moves, z[:3, 0], z[:3, -1] - np.array([3, 2, 0])])


@pytest.mark.parametrize("bits", [32, 64])
@pytest.mark.parametrize(
    "rows, states, controls, knots, limit, least",
    [(swing_up, 2, 1, 30, 6, 6.7981124), (park, 3, 2, 25, 1, 0.7494363)],
)
def test_least_effort_from_a_zero_start(rows, states, controls, knots, limit, least, bits):
    with jax.enable_x64(bits == 64):
        upper = jnp.array([np.inf] * states + [limit] * controls)[:, None] * jnp.ones(knots)
        sol = gmm_jax.solve(
            lambda z: jnp.sum(z[states:] ** 2) / knots,
            jnp.zeros_like(upper),
            prox=gmm_jax.prox.box(-upper, upper),
            constraints=gmm_jax.constraint(rows, lower=0, upper=0),
        )
        assert sol.success
        assert abs(rows(sol.x)).max() < 1e-4
        assert sol.value < 1.001 * least
