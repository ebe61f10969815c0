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


def _logs(v: Vector) -> Vector:
    return tuple(jnp.log(jnp.where(block != 0, jnp.abs(block), 1)) for block in v)


def of_start(layout: Layout, x: Vector) -> tuple[Vector, Array]:
    """`|x|`, but entries that are zero, or look drawn at random, take their leaf's typical size.

    Also says whether a leaf of many entries was taken to have units, which `revised` can check.
    """
    known, logs = tuple((block != 0).astype(layout.dtype) for block in x), _logs(x)
    count, total = tree.sum_all(known), tree.sum_all(logs)
    overall = jnp.where(count > 0, total / jnp.maximum(count, 1), jnp.log(_WITHOUT_CLUE))
    limit = 0.4 * jnp.log(jnp.finfo(layout.dtype).max)  # the diagonal holds their squares

    def size(known: Array, own: Array, count: Array, total: Array, squares: Array) -> Vector:
        mean = jnp.where(count > 0, total / jnp.maximum(count, 1), overall)
        variance = jnp.maximum(squares / jnp.maximum(count, 1) - mean**2, 0) * (count > 0)
        alike = (variance <= _ONE_SCALE) & (count >= _MANY)
        shares = (known == 0) | (alike & (jnp.abs(own - mean) <= _OUTLIER * jnp.sqrt(variance)))
        typical = mean + jnp.where(alike, variance / 2, 0)
        return jnp.exp(jnp.clip(jnp.where(shares, typical, own), -limit, limit)), shares | (
            count < _MANY
        )

    sums = map(layout.leaf_sums, (known, logs, tree.multiply(logs, logs)))
    found, certain = zip(*map(size, known, logs, *sums))
    return found, ~tree.all_true(certain)


def revised(layout: Layout, sizes: Vector, gradient: Vector) -> Vector:
    """Raise the entries that are small by chance, as in a warm start, or they would be frozen.

    Where small units make an entry small, they make its slope large. So a leaf has units of its own
    only if the logarithms of its slopes fall with those of its sizes, at half that rate or more.
    """
    known = tuple((block != 0).astype(layout.dtype) for block in gradient)
    logs = tree.multiply(known, _logs(sizes))
    mixed = tree.add(logs, tree.scale(2, _logs(gradient)))

    def size(own: Array, known: Array, count: Array, mass: Array, *sums: Array) -> Array:
        logs, mixed, products = sums
        by_chance = (count >= _MANY) & (known > 0) & (count * products > logs * mixed)
        return jnp.where(by_chance, jnp.maximum(own, mass / jnp.maximum(count, 1)), own)

    terms = (known, tree.multiply(known, sizes), logs, mixed, tree.multiply(logs, mixed))
    return tree.each(size, sizes, known, *map(layout.leaf_sums, terms))
