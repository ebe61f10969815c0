"""A D-optimal design: which of 178 wines to measure, to learn a linear model best."""

import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_wine

import gmm_jax

wines = load_wine().data
wines = (wines - wines.mean(0)) / wines.std(0)


def loss(shares):
    return -jnp.linalg.slogdet((wines.T * shares) @ wines)[1]


sol = gmm_jax.solve(
    loss, jnp.ones(len(wines)), prox=gmm_jax.prox.simplex(), geometry=gmm_jax.geometry.burg()
)
variances = np.sum(wines * np.linalg.solve((wines.T * sol.x) @ wines, wines.T).T, axis=1)
print(sol)
print(f"{np.sum(sol.x > 1e-4)} wines are used")
print(f"largest variance {variances.max():.3f}; at the optimum it is the dimension, 13")
