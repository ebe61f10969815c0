"""Products with the Hessian of f, by whichever mode of differentiation f has."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from gmm_jax._numerics import program, tree
from gmm_jax._numerics.linalg import LinearMap
from gmm_jax._numerics.tree import Vector
from gmm_jax._problem.oracle import Objective

# What JAX and its libraries raise for a derivative that a function lacks.
NOT_DIFFERENTIABLE = (TypeError, ValueError, NotImplementedError, RuntimeError)
# Up to this many entries the diagonal is exact. Beyond, it is a mean over as many random signs.
_SAMPLES = 64


def _evaluable(
    gradient: Callable[[Any], Any], at: Any, has_reverse_rules: bool
) -> Callable[[Any], Any]:
    """The derivative of a gradient: forward if that exists, else reverse, by its symmetry."""

    def forward(u: Any) -> Any:
        return jax.jvp(gradient, (at,), (u,))[1]

    def conjugate(u: Any) -> Any:
        return jax.tree.map(jnp.conj, u)

    if not has_reverse_rules:
        return jax.linearize(gradient, at)[1]
    if not program.trace(forward, (at,)).code.lacks_forward_rule:
        return forward
    pull = jax.vjp(gradient, at)[1]
    return lambda u: conjugate(pull(conjugate(u))[0])


def products(objective: Objective, x: Vector) -> LinearMap:
    """The map is for evaluating only: it may have no transpose."""
    return _evaluable(lambda x: objective(x)[1], x, objective.program.code.has_reverse_rules)


def joint_product(value: Callable[[Any], Array], at: Any, direction: Any) -> Any:
    """The Hessian of `value` times `direction`, for a real function with reverse rules.

    Reverse mode gets the same product again, since JAX may be unable to transpose it. That hides
    how it depends on `at`, so its own derivative is made NaN.
    """
    product = _evaluable(jax.grad(value), at, True)
    unknown = jnp.nan * tree.total(jnp.sum(leaf) for leaf in jax.tree.leaves(at))

    def stand_in(u: Any) -> Any:
        return jax.tree.map(lambda leaf: unknown.astype(leaf.dtype) * leaf, u)

    # JAX needs every leaf to depend on the tangents, even one that is known to be zero.
    zero = 0 * tree.total(jnp.sum(leaf) for leaf in jax.tree.leaves(direction))
    direction = jax.tree.map(lambda leaf: leaf + zero.astype(leaf.dtype), direction)
    return lax.custom_linear_solve(stand_in, direction, lambda _, u: product(u), symmetric=True)


def waves(like: Vector, seed: Array | int) -> Vector:
    """Signs that look random, in the shapes and with the sharding of a real vector."""

    def signs(block: Array, salt: int) -> Array:
        key = jax.random.fold_in(jax.random.key(salt), seed)
        return jax.random.rademacher(key, block.shape, block.dtype)

    return tree.add(tree.zeros_like(like), tree.each(signs, like, range(len(like))))


def diagonal(product: LinearMap, x: Vector, sizes: Vector) -> Vector:
    """The size of each entry of the diagonal, or an estimate that is good enough for scaling."""
    count = sum(block.size for block in sizes)
    starts = [sum(block.size for block in sizes[:i]) for i in range(len(sizes))]

    def add_sample(k: Array, total: Vector) -> Vector:
        if count <= _SAMPLES:
            ones = (
                jnp.arange(b.size).reshape(b.shape) + start == k for b, start in zip(sizes, starts)
            )
            direction = tree.each(lambda one, size: jnp.where(one, size, 0), ones, sizes)
        else:
            direction = tree.multiply(waves(sizes, k), sizes)
        image = product(tree.add(tree.zeros_like(x), direction))
        return tree.each(
            lambda t, d, i, s: t + (d / s) * (i.real / s), total, direction, image, sizes
        )

    total = lax.fori_loop(0, min(count, _SAMPLES), add_sample, tree.zeros_like(sizes))
    return tree.scale(1 if count <= _SAMPLES else 1 / _SAMPLES, tree.absolute(total))
