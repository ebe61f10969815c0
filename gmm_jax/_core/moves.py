"""Whether a trial is a serious step, and the one place where x moves. All methods share them."""

import jax.numpy as jnp
from jax import Array

from gmm_jax._core import tolerances
from gmm_jax._core.constants import TRIAL
from gmm_jax._core.measurement import Measured
from gmm_jax._core.states import (
    Iterate,
    Proposal,
    Stage,
    Status,
    first_that_holds,
    has_started,
    is_nonsmooth,
)
from gmm_jax._linalg import tree
from gmm_jax._problem.problem import Problem


def is_serious(state: Iterate, proposal: Proposal, seen: Measured) -> Array:
    """Armijo's test. A probe must lower F visibly, or curve down from a zero gradient."""
    outcome = seen.outcome
    visible = state.rounding + seen.noise
    armijo = outcome.decrease > TRIAL.sufficient_decrease * jnp.maximum(outcome.predicted, 0)
    # Below the noise the gradients decide, but they must not walk F uphill.
    is_newton = proposal.is_probe & (proposal.stage == Stage.STEP)
    ceiling = state.first_value + jnp.where(is_newton, state.rounding, 0)
    armijo &= seen.value <= jnp.minimum(state.lowest_value + visible, ceiling)
    # A fall far beyond the slope may be rounding, far out on a plateau. Off a saddle it is real.
    is_explained = outcome.decrease <= TRIAL.explained * jnp.abs(outcome.predicted) + visible
    armijo &= is_explained | (is_newton & (seen.misfit < TRIAL.rough_parabola))
    curves_down = (outcome.predicted == 0) & (outcome.decrease > 0) & (outcome.curvature < 0)
    helps = (outcome.decrease > visible) | curves_down
    helps &= proposal.stage < Stage.CONJUGATE  # those all belong to one x
    is_noisy = (state.noise > TRIAL.noisy * state.rounding) & (outcome.predicted > 0)
    is_suspect = (proposal.stage == Stage.RAY) | ((proposal.stage == Stage.SMOOTH) & is_noisy)
    helps &= ~is_suspect | is_explained
    is_step = ~proposal.is_probe | proposal.from_dual | is_newton
    return outcome.finite & jnp.where(is_step, armijo, helps)


def _next_roughness(problem: Problem, state: Iterate, proposal: Proposal, seen: Measured) -> Array:
    """A smooth f looks like a parabola once steps are short. A nonsmooth one never does.

    Nor does a curved valley, but there f is visibly not convex, and cuts would be false walls.
    Its roughness never comes as near to 1 as that of a nonsmooth f does. A line along such a
    valley climbs its wall as a fourth power, so that shape is no evidence either way.
    """
    if problem.is_smooth:
        return state.roughness
    outcome = seen.outcome
    noise = state.rounding + seen.noise
    change = TRIAL.roughness_rate * ((seen.misfit > TRIAL.parabola) - state.roughness)
    change = jnp.where(TRIAL.parabola * outcome.curvature > 3 * noise, change, 0)
    is_evidence = (outcome.length < problem.corners_below) | is_nonsmooth(state)
    change = jnp.where(is_evidence, change, jnp.minimum(change, 0))
    shape = outcome.error / outcome.curvature
    change = jnp.where((shape > TRIAL.quartic[0]) & (shape < TRIAL.quartic[1]), 0, change)
    least_error = jnp.minimum(outcome.error, outcome.curvature - outcome.error)
    concave = least_error < -TRIAL.parabola * jnp.abs(outcome.predicted) - noise
    change = jnp.where(concave & (state.roughness < 0.9), -state.roughness / 2, change)
    return state.roughness + jnp.where(outcome.finite & ~proposal.is_probe, change, 0)


def move(
    problem: Problem, state: Iterate, proposal: Proposal, seen: Measured, serious: Array
) -> Iterate:
    """Count the trial, and move x if it is a serious step. x moves here and nowhere else."""
    outcome = seen.outcome
    first = ~has_started(state)
    serious = serious & ~first
    moves = serious | (first & outcome.finite)
    target = -jnp.inf if problem.target is None else problem.target
    status = first_that_holds(
        (first & ~outcome.finite, Status.NONFINITE),
        (moves & (seen.value <= target), Status.TARGET_REACHED),
        (seen.value == -jnp.inf, Status.UNBOUNDED),
    )
    # A null step leaves x where it was, so however long it is, it cannot raise the estimate.
    residual = jnp.where(serious, outcome.length, jnp.fmin(outcome.length, state.residual))
    searching = outcome.finite & ~first & ~proposal.is_probe
    state = state._replace(
        x=tree.select(moves, proposal.point, state.x),
        status=status,
        residual=jnp.where(searching, residual, state.residual),
        num_steps=state.num_steps + serious,
        num_evals=state.num_evals + 1,
        f=jnp.where(moves | first, seen.f, state.f),
        psi=tree.select(moves, seen.psi, state.psi),
        gradient=tree.select(moves, seen.gradient, state.gradient),
        first_value=jnp.where(first, seen.value, state.first_value),
        lowest_value=jnp.where(
            moves, jnp.minimum(state.lowest_value, seen.value), state.lowest_value
        ),
        rounding=jnp.where(moves, seen.rounding, state.rounding),
        noise=seen.noise
        * jnp.where(serious, jnp.fmin(seen.height / tolerances.height(state), 1), 1),
        roughness=_next_roughness(problem, state, proposal, seen),
        proposal=state.proposal._replace(pending=jnp.array(False)),
        outcome=outcome._replace(serious=moves),
    )
    return end_batch_if(outcome.length <= tolerances.short_step(problem), state)


def end_batch_if(condition: Array, state: Iterate) -> Iterate:
    """Call the supervisor before the next trial."""
    return state._replace(batch_end=jnp.where(condition, state.num_evals, state.batch_end))
