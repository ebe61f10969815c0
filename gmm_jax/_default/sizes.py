"""A size for each entry of x0, which sets the first step and the first diagonal."""

import jax.numpy as jnp
from jax import Array

from gmm_jax._numerics import tree
from gmm_jax._numerics.tree import Vector
from gmm_jax._problem.layout import Layout

# Draws from one distribution have logarithms with a variance near 1.2. Above this one, the entries
# of a leaf are taken to have units of their own.
_ONE_SCALE = 2.25
# Fewer entries than this are taken to be chosen by hand.
_MANY = 10
# Even among such draws, an entry this many deviations from the rest is no accident.
_OUTLIER = 12.0
# Where all of x0 is zero, nothing gives a size.
_WITHOUT_CLUE = 2.0


def of_start(layout: Layout, x: Vector) -> Vector:
    """`|x|`, but entries that are zero, or look drawn at random, take their leaf's typical size."""
    known = tuple((block != 0).astype(layout.dtype) for block in x)
    logs = tuple(jnp.log(jnp.where(block != 0, jnp.abs(block), 1)) for block in x)
    count, total = tree.sum_all(known), tree.sum_all(logs)
    overall = jnp.where(count > 0, total / jnp.maximum(count, 1), jnp.log(_WITHOUT_CLUE))
    limit = 0.4 * jnp.log(jnp.finfo(layout.dtype).max)  # the diagonal holds their squares

    def size(known: Array, own: Array, count: Array, total: Array, squares: Array) -> Array:
        mean = jnp.where(count > 0, total / jnp.maximum(count, 1), overall)
        variance = jnp.maximum(squares / jnp.maximum(count, 1) - mean**2, 0) * (count > 0)
        alike = (variance <= _ONE_SCALE) & (count >= _MANY)
        shares = (known == 0) | (alike & (jnp.abs(own - mean) <= _OUTLIER * jnp.sqrt(variance)))
        typical = mean + jnp.where(alike, variance / 2, 0)
        return jnp.exp(jnp.clip(jnp.where(shares, typical, own), -limit, limit))

    sums = map(layout.leaf_sums, (known, logs, tree.multiply(logs, logs)))
    return tree.each(size, known, logs, *sums)
