"""Frank-Wolfe methods on the unit simplex. Nothing here knows of x.

Both methods work with the gradient `u` of the dual (13). An infinite entry marks an empty slot
of the bundle, which never gets weight.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from gmm_jax._jax import control, reduce
from gmm_jax._jax.reduce import entry
from gmm_jax._linalg import systems, tree

# Each cut enters and leaves the support a few times at most, unless rounding makes them cycle.
STEPS_PER_CUT = 6
# Added to the diagonal of Q, in roundings of it.
_RIDGE = 8.0
# Steps whose best vertex is in the support already. In exact arithmetic only the first step can be
# one, so further ones only chase rounding.
_MAX_REPEATS = 2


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


def _newton_direction(hessian: Array, diagonal: Array, dual: Dual, support: Array) -> Array:
    """Newton's step on a face of the simplex. The heaviest weight absorbs the others' sum."""
    index = np.arange(dual.weights.size, dtype=np.int32)
    pivot = reduce.argmax(dual.weights)
    free = support & (index != pivot)
    column = entry(hessian, pivot)
    corner = entry(column, pivot)
    slope = jnp.where(free, entry(dual.gradient, pivot) - dual.gradient, 0)
    reduced = hessian - column[None] - column[:, None] + corner

    # The ridge makes a singular face solvable, with a long step along its null space.
    limits = jnp.finfo(hessian.dtype)
    size = diagonal + corner + jnp.abs(slope)
    ridge = jnp.where(free, _RIDGE * limits.eps * size + limits.tiny, 1)
    matrix = jnp.where(free[None] & free[:, None], reduced, 0)
    matrix += jnp.where(np.eye(index.size, dtype=bool), ridge[None], 0)
    direction = systems.solve_dense(matrix, slope[:, None])[:, 0]
    return jnp.where(index == pivot, -reduce.total(direction), direction)


class _Iterate(NamedTuple):
    dual: Dual
    shift: Array  # the change in the weights so far
    blocked: Array  # whether the last step ended early, at a weight of zero
    stuck: Array
    repeats: Array  # steps that found no new vertex, and minimised over the same face again


def fully_corrective(
    hessian: Array, start: Dual, tolerance: Callable[[Dual], Array]
) -> tuple[Dual, Array]:
    """Minimise the quadratic with this Hessian (Q) and the gradient that `start` gives.

    Each step adds the best vertex to the support, as in (31), and then minimises over that face,
    since steps towards vertices crawl when Q is ill-conditioned. If a weight reaches zero on the
    way, the next step adds no vertex.

    Also returns the change in the weights, with the digits that adding it to them loses.
    """
    budget = start.steps + STEPS_PER_CUT * start.weights.size
    index = np.arange(start.weights.size, dtype=np.int32)
    diagonal = jnp.diagonal(hessian)

    def unfinished(now: _Iterate) -> Array:
        wide = gap(now.dual.weights, now.dual.gradient) > tolerance(now.dual)
        progresses = ~now.stuck & (now.repeats < _MAX_REPEATS)
        return wide & progresses & (now.dual.steps < budget)

    def step(now: _Iterate) -> _Iterate:
        dual = now.dual
        best = reduce.argmax(-dual.gradient)
        support = (dual.weights > 0) | ((index == best) & ~now.blocked)
        direction = _newton_direction(hessian, diagonal, dual, support)

        # An exact line search, which also corrects an inaccurate direction. The direction adds up
        # to zero, so a shift of the gradient only spares digits.
        change = tree.matmul(hessian, direction)
        shifted = dual.gradient - entry(dual.gradient, best)
        room = jnp.where(direction < 0, -dual.weights / direction, jnp.inf)
        slope, curvature, negated_room = reduce.together(
            sums=[weighted(direction, shifted), direction * change], maxima=[-room]
        )
        length = jnp.minimum(-slope / jnp.maximum(curvature, 0), -negated_room)
        moves = (slope < 0) & (length > 0) & jnp.isfinite(length)
        weights = jnp.where(room <= length, 0, dual.weights + length * direction)
        new = _Iterate(
            dual=Dual(
                weights=jnp.where(moves, weights, dual.weights),
                gradient=jnp.where(moves, dual.gradient + length * change, dual.gradient),
                steps=dual.steps + 1,
            ),
            shift=now.shift + jnp.where(moves, length * direction, 0),
            blocked=length == -negated_room,
            stuck=~moves & ~now.blocked & (negated_room < 0),
            repeats=now.repeats + (~now.blocked & (entry(dual.weights, best) > 0)),
        )
        return reduce.once(new)

    no = jnp.array(False)
    first = _Iterate(
        start, jnp.zeros_like(start.weights), blocked=no, stuck=no, repeats=jnp.int32(0)
    )
    last = control.while_loop(unfinished, step, first)
    weights = last.dual.weights / reduce.total(last.dual.weights)
    return last.dual._replace(weights=weights), last.shift
