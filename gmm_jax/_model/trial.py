"""From a step to a trial: the point, and what the cuts predict there."""

import jax.numpy as jnp
from jax import Array

from gmm_jax._model import bundle
from gmm_jax._model.frank_wolfe import weighted
from gmm_jax._model.state import State, Trial
from gmm_jax._model.steps import Step
from gmm_jax._numerics import reduce, tree
from gmm_jax._numerics.tree import Vector
from gmm_jax._problem.problem import Problem

# Roundings that a value of f is assumed to carry, before any more are observed.
_ROUNDINGS = 4.0


def rounding(problem: Problem, state: State, size: Array) -> Array:
    """The uncertainty in a value of this size, from its own rounding and from that of x."""
    return problem.layout.eps * (_ROUNDINGS * size + state.monitor.grain)


def describe(
    problem: Problem, state: State, step: Step, t: Array, weights: Array, aggregate: Vector
) -> Trial:
    """The trial for a finite step from the cuts with these weights."""
    point = problem.keep(state.x, problem.layout.round(step.point))
    slopes = tree.project(state.bundle.gradients, tree.subtract(point, state.x))
    decreases = jnp.where(jnp.isinf(state.bundle.errors), jnp.inf, state.bundle.errors - slopes)
    slope, decrease = reduce.together([weighted(weights, slopes), weighted(weights, decreases)])
    psi, change = None, jnp.zeros_like(slope)
    if state.psi is not None:
        psi = problem.psi.value(point)
        change = psi - state.psi
    if step.gain is not None:
        # The bound is accurate for steps so short that the difference of two values is not.
        bound = -step.gain - slope
        agrees = jnp.abs(change - bound) <= rounding(
            problem, state, jnp.abs(0 if psi is None else psi)
        )
        change = jnp.where(agrees, bound, change)
    return Trial(point, aggregate, t, weights, decreases, psi, change, decrease - change)


def plain(problem: Problem, state: State, step: Step, t: Array) -> Trial:
    """The trial for a step from the gradient at x alone, as in (5)."""
    return describe(problem, state, step, t, bundle.centre_vertex(state.bundle), state.gradient)


def is_allowed(problem: Problem, point: Vector) -> Array:
    """Whether f may be called at a point. Every proposed point must pass this test."""
    (size,) = tree.survey(largest=[point])
    return jnp.isfinite(size) & problem.is_feasible(point)


def or_stay(state: State, step: Step, allowed: Array) -> Step:
    """The step if it is `allowed`, and else none."""
    gain = None if step.gain is None else jnp.where(allowed, step.gain, 0)
    return Step(tree.select(allowed, step.point, state.x), gain, ())


def retarget(problem: Problem, state: State, point: Vector) -> State:
    """Move the trial to `point`, where rounding or another transformation has put it."""
    old = state.trial
    gain = old.predicted - reduce.total(weighted(old.weights, state.bundle.errors))
    step = Step(point, None if problem.is_free else gain, ())
    moved = describe(problem, state, step, old.step_size, old.weights, old.aggregate)
    return state._replace(trial=tree.select(tree.equal(point, old.point), old, moved))
