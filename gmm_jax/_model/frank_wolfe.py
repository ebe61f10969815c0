"""Frank-Wolfe methods on the unit simplex. Nothing here knows of x.

Both methods work with the gradient `u` of the dual (13). An infinite entry marks an empty slot
of the bundle, which never gets weight.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gmm_jax._numerics import control, linalg, reduce, tree
from gmm_jax._numerics.reduce import entry

# Each cut enters and leaves the support a few times at most, unless rounding makes them cycle.
_PAIRWISE_STEPS_PER_CUT = 3
# In roundings of Q: makes a singular face solvable, with a long step along its null space.
_RIDGE = 8.0


class Dual(NamedTuple):
    weights: Array  # lambda
    gradient: Array  # u
    steps: Array


def weighted(weights: Array, values: Array) -> Array:
    return jnp.where(weights != 0, weights * values, 0)


def average(weights: Array, values: Array) -> Array:
    """`<weights, values>`, where slots without weight may hold infinities."""
    return reduce.total(weighted(weights, values))


def gap(weights: Array, gradient: Array) -> Array:
    """The left side of the stopping rule (14)."""
    mean, negated_least = reduce.together([weighted(weights, gradient)], [-gradient])
    return mean + negated_least


def classic(
    start: Dual,
    next_gradient: Callable[[Dual, Array, Array, Array], Array],
    tolerance: Callable[[Dual], Array],
    budget: int,
) -> Dual:
    """The loop (31), with k counted from 1 and one step taken before (14) is first tested.

    `next_gradient(dual, weights, vertex, rate)` is the gradient at `weights`, which lie the
    fraction `rate` of the way from `dual.weights` to a vertex.
    """

    def unfinished(dual: Dual) -> Array:
        wide = gap(dual.weights, dual.gradient) > tolerance(dual)
        return (dual.steps == 0) | (wide & (dual.steps < budget))

    def step(dual: Dual) -> Dual:
        vertex = reduce.argmax(-dual.gradient)
        rate = 2 / (dual.steps + 3).astype(dual.weights.dtype)
        at_vertex = jnp.arange(dual.weights.size, dtype=vertex.dtype) == vertex
        weights = (1 - rate) * dual.weights + jnp.where(at_vertex, rate, 0)
        return Dual(weights, next_gradient(dual, weights, vertex, rate), dual.steps + 1)

    return control.while_loop(unfinished, step, start)


def _pairwise_direction(hessian: Array, diagonal: Array, dual: Dual) -> Array:
    """Towards the best vertex, from the vertex of the support that gains most by it."""
    index = jnp.arange(dual.weights.size)
    best = reduce.argmax(-dual.gradient)
    slope, row = dual.gradient - entry(dual.gradient, best), entry(hessian, best)
    curvature = jnp.maximum(entry(row, best) + diagonal - 2 * row, 0)
    amount = jnp.minimum(dual.weights, slope / curvature)
    gain = jnp.where(
        (dual.weights > 0) & (slope > 0), amount * (slope - amount * curvature / 2), -1
    )
    dtype = dual.weights.dtype
    return (index == best).astype(dtype) - (index == reduce.argmax(gain)).astype(dtype)


def _face_direction(hessian: Array, diagonal: Array, dual: Dual) -> Array:
    """Newton's step within the current support, whose heaviest weight absorbs the others' sum."""
    index = jnp.arange(dual.weights.size)
    pivot = reduce.argmax(dual.weights)
    free = (dual.weights > 0) & (index != pivot)
    column, corner = entry(hessian, pivot), entry(diagonal, pivot)
    limits = jnp.finfo(hessian.dtype)
    slope = jnp.where(free, entry(dual.gradient, pivot) - dual.gradient, 0)
    ridge = _RIDGE * limits.eps * (diagonal + corner + jnp.abs(slope)) + limits.tiny
    reduced = (
        hessian
        - column[None]
        - column[:, None]
        + corner
        + jnp.where(index == index[:, None], ridge[None], 0)
    )
    direction = linalg.solve_masked(reduced, slope[:, None], free)[:, 0]
    return jnp.where(index == pivot, -reduce.total(direction), direction)


def pairwise(hessian: Array, start: Dual, tolerance: Callable[[Dual], Array]) -> tuple[Dual, Array]:
    """Minimise the quadratic with this Hessian (Q) and the gradient that `start` gives.

    A pairwise Frank-Wolfe step, at O(m), brings a cut into the support. Pairwise steps alone
    crawl when Q is ill-conditioned, so Newton steps on the support follow each one, until one of
    them is not stopped by a weight that reaches zero.

    Also returns the change in the weights, with the digits that adding it to them loses.
    """
    budget = start.steps + 2 * _PAIRWISE_STEPS_PER_CUT * start.weights.size
    diagonal = jnp.diagonal(hessian)

    def unfinished(carry: tuple[Dual, Array, Array]) -> Array:
        dual = carry[0]
        return (gap(dual.weights, dual.gradient) > tolerance(dual)) & (dual.steps < budget)

    def step(carry: tuple[Dual, Array, Array]) -> tuple[Dual, Array, Array]:
        dual, shift, on_face = carry
        direction = control.cond(
            on_face,
            lambda: _face_direction(hessian, diagonal, dual),
            _pairwise_direction(hessian, diagonal, dual),
        )
        change = tree.matmul(hessian, direction)
        # The direction adds up to zero, so a shift of the gradient only spares digits.
        shifted = dual.gradient - entry(dual.gradient, reduce.argmax(-dual.gradient))
        room = jnp.where(direction < 0, -dual.weights / direction, jnp.inf)
        slope, curvature, negated_room = reduce.together(
            [weighted(direction, shifted), direction * change], [-room]
        )
        length = jnp.minimum(-slope / jnp.maximum(curvature, 0), -negated_room)
        moves = (slope < 0) & (length > 0) & jnp.isfinite(length)
        weights = jnp.where(room <= length, 0, dual.weights + length * direction)
        moved = Dual(weights, dual.gradient + length * change, dual.steps)
        dual = tree.select(moves, moved, dual)._replace(steps=dual.steps + 1)
        shift += jnp.where(moves, length * direction, 0)
        return dual, shift, ~on_face | (moves & (length == -negated_room))

    carry = (start, jnp.zeros_like(start.weights), jnp.array(False))
    dual, shift, _ = control.while_loop(unfinished, step, carry)
    return dual._replace(weights=dual.weights / reduce.total(dual.weights)), shift
