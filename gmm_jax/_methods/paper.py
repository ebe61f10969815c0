"""The method (26) as Nesterov and Florea print it. (21) keeps L fixed, and (5) keeps one cut.

Three loops are nested: the driver's over the steps, its batch of trials, which here is the
backtracking on L, and Frank-Wolfe (31). t stands for 1 / L. The paper has no rule for stopping, so
the convergence check is the default's. Its probes change neither x, nor L, nor the cuts.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from gmm_jax._core import bundle, frank_wolfe, measurement, moves, steps, tolerances
from gmm_jax._core.frank_wolfe import Dual, average
from gmm_jax._core.quasi_newton import in_range
from gmm_jax._core.states import (
    Iterate,
    Outcome,
    Proposal,
    Stage,
    Task,
    blank,
    first_that_holds,
    has_started,
)
from gmm_jax._jax import control, reduce
from gmm_jax._linalg import tree
from gmm_jax._linalg.vector import Vector
from gmm_jax._problem.method import PaperMethod
from gmm_jax._problem.problem import Problem
from gmm_jax._stopping import check, newton, progress

# With no delta, the gap (14) that counts as solved, as a fraction of the predicted decrease. The
# cost of (31) grows like its inverse.
_RELATIVE_GAP = 0.25
# Steps of (31): for a user's delta, which may be too small to reach, and for the relative gap,
# which near the minimiser always is. The latter then gives way to the plain step (5).
_MAX_STEPS = 100_000
_MAX_RELATIVE_STEPS = 300


def _settings(problem: Problem) -> PaperMethod:
    assert isinstance(problem.method, PaperMethod)
    return problem.method


def _is_quadratic(problem: Problem) -> bool:
    """Whether the dual is the QP (38)."""
    return problem.is_free and problem.is_euclidean


def start(problem: Problem, x0: Vector) -> Iterate:
    x = problem.enter(x0)
    cuts = bundle.empty(
        problem.cuts,
        x,
        with_norms=problem.method.replacement == "max_norm",
        with_gram=_is_quadratic(problem) and problem.cuts > 1,
    )
    return blank(problem, x, cuts, None, 1 / _settings(problem).L0)


def _weights(problem: Problem, state: Iterate, t: Array) -> tuple[Array, Array]:
    """The loop (31) from uniform weights, and the number of its steps."""
    cuts = state.bundle
    delta = _settings(problem).delta
    filled = jnp.isfinite(cuts.errors).astype(t.dtype)
    stepper = steps.in_geometry(problem, state.x, t)
    uniform = filled / jnp.sum(filled)
    if problem.cuts == 1:
        return uniform, jnp.int32(0)

    def gradient_at(weights: Array) -> Array:
        if cuts.gram is not None:
            return cuts.errors + t * tree.matmul(cuts.gram, weights)  # (37)
        y = stepper.step(tree.combine(weights, cuts.gradients)).point  # (12)
        slopes = tree.project(cuts.gradients, y - state.x)
        return bundle.decreases(cuts, slopes)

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


def _step(problem: Problem, state: Iterate) -> Proposal:
    """The trial point `x_+` of (15) for the present L."""
    x = state.x
    cuts = state.bundle
    t = state.step_size
    if not problem.is_euclidean:
        # Where a step does not exist, L is doubled with no call of f. One that exists for each cut
        # exists for their mixes.
        def points(t: Array) -> Vector:
            return jax.vmap(lambda g: problem.geometry.step(problem.psi, x, g, t))(cuts.gradients)

        t = steps.halve_until_finite(points, t)
    weights, count = _weights(problem, state, t)
    aggregate = tree.combine(weights, cuts.gradients)
    step = steps.in_geometry(problem, x, t).step(aggregate)
    step, _ = steps.within(problem, x, step, tree.ones_like(x), jnp.inf)
    return state.proposal._replace(
        point=step.point,
        aggregate=aggregate,
        error=average(weights, cuts.errors),
        gain=None if state.psi is None else step.gain,
        step_size=t,
        dual_steps=count,
        from_dual=reduce.entry(weights, cuts.centre) < 1,
        is_probe=jnp.array(False),
    )


def propose(problem: Problem, state: Iterate) -> Proposal:
    """The pending proposal if there is one, and else the step of the method."""
    return control.cond(~state.proposal.pending, lambda: _step(problem, state), state.proposal)


def _is_serious(
    problem: Problem, state: Iterate, proposal: Proposal, outcome: Outcome, decreases: Array
) -> Array:
    """The test (20). `decreases` are those of f that the cuts predict."""
    settings = _settings(problem)
    if not settings.backtrack:
        # By (18), F rises by more than delta only if L0 is too small.
        return outcome.decrease >= -(settings.delta or 0) - tolerances.noise(state)
    if _is_quadratic(problem):
        allowance = (outcome.predicted - proposal.error) / 2
    else:
        allowance = problem.geometry.distance(state.x, proposal.point) / proposal.step_size
    return outcome.change <= allowance - reduce.smallest(decreases)


def observe(
    problem: Problem, state: Iterate, proposal: Proposal, f: Array, gradient: Vector
) -> Iterate:
    """Take in f and its gradient at the proposed point."""
    seen = measurement.measure(problem, state, proposal, f, gradient)
    old = state.bundle
    slopes = tree.project(old.gradients, proposal.point - state.x)
    decreases = bundle.decreases(old, slopes)
    searching = has_started(state) & ~proposal.is_probe
    # A step that was not allowed has no length, and L must grow as after any other null step.
    serious = searching & seen.outcome.finite & (seen.outcome.length > 0)
    serious &= _is_serious(problem, state, proposal, seen.outcome, decreases)
    # Newton's step may give x its last digits, but must not stand in for the method.
    polishes = (proposal.stage == Stage.STEP) & (
        seen.outcome.decrease <= tolerances.slight_fall(state)
    )
    serious |= polishes & proposal.is_probe & moves.is_serious(state, proposal, seen)
    spread = tolerances.spread(problem, state, proposal.aggregate)
    proposal = proposal._replace(spread=spread)
    state = moves.move(problem, state._replace(proposal=proposal), proposal, seen, serious)

    moved = state.outcome.serious
    cuts = bundle.insert(
        old._replace(errors=jnp.where(serious, decreases + seen.outcome.change, old.errors)),
        seen.gradient,
        jnp.zeros_like(spread),
        rule=problem.method.replacement,
        is_centre=moved,
        enabled=moved,
        inverse=problem.geometry.inverse,
    )
    t = in_range(jnp.where(serious, 2 * proposal.step_size, proposal.step_size / 2))
    state = state._replace(
        bundle=cuts._replace(stored_at=state.num_evals),
        step_size=jnp.where(searching & _settings(problem).backtrack, t, state.step_size),
        num_dual_steps=state.num_dual_steps + jnp.where(searching, proposal.dual_steps, 0),
    )
    return moves.end_batch_if(moved, state)


def after_batch(problem: Problem, state: Iterate) -> Iterate:
    """Judge the progress of the search."""
    state, advice = progress.review(problem, state)
    task = first_that_holds(
        (state.check.stage >= Stage.MEASURE, Task.NEWTON), (advice.check_is_due, Task.CHECK)
    )
    return state._replace(task=task, batch_end=advice.batch_end)


def _run_check(problem: Problem, state: Iterate) -> Iterate:
    state = check.advance(problem, state)[0]
    return state._replace(task=first_that_holds((state.check.stage == Stage.MEASURE, Task.NEWTON)))


def _run_newton(problem: Problem, state: Iterate) -> Iterate:
    return newton.advance(problem, state)[0]._replace(task=jnp.int32(Task.TRIALS))


def tasks(problem: Problem) -> dict[Task, Callable[[Problem, Iterate], Iterate]]:
    return {Task.CHECK: _run_check, Task.NEWTON: _run_newton}
