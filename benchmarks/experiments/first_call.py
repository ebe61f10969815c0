"""One first call in a new process. Run as a module with a solver's name, it prints the seconds."""

import sys
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

import gmm_jax


def loss(x: Array, features: Array, signs: Array) -> Array:
    return jnp.mean(jax.nn.softplus(-signs * (features @ x))) + 1e-3 / 2 * x @ x


@jax.jit
def lbfgs(x: Array, *data: Array) -> Array:
    """The loop of optax's own manual."""
    optimiser = optax.lbfgs()

    def f(x: Array) -> Array:
        return loss(x, *data)

    def step(carry: Any) -> Any:
        x, state = carry
        value, grad = optax.value_and_grad_from_state(f)(x, state=state)
        updates, state = optimiser.update(grad, state, x, value=value, grad=grad, value_fn=f)
        return optax.apply_updates(x, updates), state

    def unfinished(carry: Any) -> Array:
        count, grad = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
        return (count == 0) | ((count < 1000) & (optax.tree.norm(grad) > 1e-8))

    return lax.while_loop(unfinished, step, (x, optimiser.init(x)))[0]


def _in_a_ball(x: Array, *data: Array) -> Array:
    ball = gmm_jax.constraint(lambda x, *_: x @ x, upper=1.0)
    return gmm_jax.solve(loss, x, args=data, constraints=ball).x


SOLVERS = {
    "optax.lbfgs loop": lbfgs,
    "solve": lambda x, *data: gmm_jax.solve(loss, x, args=data).x,
    "solve with l1": lambda x, *data: (
        gmm_jax.solve(loss, x, args=data, prox=gmm_jax.prox.l1(0.01)).x
    ),
    "solve in a box": lambda x, *data: (
        gmm_jax.solve(loss, x, args=data, prox=gmm_jax.prox.box(0, 1)).x
    ),
    "jit(solve)": jax.jit(lambda x, *data: gmm_jax.solve(loss, x, args=data).x),
    "solve in a ball, as a constraint": _in_a_ball,
    "the same under jit": jax.jit(_in_a_ball),
}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    features = rng.normal(size=(200, 50))
    signs = np.sign(features.sum(1) + 3 * rng.logistic(size=200))
    inputs = jax.device_put((np.zeros(50), features, signs))
    jax.jit(jnp.sin)(inputs[0]).block_until_ready()  # starts the compiler, for every solver alike
    began = time.perf_counter()
    SOLVERS[sys.argv[1]](*inputs).block_until_ready()
    print(time.perf_counter() - began)
