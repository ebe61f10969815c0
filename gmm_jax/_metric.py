"""The learned operator B of Section 4: limited-memory BFGS on top of a learned diagonal.

The matrix is in the compact form of Byrd, Nocedal and Schnabel, and the diagonal follows Gilbert
and Lemarechal. Pairs (s, y) are stored with `<s, y> = 1`, which keeps their products in range.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gmm_jax import _reduce, _tree
from gmm_jax._problem import Problem
from gmm_jax._tree import Rows, Vector

# One pair may lower an entry of the diagonal of B to this fraction; rounding could go below zero.
_DIAGONAL_FLOOR = 1e-3
# The boost settles where full steps gain this fraction of the prediction, a little past the best
# point on their line. Its logarithm moves by the rate times the miss.
_AIMED_GAIN, _BOOST_RATE = 0.4, 0.5
# Its first value and its range. A larger boost takes too many rejected trials to undo.
_FIRST_BOOST, _MIN_BOOST, _MAX_BOOST = 2.0, 1.5, 200.0


class Metric(NamedTuple):
    steps: Rows  # S
    changes: Rows  # Y, the changes of the gradient
    # With no prox, the inverse of the upper triangle of S Y^T, by age; with one, its strict lower
    # triangle K.
    table: Array
    stored: Array  # whether each slot holds a pair
    newest: Array
    diagonal: Vector | None  # D, the shape of the inverse of B; None where the user's B gives it
    scale: Array  # gamma: the inverse of B starts from h = gamma D
    boost: Array  # how far gamma exceeds the value that fits the newest pair


def empty(problem: Problem, x: Vector) -> Metric:
    pairs, dtype = problem.pairs, problem.layout.dtype
    shape = problem.geometry.diagonal(x)
    return Metric(
        steps=_tree.empty_rows(pairs, x),
        changes=_tree.empty_rows(pairs, x),
        table=jnp.zeros((pairs, pairs), dtype),
        stored=jnp.zeros(pairs, bool),
        newest=jnp.int32(pairs - 1),
        diagonal=problem.psi.restrict(shape) if problem.learns_diagonal else None,
        scale=jnp.ones((), dtype),
        boost=jnp.full((), _FIRST_BOOST, dtype),
    )


def forget(metric: Metric, enabled: Array) -> Metric:
    """Drop the pairs and keep the diagonal."""
    return metric._replace(
        table=jnp.where(enabled, 0, metric.table), stored=metric.stored & ~enabled
    )


def start_diagonal(metric: Metric) -> Vector:
    """h."""
    assert metric.diagonal is not None
    return _tree.scale(metric.scale, metric.diagonal)


def apply_shape(problem: Problem, metric: Metric | None, g: Vector) -> Vector:
    """`D g`."""
    if metric is None or metric.diagonal is None:
        return problem.geometry.inverse(g)
    return _tree.multiply(metric.diagonal, g)


def apply_inverse(problem: Problem, metric: Metric, g: Vector) -> Vector:
    """`B^-1 g`, in two passes over each buffer. Only for a problem with no prox."""
    first = _tree.matmul(metric.table, _tree.project(metric.steps, g))
    rest = _tree.subtract(g, _tree.combine(first, metric.changes))
    rest = _tree.scale(metric.scale, apply_shape(problem, metric, rest))
    second = _tree.matmul(first - _tree.project(metric.changes, rest), metric.table)
    return _tree.add(rest, _tree.combine(second, metric.steps))


def _next_diagonal(diagonal: Vector, s: Vector, y: Vector, ratio: Array, energy: Array) -> Vector:
    """Scale D to fit the pair, then take the diagonal of the BFGS update of its inverse."""

    def entry(d: Array, s: Array, y: Array) -> Array:
        share, d = jnp.abs(s / d * s) / energy, ratio * d
        growth = 1 + d * jnp.abs(y) * jnp.abs(y) - share
        limits = jnp.finfo(d.dtype)
        return jnp.clip(d / jnp.maximum(growth, _DIAGONAL_FLOOR), 16 * limits.tiny, limits.max / 16)

    return _tree.each(entry, diagonal, s, y)


def learn(
    problem: Problem,
    metric: Metric,
    step: Vector,
    change: Vector,
    curvature: Array,
    *,
    enabled: Array,
    thaw: Array,
) -> tuple[Metric, Array]:
    """Store a pair if `enabled` and its `curvature <s, y>` is positive. Says whether it did.

    With `thaw`, entries of the diagonal that are too small ever to give this step are first raised.
    """
    s, y = (_tree.scale(1 / jnp.sqrt(curvature), v) for v in (step, change))
    old = metric.diagonal
    if old is not None:
        raised = (jnp.where(thaw, jnp.maximum(d, jnp.abs(b) ** 2), d) for d, b in zip(old, s))
        metric = metric._replace(diagonal=tuple(raised))
    felt = y
    if not problem.is_free:
        # Entries that a prox holds still say nothing of the curvature that the next step meets.
        felt = _tree.each(lambda a, b: jnp.where(a == 0, 0, b), s, y)
    pushed = s if metric.diagonal is None else _tree.divide(s, metric.diagonal)
    stiffness, energy = _tree.survey([(felt, apply_shape(problem, metric, felt)), (s, pushed)])
    ratio, slot = 1 / stiffness, jnp.where(metric.newest + 1 == problem.pairs, 0, metric.newest + 1)
    at_slot = jnp.arange(problem.pairs) == slot
    # The oldest pair goes either way: a write that depends on the old row would copy the buffer.
    table = jnp.where(at_slot[None] | at_slot[:, None], 0, metric.table)
    metric = metric._replace(table=table, stored=metric.stored & ~at_slot)
    if problem.is_free:
        products = -_tree.matmul(table, _tree.project(metric.steps, y))
        table = jnp.where(at_slot[None], jnp.where(at_slot, 1, products)[:, None], table)
    else:
        products = jnp.where(metric.stored, _tree.project(metric.changes, s), 0)
        table = jnp.where(at_slot[:, None], products[None], table)
    enabled &= (ratio > 0) & jnp.isfinite(ratio + _reduce.total(products))
    steps = _tree.set_row(metric.steps, slot, tuple(jnp.where(enabled, b, 0) for b in s))
    changes = _tree.set_row(metric.changes, slot, tuple(jnp.where(enabled, b, 0) for b in y))

    diagonal, scale = None, ratio
    if metric.diagonal is not None:
        diagonal = problem.psi.restrict(_next_diagonal(metric.diagonal, s, felt, ratio, energy))
        scale = jnp.ones_like(ratio)
    kept = metric._replace(steps=steps, changes=changes, diagonal=old)
    learned = kept._replace(
        table=table,
        stored=metric.stored | at_slot,
        newest=slot,
        diagonal=diagonal,
        scale=metric.boost * scale,
    )
    return _tree.select(enabled, learned, kept), enabled


def steer(metric: Metric, ratio: Array, enabled: Array) -> Metric:
    """Raise the boost while full steps gain over a set `ratio` of the prediction, else lower it.

    The usual start, fitted to the newest pair, is far too stiff for the directions that no pair
    has seen. With none of them overshot, a step gains half of what its linear model predicts.
    """
    gained = jnp.where(ratio > 0, jnp.minimum(ratio, 1), 0)
    boost = jnp.clip(
        metric.boost * jnp.exp(_BOOST_RATE * (gained - _AIMED_GAIN)), _MIN_BOOST, _MAX_BOOST
    )
    return metric._replace(boost=jnp.where(enabled, boost, metric.boost))
