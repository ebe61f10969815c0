"""A flax model with BatchNorm. Its statistics are leaves too, and must not be optimised."""

import jax
import jax.numpy as jnp
import optax
from flax import nnx
from sklearn.datasets import load_iris

import gmm_jax

features, labels = load_iris(return_X_y=True)
rngs = nnx.Rngs(0)
model = nnx.Sequential(nnx.BatchNorm(4, momentum=0.0, rngs=rngs), nnx.Linear(4, 3, rngs=rngs))
model(features)  # sets the statistics
model.eval()
graph, state = nnx.split(model)


def loss(state):
    errors = optax.softmax_cross_entropy_with_integer_labels(
        nnx.merge(graph, state)(features), labels
    )
    weights = jax.tree.leaves(nnx.filter_state(state, nnx.Param))
    return errors.mean() + 1e-3 * sum(jnp.sum(leaf**2) for leaf in weights)


statistics = jax.tree.map_with_path(
    lambda path, _: "mean" in str(path) or "var" in str(path), state
)
sol = gmm_jax.solve(loss, state, fixed=statistics)
print(sol)

# In a training loop, give the optimiser the parameters alone.
params, rest = nnx.split_state(state, nnx.Param, ...)
opt = gmm_jax.gmm()


def loss_of_params(params):
    return loss(nnx.merge_state(params, rest))


@jax.jit
def update(params, opt_state):
    value, grad = jax.value_and_grad(loss_of_params)(params)
    updates, opt_state = opt.update(
        grad, opt_state, params, value=value, grad=grad, value_fn=loss_of_params
    )
    return optax.apply_updates(params, updates), opt_state


opt_state = opt.init(params)
for _ in range(100):
    params, opt_state = update(params, opt_state)
print(loss_of_params(params))
