"""Tune a lasso weight by the gradient of a validation loss, taken through the solver."""

import jax
import jax.numpy as jnp
import optax
from sklearn.datasets import load_diabetes

import gmm_jax

features, targets = load_diabetes(return_X_y=True)
features, targets = features / features.std(0), (targets - targets.mean()) / targets.std()
training, validation = (features[:60], targets[:60]), (features[60:], targets[60:])


def loss(x, features, targets):
    return jnp.mean((features @ x - targets) ** 2) / 2


@jax.jit
@jax.value_and_grad
def validation_loss(log_weight):
    prox = gmm_jax.prox.l1(jnp.exp(log_weight))
    return loss(gmm_jax.solve(loss, jnp.zeros(10), args=training, prox=prox).x, *validation)


log_weight, optimiser = jnp.log(jnp.array(0.3, float)), optax.adam(0.2)
state, losses = optimiser.init(log_weight), []
for step in range(41):
    value, grad = validation_loss(log_weight)
    losses.append(value)
    if step % 10 == 0:
        print(f"weight {jnp.exp(log_weight):.4f}: validation loss {value:.4f}")
    update, state = optimiser.update(grad, state)
    log_weight += update
