"""Restore a blurred photograph from photon counts, with pixels that stay positive."""

import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_sample_image

import gmm_jax

SIDE, PHOTONS = 64, 3000
image = load_sample_image("china.jpg")[100:356, 100:356].mean(2) / 255
image = image.reshape(SIDE, 4, SIDE, 4).mean((1, 3))
spread = np.exp(-(np.subtract.outer(np.arange(SIDE), np.arange(SIDE)) ** 2) / (2 * 1.5**2))
spread /= spread.sum(1, keepdims=True)
seen = np.random.default_rng(0).poisson(PHOTONS * spread @ image @ spread.T) / PHOTONS


def loss(x):
    expected = spread @ x @ spread.T
    poisson = jnp.sum(expected - seen - seen * jnp.log(expected / seen))
    edges = sum(jnp.sum(jnp.sqrt(jnp.diff(x, axis=axis) ** 2 + 1e-3)) for axis in (0, 1))
    return poisson + 1e-3 * edges


sol = gmm_jax.solve(loss, seen, geometry=gmm_jax.geometry.burg(), tol=1e-3)
errors = [np.sqrt(np.mean((picture - image) ** 2)) for picture in (seen, sol.x)]
print(sol)
print(f"root-mean-square error: {errors[0]:.4f} blurred, {errors[1]:.4f} restored")
