"""Frank-Wolfe methods on the unit simplex. Nothing here knows of x.

Both methods work with the gradient `u` of the dual (13). An infinite entry marks an empty slot
of the bundle, which never gets weight.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gmm_jax import _control, _linalg, _tree

# (31) converges like 1/k: this bounds the wait for a delta that is too small to reach.
_MAX_CLASSIC_STEPS = 100_000
# Each cut enters and leaves the support a few times at most, unless rounding makes them cycle.
_PAIRWISE_STEPS_PER_CUT = 3
# In roundings of Q: makes a singular face solvable, with a long step along its null space.
_RIDGE = 8.0


class Dual(NamedTuple):
    weights: Array  # lambda
    gradient: Array  # u
    steps: Array


def average(weights: Array, values: Array) -> Array:
    """`<weights, values>`, where slots without weight may hold infinities."""
    return jnp.sum(jnp.where(weights != 0, weights * values, 0))


def gap(weights: Array, gradient: Array) -> Array:
    """The left side of the stopping rule (14)."""
    return average(weights, gradient) - jnp.min(gradient)


def classic(
    start: Dual,
    next_gradient: Callable[[Dual, Array, Array, Array], Array],
    tolerance: Callable[[Dual], Array],
) -> Dual:
    """The loop (31), with k counted from 1 and one step taken before (14) is first tested.

    `next_gradient(dual, weights, vertex, rate)` is the gradient at `weights`, which lie the
    fraction `rate` of the way from `dual.weights` to a vertex.
    """

    def unfinished(dual: Dual) -> Array:
        wide = gap(dual.weights, dual.gradient) > tolerance(dual)
        return (dual.steps == 0) | (wide & (dual.steps < _MAX_CLASSIC_STEPS))

    def step(dual: Dual) -> Dual:
        vertex = jnp.argmin(dual.gradient)
        rate = 2 / (dual.steps + 3).astype(dual.weights.dtype)
        at_vertex = jnp.arange(dual.weights.size) == vertex
        weights = (1 - rate) * dual.weights + jnp.where(at_vertex, rate, 0)
        return Dual(weights, next_gradient(dual, weights, vertex, rate), dual.steps + 1)

    return _control.while_loop(unfinished, step, start)


def _pairwise_direction(hessian: Array, dual: Dual) -> Array:
    """Towards the best vertex, from the vertex of the support that gains most by it."""
    index = jnp.arange(dual.weights.size)
    best = jnp.argmin(dual.gradient)
    slope = dual.gradient - dual.gradient[best]
    curvature = jnp.maximum(hessian[best, best] + jnp.diagonal(hessian) - 2 * hessian[best], 0)
    amount = jnp.minimum(dual.weights, slope / curvature)
    gain = jnp.where((dual.weights > 0) & (slope > 0), amount * (slope - amount * curvature / 2), -1)
    dtype = dual.weights.dtype
    return (index == best).astype(dtype) - (index == jnp.argmax(gain)).astype(dtype)


def _face_direction(hessian: Array, dual: Dual) -> Array:
    """Newton's step within the current support, whose heaviest weight absorbs the others' sum."""
    index = jnp.arange(dual.weights.size)
    pivot = jnp.argmax(dual.weights)
    free = (dual.weights > 0) & (index != pivot)
    column, corner = hessian[pivot], hessian[pivot, pivot]
    limits = jnp.finfo(hessian.dtype)
    slope = jnp.where(free, dual.gradient[pivot] - dual.gradient, 0)
    ridge = _RIDGE * limits.eps * (jnp.diagonal(hessian) + corner + jnp.abs(slope)) + limits.tiny
    reduced = hessian - column[None] - column[:, None] + corner + jnp.diag(ridge)
    direction = _linalg.solve_masked(reduced, slope[:, None], free)[:, 0]
    return jnp.where(index == pivot, -jnp.sum(direction), direction)


def pairwise(hessian: Array, start: Dual, tolerance: Callable[[Dual], Array]) -> Dual:
    """Minimise the quadratic with this Hessian (Q) and the gradient that `start` gives.

    A pairwise Frank-Wolfe step, at O(m), brings a cut into the support. Pairwise steps alone
    crawl when Q is ill-conditioned, so Newton steps on the support follow each one, until one of
    them is not stopped by a weight that reaches zero.
    """
    budget = start.steps + 2 * _PAIRWISE_STEPS_PER_CUT * start.weights.size

    def unfinished(carry: tuple[Dual, Array]) -> Array:
        dual, _ = carry
        return (gap(dual.weights, dual.gradient) > tolerance(dual)) & (dual.steps < budget)

    def step(carry: tuple[Dual, Array]) -> tuple[Dual, Array]:
        dual, on_face = carry
        direction = _control.cond(
            on_face, lambda: _face_direction(hessian, dual), _pairwise_direction(hessian, dual)
        )
        change = _tree.matmul(hessian, direction)
        slope = average(direction, dual.gradient - jnp.min(dual.gradient))
        room = jnp.where(direction < 0, -dual.weights / direction, jnp.inf)
        longest = jnp.min(room)
        length = jnp.minimum(-slope / jnp.maximum(jnp.sum(direction * change), 0), longest)
        moves = (slope < 0) & (length > 0) & jnp.isfinite(length)
        weights = jnp.where(room <= length, 0, dual.weights + length * direction)
        moved = Dual(weights, dual.gradient + length * change, dual.steps)
        dual = _tree.select(moves, moved, dual)._replace(steps=dual.steps + 1)
        return dual, ~on_face | (moves & (length == longest))

    dual, _ = _control.while_loop(unfinished, step, (start, jnp.array(False)))
    return dual._replace(weights=dual.weights / jnp.sum(dual.weights))
