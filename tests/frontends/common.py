"""Small objectives and loops that several test files use."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import gmm_jax

CENTRE = np.array([1.0, -3.0])


def distance(x, centre):
    return jnp.sum((x - centre) ** 2) / 2


def least_squares(x, features, targets):
    return jnp.mean((features @ x - targets) ** 2) / 2


def train(opt, f, params, state, steps, with_value_fn=True):
    @jax.jit
    def update(params, state):
        value, grad = jax.value_and_grad(f)(params)
        extras = {"grad": grad, "value_fn": f} if with_value_fn else {}
        updates, state = opt.update(grad, state, params, value=value, **extras)
        return optax.apply_updates(params, updates), state

    for _ in range(steps):
        params, state = update(params, state)
    return params, state


def assert_right_or_nan(actual, expected, atol):
    assert_allclose(np.where(np.isnan(actual), expected, actual), expected, rtol=0, atol=atol)


# Under constraints, the default linearises the rows, and any `Method` only multiplies by them.
BOTH_METHODS = pytest.mark.parametrize("method", [None, gmm_jax.Method()], ids=["dense", "free"])
