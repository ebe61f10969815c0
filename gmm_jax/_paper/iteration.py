"""The method (26) as Nesterov and Florea print it. (21) keeps L fixed, and (5) keeps one cut.

Three loops are nested: the steps in `run`, the backtracking on L inside it, and Frank-Wolfe (31)
in `solve`. Here t stands for 1 / L. The paper has no rule for stopping, so the ending is the
default's. Its probes only look: they change neither x, nor L, nor the cuts.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from gmm_jax._ending import outcome, progress
from gmm_jax._ending import review as ending
from gmm_jax._ending.outcome import Outcome
from gmm_jax._model import bundle, frank_wolfe, metric, steps, trial
from gmm_jax._model.frank_wolfe import Dual, average
from gmm_jax._model.state import EVALUATE, REVIEW, SEARCH, SOLVE, START, State, Status, blank
from gmm_jax._numerics import control, reduce, tree
from gmm_jax._numerics.tree import Vector
from gmm_jax._problem.method import PaperMethod
from gmm_jax._problem.problem import Problem

# With no delta, the gap (14) that counts as solved, as a fraction of the predicted decrease. The
# cost of (31) grows like its inverse.
_RELATIVE_GAP = 0.25
# Steps of (31): for a user's delta, which may be too small to reach, and for the relative gap,
# which near the minimiser always is. The latter then gives way to the plain step (5).
_MAX_STEPS, _MAX_RELATIVE_STEPS = 100_000, 300


def _settings(problem: Problem) -> PaperMethod:
    assert isinstance(problem.method, PaperMethod)
    return problem.method


def _is_quadratic(problem: Problem) -> bool:
    """Whether the dual is the QP (38)."""
    return problem.is_free and problem.is_euclidean


def start(problem: Problem, x0: Vector) -> State:
    x = problem.enter(x0)
    cuts = bundle.empty(
        problem.cuts,
        x,
        with_norms=problem.method.replacement == "max_norm",
        with_gram=_is_quadratic(problem) and problem.cuts > 1,
    )
    return blank(problem, x, cuts, None, 1 / _settings(problem).L0)


def _weights(problem: Problem, state: State, t: Array) -> tuple[Array, Array]:
    """The loop (31) from uniform weights, and the number of its steps."""
    cuts, delta = state.bundle, _settings(problem).delta
    filled, stepper = (
        jnp.isfinite(cuts.errors).astype(t.dtype),
        steps.in_geometry(problem, state.x, t),
    )
    uniform = filled / jnp.sum(filled)
    if problem.cuts == 1:
        return uniform, jnp.int32(0)

    def gradient_at(weights: Array) -> Array:
        if cuts.gram is not None:
            return cuts.errors + t * tree.matmul(cuts.gram, weights)  # (37)
        y = stepper.step(tree.combine(weights, cuts.gradients)).point  # (12)
        slopes = tree.project(cuts.gradients, tree.subtract(y, state.x))
        return jnp.where(jnp.isinf(cuts.errors), jnp.inf, cuts.errors - slopes)

    def next_gradient(dual: Dual, weights: Array, vertex: Array, rate: Array) -> Array:
        if cuts.gram is None:
            return gradient_at(weights)
        return (1 - rate) * dual.gradient + rate * (
            cuts.errors + t * reduce.entry(cuts.gram, vertex)
        )

    def tolerance(dual: Dual) -> Array:
        if delta is not None:
            return jnp.asarray(delta, t.dtype)
        if cuts.gram is not None:
            return _RELATIVE_GAP * average(dual.weights, dual.gradient)
        gain = stepper.step(tree.combine(dual.weights, cuts.gradients)).gain
        assert gain is not None
        return _RELATIVE_GAP * (average(dual.weights, cuts.errors) + gain)

    budget = _MAX_RELATIVE_STEPS if delta is None else _MAX_STEPS
    first = Dual(uniform, gradient_at(uniform), jnp.int32(0))
    dual = frank_wolfe.classic(first, next_gradient, tolerance, budget)
    gave_up = (delta is None) & (dual.steps >= budget)
    return jnp.where(gave_up, bundle.centre_vertex(cuts), dual.weights), dual.steps


def solve(problem: Problem, state: State) -> State:
    """Set the trial point `x_+` of (15) for the present L."""

    def attempt(t: Array) -> tuple[Any, Array]:
        weights, count = _weights(problem, state, t)
        aggregate = tree.combine(weights, state.bundle.gradients)
        step = steps.in_geometry(problem, state.x, t).step(aggregate)
        step = trial.or_stay(state, step, trial.is_allowed(problem, step.point))
        return trial.describe(problem, state, step, t, weights, aggregate), count

    t = state.step_size
    if not problem.is_euclidean:
        # Where a step does not exist, L is doubled with no call of f. One that exists for each cut
        # exists for their mixes.
        def points(t: Array) -> Vector:
            return jax.vmap(lambda g: problem.geometry.step(problem.psi, state.x, g, t))(
                state.bundle.gradients
            )

        t = steps.halve_until_finite(points, t)
    found, count = attempt(t)
    return state._replace(
        trial=found, task=jnp.int32(EVALUATE), num_dual_steps=state.num_dual_steps + count
    )


def _accepts(problem: Problem, state: State, seen: Outcome) -> Array:
    settings, proposed = _settings(problem), state.trial
    if not settings.backtrack:
        # By (18), F rises by more than delta only if L0 is too small.
        return seen.decrease >= -(settings.delta or 0) - seen.noise
    if _is_quadratic(problem):
        allowance = (proposed.predicted - average(proposed.weights, state.bundle.errors)) / 2
    else:
        allowance = problem.geometry.distance(state.x, proposed.point) / proposed.step_size
    return seen.change <= allowance - reduce.smallest(proposed.decreases)  # (20)


def observe(problem: Problem, state: State, f: Array, gradient: Vector) -> tuple[State, Array]:
    """Take in f and its gradient at the trial point. Also says whether x moved there."""
    seen, proposed = outcome.measure(problem, state, f, gradient), state.trial
    searching = state.phase == SEARCH
    searching_moved = searching & (seen.length > 0)  # a step that is not allowed has no length
    accepted = seen.finite & (
        (state.phase == START) | (searching_moved & _accepts(problem, state, seen))
    )
    errors = jnp.where(accepted, proposed.decreases + seen.change, state.bundle.errors)
    cuts = bundle.insert(
        state.bundle._replace(errors=jnp.where(state.phase == START, jnp.inf, errors)),
        gradient,
        jnp.zeros_like(seen.error),
        rule=problem.method.replacement,
        is_centre=accepted,
        enabled=accepted,
        inverse=problem.geometry.inverse,
    )
    t = jnp.where(accepted, 2 * proposed.step_size, proposed.step_size / 2)
    t = jnp.where(searching & _settings(problem).backtrack, metric.in_range(t), state.step_size)
    state = progress.advance(problem, state, seen, gradient, accepted)
    task = jnp.where(state.task == REVIEW, REVIEW, SOLVE).astype(jnp.int32)
    return state._replace(bundle=cuts, step_size=t, task=task), accepted


def review(problem: Problem, state: State) -> State:
    return ending.review(problem, state)._replace(bundle=state.bundle)


def run(
    problem: Problem, carry: Any, evaluate: Callable[[Any], Any], going: Callable[[State], Array]
) -> Any:
    """Take steps while `going`. `evaluate` calls f at the trial point and observes it."""

    def perform(task: int, work: Callable[[Problem, State], State], carry: Any) -> Any:
        due = (carry.state.task == task) & (carry.state.status == Status.RUNNING)
        return carry._replace(state=control.update_if(due, lambda s: work(problem, s), carry.state))

    def attempt(carry: Any) -> Any:
        carry = evaluate(perform(SOLVE, solve, carry))
        return perform(REVIEW, review, carry)

    def backtrack(carry: Any) -> Any:
        steps_so_far = carry.state.num_steps
        return control.while_loop(
            lambda c: (c.state.num_steps == steps_so_far) & going(c.state), attempt, carry
        )

    return control.while_loop(lambda c: going(c.state), backtrack, carry)
