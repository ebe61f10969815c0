"""The learned operator B of Section 4: limited-memory BFGS on top of a learned diagonal.

Its inverse is `H = (I - T^T Y) h (I - Y^T T) + T^T diag(w) T`, where h is the diagonal. A row of Y
is a change y of the gradient, scaled to `<s, y> = 1` with its step s. The same row of T is s, after
every later update has projected it. So no small matrix is kept, dropping the oldest pair is
dropping its row, and scaling h and w scales all of H. The diagonal follows Gilbert and Lemarechal.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gmm_jax._numerics import tree
from gmm_jax._numerics.tree import Rows, Vector
from gmm_jax._problem.problem import Problem

# One pair may lower an entry of the diagonal of B to this fraction; rounding could go below zero.
_DIAGONAL_FLOOR = 1e-3


class Pairs(NamedTuple):
    """A ring buffer. The rows of an empty slot are zero."""

    steps: Rows  # T
    changes: Rows  # Y
    weights: Array  # w
    following: Array  # the slot to write next


class Metric(NamedTuple):
    pairs: Pairs | None
    diagonal: Vector | None  # D; None where the geometry alone gives the shape of h
    level: Array  # h is level times D. Zero until the first gradient is known.
    boost: Array  # how far the level exceeds the one that fits the newest pair
    sizes: Vector  # of the entries of x
    in_doubt: Array  # whether the first gradient has yet to confirm them
    reach: Array  # the longest step allowed, in those sizes
    concavity: Array  # the most that a cut has lain above f, over its squared distance


def no_pairs(count: int, like: Vector) -> Pairs:
    rows = tree.empty_rows(count, like)
    return Pairs(rows, rows, jnp.ones(count, like[0].real.dtype), jnp.int32(0))


def forget(metric: Metric, enabled: Array) -> Metric:
    """Drop the pairs and keep the diagonal."""
    if metric.pairs is None:
        return metric
    steps, changes = (tuple(jnp.where(enabled, 0, b) for b in rows) for rows in metric.pairs[:2])
    weights = jnp.where(enabled, 1, metric.pairs.weights)
    return metric._replace(pairs=Pairs(steps, changes, weights, metric.pairs.following))


def rescale(metric: Metric, factor: Array) -> Metric:
    """Multiply H by `factor`."""
    pairs = metric.pairs and metric.pairs._replace(weights=in_range(factor * metric.pairs.weights))
    return metric._replace(pairs=pairs, level=in_range(factor * metric.level))


def in_range(positive: Array) -> Array:
    limits = jnp.finfo(positive.dtype)
    return jnp.clip(positive, 16 * limits.tiny, limits.max / 16)


def apply_shape(problem: Problem, metric: Metric, g: Vector) -> Vector:
    """`D g`."""
    if metric.diagonal is None:
        return problem.geometry.inverse(g)
    return tree.multiply(metric.diagonal, g)


def apply_inverse(problem: Problem, metric: Metric, g: Vector) -> Vector:
    """`H g`, in two passes over each buffer."""
    if metric.pairs is None:
        return tree.scale(metric.level, apply_shape(problem, metric, g))
    steps, changes, weights, _ = metric.pairs
    first = tree.project(steps, g)
    rest = tree.subtract(g, tree.combine(first, changes))
    rest = tree.scale(metric.level, apply_shape(problem, metric, rest))
    return tree.add(rest, tree.combine(weights * first - tree.project(changes, rest), steps))


def next_diagonal(
    diagonal: Vector, s: Vector, y: Vector, stiffness: Array, energy: Array
) -> Vector:
    """Scale D to fit the pair, then take the diagonal of the BFGS update of its inverse.

    `stiffness` is `<y, D y>` and `energy` is `<s, s / D>`.
    """

    def entry(d: Array, s: Array, y: Array) -> Array:
        share, d = jnp.abs(s / d * s) / energy, d / stiffness
        return in_range(d / jnp.maximum(1 + d * jnp.abs(y) * jnp.abs(y) - share, _DIAGONAL_FLOOR))

    return tree.each(entry, diagonal, s, y)


def store(pairs: Pairs, s: Vector, y: Vector, enabled: Array) -> Pairs:
    """The BFGS update for a pair with `<s, y> = 1`, if `enabled`.

    The oldest pair goes either way: a write that depends on the old row would copy the buffer.
    """
    s, y = (tuple(jnp.where(enabled, block, 0) for block in v) for v in (s, y))
    count, slot = pairs.weights.size, pairs.following
    at_slot, overlap = jnp.arange(count) == slot, tree.project(pairs.steps, y)

    def projected(rows: Array, s: Array) -> Array:
        column = (count,) + (1,) * (s.ndim - 1)
        return jnp.where(at_slot.reshape(column), s, rows - overlap.reshape(column) * s)

    return Pairs(
        steps=tree.rewrite(projected, pairs.steps, s),
        changes=tree.set_row(pairs.changes, slot, y),
        weights=jnp.where(at_slot, 1, pairs.weights),
        following=jnp.where(enabled, jnp.where(slot + 1 == count, 0, slot + 1), slot),
    )
