"""Products with the Hessian of f, by whichever mode of differentiation f has."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from gmm_jax._jax import program
from gmm_jax._linalg import tree
from gmm_jax._linalg.systems import LinearMap
from gmm_jax._linalg.vector import Vector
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


def _self_transposed(symmetric: Callable[[Any], Any], direction: Any, depends_on: Any) -> Any:
    """`symmetric(direction)`, where reverse mode applies the same map and does not transpose it.

    Only a linear solve offers that, so this poses as one. It hides how the map `depends_on`
    anything, so that derivative is made NaN.
    """
    unknown = jnp.nan * tree.total(jnp.sum(leaf) for leaf in jax.tree.leaves(depends_on))

    def stand_in(u: Any) -> Any:
        return jax.tree.map(lambda leaf: unknown.astype(leaf.dtype) * leaf, u)

    # JAX needs every leaf to depend on the tangents, even one that is known to be zero.
    zero = 0 * tree.total(jnp.sum(leaf) for leaf in jax.tree.leaves(direction))
    direction = jax.tree.map(lambda leaf: leaf + zero.astype(leaf.dtype), direction)
    return lax.custom_linear_solve(stand_in, direction, lambda _, u: symmetric(u), symmetric=True)


def joint_product(value: Callable[[Any], Array], at: Any, direction: Any) -> Any:
    """The Hessian of `value` times `direction`, for a real function with reverse rules."""
    return _self_transposed(_evaluable(jax.grad(value), at, True), direction, at)


def waves(like: Vector, seed: Array | int) -> Vector:
    """Signs that look random, in the shapes and with the sharding of a real vector."""

    def signs(block: Array, salt: int) -> Array:
        key = jax.random.fold_in(jax.random.key(salt), seed)
        return jax.random.rademacher(key, block.shape, block.dtype)

    return tree.zeros_like(like) + tree.each(signs, like, range(len(like)))


def _mean_over_directions(
    sample: Callable[[Vector], Vector], sizes: Vector, zeros: Vector
) -> Vector:
    """The sum of a quadratic `sample` over all axes, each as long as its size, or an estimate."""
    count = sum(block.size for block in sizes)
    starts = [sum(block.size for block in sizes.blocks[:i]) for i in range(len(sizes))]

    def add_sample(k: Array, total: Vector) -> Vector:
        if count <= _SAMPLES:
            ones = (
                jnp.arange(b.size).reshape(b.shape) + start == k for b, start in zip(sizes, starts)
            )
            direction = tree.each(lambda one, size: jnp.where(one, size, 0), ones, sizes)
        else:
            direction = waves(sizes, k) * sizes
        return total + sample(direction)

    total = lax.fori_loop(0, min(count, _SAMPLES), add_sample, zeros)
    return (1 if count <= _SAMPLES else 1 / _SAMPLES) * total


def diagonal(product: LinearMap, x: Vector, sizes: Vector) -> Vector:
    """The size of each entry of the diagonal, or an estimate that is good enough for scaling."""

    def sample(direction: Vector) -> Vector:
        image = product(tree.zeros_like(x) + direction)
        return (direction / sizes) * (image.real / sizes)

    return abs(_mean_over_directions(sample, sizes, tree.zeros_like(sizes)))


def row_norms(product: LinearMap, x: Vector, sizes: Vector, like: Vector) -> Vector:
    """Likewise, the norm of each row of a matrix times `diag(sizes)`. Its results are `like`."""

    def sample(direction: Vector) -> Vector:
        image = product(tree.zeros_like(x) + direction)
        return abs(image) ** 2

    zeros = tree.zeros_like(like).real
    return tree.each(jnp.sqrt, _mean_over_directions(sample, sizes, zeros))


def saddle_steps(product: LinearMap, joint: Vector, sizes: Vector, floors: Vector) -> Vector:
    """Step sizes that balance the Hessian `[[W, A^T], [A, 0]]`, whose first blocks have `floors`.

    Those take the inverse of the diagonal of W, and the others that of `A h A^T`.
    """
    k = len(floors)
    x, m = joint.split(k)
    sizes_of_x, sizes_of_m = sizes.split(k)

    def images(u: Vector) -> tuple[Vector, Vector]:
        """`W u` and `A u`."""
        return product(u.joined(tree.zeros_like(m))).split(k)

    h = 1 / (diagonal(lambda u: images(u)[0], x, sizes_of_x) + floors)
    norms = row_norms(lambda u: images(u)[1], x, tree.each(jnp.sqrt, h), m)
    force = tree.max_abs(floors * sizes_of_x**2)

    def step(norm: Array, size: Array) -> Array:
        return jnp.where(norm > 0, norm**-2, size**2 / force)

    return h.joined(tree.each(step, norms, sizes_of_m))
