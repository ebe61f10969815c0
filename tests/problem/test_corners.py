"""A function with corners gets a long memory by default, and one that may be smooth does not."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import gmm_jax

MATRIX = np.ones((3, 400))
LOSSES = {
    "absolute": (jnp.abs, True),
    "hinge": (lambda r: jax.nn.relu(1 - r), True),
    "pinball": (lambda r: jnp.where(r > 0, 0.3 * r, -0.7 * r), True),
    "largest": (jnp.max, True),
    "squared hinge": (lambda r: jnp.maximum(1 - r, 0) ** 2, False),
    "Huber": (optax.losses.huber_loss, False),
    "logistic": (jax.nn.softplus, False),
    "log-sum-exp": (jax.nn.logsumexp, False),
}


@pytest.mark.parametrize("name", LOSSES)
def test_the_default_pairs(name):
    loss, has_corners = LOSSES[name]

    def f(x):
        return jnp.sum(loss(MATRIX @ x)) + x @ x

    state = jax.eval_shape(lambda x: gmm_jax.init(f, x), np.zeros(400))
    assert (state.metric["pairs"]["weights"].size == 512) == has_corners
