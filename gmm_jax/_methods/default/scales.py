"""A scale for each variable, from x0 and the first gradient. It sets the first metric."""

import jax.numpy as jnp
from jax import Array

from gmm_jax._core.quasi_newton import Metric
from gmm_jax._linalg import tree
from gmm_jax._linalg.vector import Vector
from gmm_jax._methods.default.constants import SCALES
from gmm_jax._problem.layout import Layout


def _logs(v: Vector) -> Vector:
    return Vector(jnp.log(jnp.where(block != 0, jnp.abs(block), 1)) for block in v)


def _covariance(sums: dict[str, Array]) -> Array:
    """Of `a = log |x|` and `b = log |x| + 2 log |g|`, over the entries where both are known."""
    count = sums["sloped"]
    return sums["ab"] / count - (sums["a"] / count) * (sums["b"] / count)


def of_start(layout: Layout, x: Vector, gradient: Vector) -> Vector:
    """`|x|`, but an entry that is zero, or small by chance, takes the typical size of its leaf.

    Entries that look drawn from one distribution share a scale. If they spread wider, the gradient
    tells why: where small units make an entry small, they make its slope large. So a leaf has units
    of its own only if `log |g|` falls with `log |x|`, at half that rate or more.
    """
    logs = _logs(x)
    nonzero = Vector((block != 0).astype(layout.dtype) for block in x)
    sloped = tree.each(lambda known, g: jnp.where(g != 0, known, 0), nonzero, gradient)
    mixed = sloped * (logs + 2 * _logs(gradient))
    by_leaf = layout.leaf_sums(
        count=nonzero,
        sizes=abs(x),
        logs=logs,
        squares=logs * logs,
        sloped=sloped,
        a=sloped * logs,
        b=mixed,
        ab=logs * mixed,
    )
    if len(layout.variables) == 1:
        overall = by_leaf[0]
    else:
        overall = tree.measure({"count": (nonzero, nonzero), "logs": (nonzero, logs)})
    fallback = jnp.where(
        overall["count"] > 0, overall["logs"] / overall["count"], jnp.log(SCALES.without_clue)
    )
    limit = 0.4 * jnp.log(jnp.finfo(layout.dtype).max)  # the diagonal holds their squares

    def scale(x: Array, own: Array, sums: dict[str, Array]) -> Array:
        count = sums["count"]
        mean = jnp.where(count > 0, sums["logs"] / count, fallback)
        variance = jnp.where(count > 0, jnp.maximum(sums["squares"] / count - mean**2, 0), 0)
        alike = (variance <= SCALES.one_scale) & (count >= SCALES.many)
        shares = (x == 0) | (alike & ((own - mean) ** 2 <= SCALES.many**2 * variance))
        size = jnp.where(shares, mean + jnp.where(alike, variance / 2, 0), own)

        by_chance = ~alike & (_covariance(sums) > 0) & (sums["sloped"] >= SCALES.many)
        size = jnp.where(by_chance, jnp.maximum(size, jnp.log(sums["sizes"] / count)), size)
        return jnp.exp(jnp.clip(size, -limit, limit))

    return tree.each(scale, x, logs, by_leaf)


def within_reach(way: Vector, x: Vector, gradient: Vector, height: Array, metric: Metric) -> Vector:
    """`way`, with no entry far longer than would change F by itself, or by as much as x does.

    That is judged by the curvature, and by the slope for the sake of a nonsmooth f.
    """
    assert metric.diagonal is not None
    h = metric.scaling * metric.diagonal
    slopes = abs(gradient)
    sums = tree.measure({"second": (x, x / h), "first": (slopes, abs(x))})

    def shortened(way: Array, h: Array, slope: Array, scale: Array) -> Array:
        by_curvature = jnp.sqrt(height + sums["second"]) * jnp.sqrt(h)
        by_slope = (height + sums["first"]) / slope
        reach = jnp.maximum(
            SCALES.reach * jnp.fmin(by_curvature, by_slope), SCALES.least_reach * scale
        )
        return jnp.where(jnp.abs(way) > reach, jnp.sign(way) * reach.astype(way.dtype), way)

    return tree.each(shortened, way, h, slopes, metric.scales)
