"""Fit a logistic regression to the unscaled breast cancer data, with default options."""

import jax
import jax.numpy as jnp
from sklearn.datasets import load_breast_cancer

import gmm_jax

features, labels = load_breast_cancer(return_X_y=True)


def loss(model, features, labels):
    scores = features @ model["weights"] + model["intercept"]
    fit = jnp.mean(jax.nn.softplus(scores) - labels * scores)
    accuracy = jnp.mean((scores > 0) == labels)
    return fit + 1e-3 / 2 * jnp.sum(model["weights"] ** 2), accuracy


start = {"weights": jnp.zeros(30), "intercept": 0.0}
sol = gmm_jax.solve(loss, start, args=(features, labels), has_aux=True)
print(sol)
print(f"training accuracy {sol.aux:.1%}")
