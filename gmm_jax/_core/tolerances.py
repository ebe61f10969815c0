"""What counts as a short step and as a probe: a size for each entry, and fractions of it."""

import jax.numpy as jnp
from jax import Array

from gmm_jax._core.constants import TRIAL
from gmm_jax._core.states import Iterate, Outcome
from gmm_jax._linalg import tree
from gmm_jax._linalg.vector import Vector
from gmm_jax._problem.problem import Problem


def spacing(problem: Problem) -> float:
    """Two roundings of an entry of x, relative to it. No shorter distance means anything."""
    return 2 * problem.layout.eps


def short_step(problem: Problem) -> Array | float:
    """The relative length at which a step counts as short."""
    floor = 2 * float(jnp.finfo(problem.layout.dtype).eps)
    if problem.tol is not None:
        return jnp.maximum(problem.tol, floor)
    if problem.in_user_loop:
        return floor
    return (
        TRIAL.short_in_float64
        if problem.layout.eps < TRIAL.short_in_float64
        else TRIAL.short_in_float32
    )


def short_nonsmooth_step(problem: Problem) -> Array | float:
    """At a nonsmooth point F is linear in the distance, so even float32 can place x closely."""
    short = short_step(problem)
    return short if problem.tol is not None else jnp.minimum(short, TRIAL.short_in_float64)


def probe(problem: Problem) -> Array | float:
    """The relative length of a probe: far above rounding, and still local."""
    shortest = problem.layout.eps**0.25
    return shortest if problem.tol is None else jnp.clip(10 * problem.tol, shortest, 0.5)


def sizes(problem: Problem, state: Iterate) -> Vector:
    """`|x|`, but no more than the way that the entry has come, which no origin affects.

    A user's `tol` is relative to x itself, and a positive geometry has an origin of its own.
    """

    def size(x: Array, origin: Array) -> Array:
        moved = jnp.abs(x - origin)
        own = jnp.maximum(jnp.abs(x), TRIAL.near_zero * moved)
        return jnp.minimum(own, moved) if problem.tol is None and not problem.is_positive else own

    return tree.each(size, state.x, state.origin)


def sizes_for_steps(problem: Problem, state: Iterate) -> Vector:
    """The sizes, raised to where rounding lets a step be short."""
    floor = jnp.minimum(spacing(problem) / short_step(problem), 1)
    return tree.each(
        lambda size, x: jnp.maximum(size, floor * jnp.abs(x)), sizes(problem, state), state.x
    )


def spread(problem: Problem, state: Iterate, aggregate: Vector) -> Array:
    """How far a mix of cuts and the gradient at x disagree on f, over those sizes."""
    return tree.inner(abs(state.gradient - aggregate), sizes_for_steps(problem, state))


def resolution(problem: Problem, state: Iterate) -> Vector:
    """The least move in each entry that means anything."""
    larger = tree.each(jnp.maximum, abs(state.x), sizes(problem, state))
    return spacing(problem) * larger


def noise(state: Iterate) -> Array:
    """The smallest difference in F that means anything."""
    return state.rounding + state.noise


def height(state: Iterate) -> Array:
    """`|F|`, without any cancellation between f and psi."""
    return jnp.abs(state.f) if state.psi is None else jnp.abs(state.f) + jnp.abs(state.psi)


def slight_fall(state: Iterate) -> Array:
    """Beside F, or beside its fall so far."""
    return TRIAL.slight * (height(state) + state.first_value - state.lowest_value)


def backtracking_factor(outcome: Outcome) -> Array:
    """The best fraction of a null step, from the values and the slopes at its ends.

    It takes the larger of two fits: a parabola, and a line plus a power of the distance.
    """
    shape = outcome.error / outcome.curvature
    parabola = outcome.predicted / (2 * (outcome.predicted - outcome.decrease))
    power = (outcome.predicted / outcome.curvature) ** (1 / shape - 1)
    convex = (shape > 0) & (shape < 1)
    fraction = jnp.where(convex, jnp.maximum(power, jnp.minimum(shape, parabola)), parabola)
    return jnp.where(
        outcome.finite & (fraction > 0), jnp.clip(fraction, TRIAL.hardest_shrink, 0.5), 0.1
    )
