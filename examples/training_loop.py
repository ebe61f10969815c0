"""Train a digit classifier on mini-batches, then finish on all the data, both through optax."""

import jax
import jax.numpy as jnp
import optax
from sklearn.datasets import load_digits

import gmm_jax

pixels, labels = map(jnp.asarray, load_digits(return_X_y=True))


def loss(weights, rows=slice(None)):
    scores = pixels[rows] / 16 @ weights
    fit = optax.softmax_cross_entropy_with_integer_labels(scores, labels[rows])
    return jnp.mean(fit) + 1e-3 / 2 * jnp.sum(weights**2)


stochastic, exact = gmm_jax.stochastic_gmm(), gmm_jax.gmm()


@jax.jit
def batch_step(weights, state, key):
    value, grad = jax.value_and_grad(loss)(weights, jax.random.choice(key, len(labels), (64,)))
    updates, state = stochastic.update(grad, state, weights, value=value)
    return optax.apply_updates(weights, updates), state


@jax.jit
def full_step(weights, state):
    value, grad = optax.value_and_grad_from_state(loss)(weights, state=state)
    updates, state = exact.update(grad, state, weights, value=value, grad=grad, value_fn=loss)
    return optax.apply_updates(weights, updates), state


weights = jnp.zeros((64, 10))
state = stochastic.init(weights)
for key in jax.random.split(jax.random.key(0), 500):
    weights, state = batch_step(weights, state, key)
rough_loss = loss(weights)
print(f"after 500 mini-batches: {rough_loss:.5f}")

state = exact.init(weights)
for _ in range(60):
    weights, state = full_step(weights, state)
print(f"after 60 full steps:    {loss(weights):.5f}")
