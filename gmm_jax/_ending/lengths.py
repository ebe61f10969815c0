"""The yardsticks of the ending: a size for each entry, and the fractions of it that count."""

import jax.numpy as jnp
from jax import Array

from gmm_jax._model.state import State
from gmm_jax._numerics import tree
from gmm_jax._numerics.tree import Vector
from gmm_jax._problem.problem import Problem

# The aim of `tol=None`, in float64 and in float32.
_AIM, _SINGLE_AIM = 1e-9, 1e-6
# An entry that ends at zero has this fraction of the way that it has come as its size.
_NEAR_ZERO = 1e-2
# A step of this many roundings of an entry is always short.
ROUNDINGS = 2.0


def aim(problem: Problem) -> Array | float:
    """The relative length at which a step counts as short."""
    floor = ROUNDINGS * float(jnp.finfo(problem.layout.dtype).eps)
    if problem.tol is not None:
        return jnp.maximum(problem.tol, floor)
    return floor if problem.in_user_loop else _AIM if problem.layout.eps < 1e-10 else _SINGLE_AIM


def aim_on_kink(problem: Problem) -> Array | float:
    """On a kink F is first order in the distance, so even float32 can place x this closely."""
    return aim(problem) if problem.tol is not None else jnp.minimum(aim(problem), _AIM)


def enough(problem: Problem) -> float:
    """The relative distance that `tol=None` accepts where noise stops x short of the aim."""
    return max(min(problem.layout.eps**0.45, 1e-3), 2 * problem.layout.eps)


def probe(problem: Problem) -> Array | float:
    """The relative length of a probe: far above rounding, and still local."""
    shortest = problem.layout.eps**0.25
    return shortest if problem.tol is None else jnp.clip(10 * problem.tol, shortest, 0.5)


def sizes(problem: Problem, state: State) -> Vector:
    """`|x|`, but no more than the way that the entry has come, which no origin affects.

    A user's `tol` is relative to x itself, and a positive geometry has an origin of its own.
    """

    def size(x: Array, origin: Array) -> Array:
        moved = jnp.abs(x - origin)
        own = jnp.maximum(jnp.abs(x), _NEAR_ZERO * moved)
        return jnp.minimum(own, moved) if problem.tol is None and not problem.is_positive else own

    return tree.each(size, state.x, state.monitor.origin)


def for_steps(problem: Problem, state: State) -> Vector:
    """The sizes, raised to where rounding lets a step reach the aim."""
    floor = jnp.minimum(ROUNDINGS * problem.layout.eps / aim(problem), 1)
    return tree.each(
        lambda s, x: jnp.maximum(s, floor * jnp.abs(x)), sizes(problem, state), state.x
    )


def weigh(state: State, v: Vector) -> Vector:
    """`v` over the learned diagonal, whose norm does not depend on the units of the entries."""
    if state.metric is None or state.metric.diagonal is None:
        return v
    return tree.divide(v, state.metric.diagonal)


def to_compare(problem: Problem, state: State, d: Vector, sizes: Vector) -> tuple[Vector, Vector]:
    """Two vectors whose largest entries give the length of d in the maximum norm.

    Under a positive geometry each entry counts relative to itself, unless it is falling to zero.
    """
    if not problem.is_positive:
        return d, sizes

    def relative(d: Array, x: Array, size: Array) -> Array:
        return d / jnp.where(d > -x / 2, x, size)

    return tree.each(relative, d, state.x, sizes), tree.ones_like(d)
