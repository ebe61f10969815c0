"""The lasso path on the diabetes data. New weights compile nothing."""

import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_diabetes

import gmm_jax

data = load_diabetes()


def loss(model, features, targets):
    return jnp.mean((features @ model["weights"] + model["intercept"] - targets) ** 2) / 2


model = {"weights": np.zeros(10), "intercept": np.zeros(())}
path = {}
for weight in np.geomspace(2, 0.01, 8):
    prox = {"weights": gmm_jax.prox.l1(weight), "intercept": None}
    sol = gmm_jax.solve(loss, model, args=(data.data, data.target), prox=prox)
    model = path[weight] = sol.x
    chosen = [name for name, value in zip(data.feature_names, model["weights"]) if value != 0]
    print(f"weight {weight:5.3f}, {sol.num_evals:2d} calls: {' '.join(chosen)}")
