"""The first mistakes of a new user get a message that says what to do."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

import gmm_jax
from gmm_jax import prox, solve

START = np.ones(3)
MISTAKES = {
    "residuals": (lambda: solve(lambda x: x - 1, START), r"jnp.sum\(r\*\*2\)"),
    "residuals in NumPy": (lambda: gmm_jax.minimize(lambda x: x - 1, START), "residuals"),
    "a sum of terms": (lambda: prox.l1(1.0) + prox.box(0, 1), "cannot be added.*`lower=`"),
    "sum() of terms": (lambda: sum([prox.l1(1.0), prox.box(0, 1)]), "cannot be added"),
    "a list of terms": (
        lambda: solve(jnp.sum, START, prox=[prox.l1(1.0), prox.box(0, 1)]),
        "not their sum.*`lower=`",
    ),
    "SciPy's sparse A": (lambda: prox.linear_equality(scipy.sparse.eye(3), START), "todense"),
    "JAX's sparse A": (lambda: prox.linear_equality(BCOO.fromdense(np.eye(3)), START), "todense"),
    "no weight": (lambda: prox.l1(None), "prox=None"),
    "no radius": (lambda: prox.l2_ball(None), "`radius`"),
    "a learning rate": (lambda: gmm_jax.gmm(1e-3), "no learning rate"),
    "a schedule": (lambda: gmm_jax.gmm(lambda count: 1e-3), "no learning rate"),
}


@pytest.mark.parametrize("name", MISTAKES)
def test_a_mistake_says_what_to_do(name):
    mistake, words = MISTAKES[name]
    with pytest.raises((TypeError, ValueError), match=words):
        mistake()
