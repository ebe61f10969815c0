"""Bootstrap a non-negative regression: 200 fits in one `vmap`."""

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_diabetes

import gmm_jax

data = load_diabetes()
features, targets = data.data, data.target - data.target.mean()


def fit(counts):
    def loss(x):
        return counts @ (features @ x - targets) ** 2

    return gmm_jax.solve(loss, jnp.zeros(10), prox=gmm_jax.prox.nonnegative())


rows = len(targets)
counts = np.random.default_rng(0).multinomial(rows, np.full(rows, 1 / rows), 200)
sol = jax.jit(jax.vmap(fit))(counts)
print(sol)
for name, low, high in zip(data.feature_names, *np.quantile(sol.x, [0.05, 0.95], axis=0)):
    print(f"{name:>4}: {low:4.0f} to {high:4.0f}")
