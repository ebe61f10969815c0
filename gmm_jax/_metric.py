"""The learned operator B of Section 4: limited-memory BFGS on top of a learned diagonal.

The matrix is in the compact form of Byrd, Nocedal and Schnabel, and the diagonal follows Gilbert
and Lemarechal. Pairs (s, y) are stored with `<s, y> = 1`, which keeps their products in range.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gmm_jax import _mirror, _tree
from gmm_jax._problem import Problem
from gmm_jax._tree import Rows, Vector
from gmm_jax._x import X

# One pair may lower an entry of the diagonal of B to this fraction; rounding could make it negative.
_DIAGONAL_FLOOR = X("FLOOR",1e-3)


class Metric(NamedTuple):
    steps: Rows  # S
    changes: Rows  # Y, the changes of the gradient
    # With no prox, the inverse of the upper triangle of S Y^T, by age; with one, its strict lower
    # triangle K.
    table: Array
    ratios: Array  # <s, y> / <y, D y> of each pair; zero for an empty slot
    newest: Array
    diagonal: Vector | None  # D, the shape of the inverse of B; None where the user's B gives it
    scale: Array  # gamma: the inverse of B starts from h = gamma D


def empty(problem: Problem, x: Vector) -> Metric:
    pairs, dtype = problem.pairs, problem.layout.dtype
    has_operator = isinstance(problem.geometry, _mirror.Operator)
    return Metric(
        steps=_tree.empty_rows(pairs, x),
        changes=_tree.empty_rows(pairs, x),
        table=jnp.zeros((pairs, pairs), dtype),
        ratios=jnp.zeros(pairs, dtype),
        newest=jnp.int32(pairs - 1),
        diagonal=None if has_operator else problem.psi.restrict(problem.geometry.diagonal(x)),
        scale=jnp.ones((), dtype),
    )


def forget(metric: Metric, enabled: Array) -> Metric:
    """Drop the pairs and keep the diagonal."""
    return metric._replace(
        table=jnp.where(enabled, 0, metric.table), ratios=jnp.where(enabled, 0, metric.ratios)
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


def _next_diagonal(diagonal: Vector, s: Vector, y: Vector, ratio: Array) -> Vector:
    """Scale D to fit the pair, then take the diagonal of the BFGS update of its inverse."""
    pushed = _tree.divide(s, diagonal)
    energy = _tree.dot(s, pushed)

    def entry(d: Array, s: Array, y: Array, pushed: Array) -> Array:
        d = ratio * d
        growth = 1 + d * jnp.abs(y) * jnp.abs(y) - jnp.abs(s * pushed) / energy
        limits = jnp.finfo(d.dtype)
        return jnp.clip(d / jnp.maximum(growth, _DIAGONAL_FLOOR), 16 * limits.tiny, limits.max / 16)

    return _tree.each(entry, diagonal, s, y, pushed)


def learn(
    problem: Problem, metric: Metric, step: Vector, change: Vector, curvature: Array, enabled: Array
) -> tuple[Metric, Array]:
    """Store a pair if `enabled` and its `curvature <s, y>` is positive. Says whether it did."""
    s, y = (_tree.scale(1 / jnp.sqrt(curvature), v) for v in (step, change))
    felt = y
    if not problem.is_free:
        # Entries that a prox holds still say nothing of the curvature that the next step meets.
        felt = _tree.each(lambda a, b: jnp.where(a == 0, 0, b), s, y)
        y=_tree.select(X("MASKY",0)>0,felt,y)
    ratio = 1 / _tree.dot(felt, apply_shape(problem, metric, felt))
    enabled &= (ratio > 0) & (ratio < jnp.inf)

    slot = (metric.newest + 1) % problem.pairs
    at_slot = jnp.arange(problem.pairs) == slot
    table = jnp.where(at_slot[None] | at_slot[:, None], 0, metric.table)
    steps = _tree.set_row(metric.steps, slot, s, enabled)
    changes = _tree.set_row(metric.changes, slot, y, enabled)
    if problem.is_free:
        column = jnp.where(at_slot, 1, -_tree.matmul(table, _tree.project(steps, y)))
        table = jnp.where(at_slot[None], column[:, None], table)
    else:
        row = jnp.where(at_slot | (metric.ratios == 0), 0, _tree.project(changes, s))
        table = jnp.where(at_slot[:, None], row[None], table)

    if metric.diagonal is None:
        diagonal, ratios = None, jnp.where(at_slot, ratio, metric.ratios)
    else:
        diagonal = problem.psi.restrict(_next_diagonal(metric.diagonal, s, felt, ratio))
        ratios = jnp.where(at_slot, 1, metric.ratios / ratio*X("DECAY",1))
        ratios = jnp.where(X("EXACT",0)>0, jnp.where(ratios>0, 1/_tree.project(_tree.each(lambda a,b: jnp.where(b==0,0,a*a),changes,steps),diagonal),0), ratios)
    learned = (table, ratios, slot, diagonal, jnp.minimum(jnp.max(ratios)**X("GPOW",1),X("GCAP",1e30)))
    return Metric(steps, changes, *_tree.select(enabled, learned, tuple(metric[2:]))), enabled
