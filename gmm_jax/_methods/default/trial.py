"""One trial of the default method: a quasi-Newton step with backtracking on L = 1 / t.

    proposal = propose(state)              the step (5) in the learned metric
    f, gradient = oracle(proposal.point)
    state = observe(state, proposal, f, gradient)

`observe` judges the step, moves x if it is a serious step, updates the metric and t, and notes
whether f looked like a parabola. A trial has no phases: a probe, or a step from the dual, is a
trial whose point was chosen elsewhere. The supervisor reads `state.outcome` afterwards.
"""

import jax.numpy as jnp
from jax import Array

from gmm_jax._core import moves, quasi_newton, steps, tolerances
from gmm_jax._core.constants import TRIAL
from gmm_jax._core.measurement import Measured, measure
from gmm_jax._core.quasi_newton import Metric, in_range
from gmm_jax._core.states import (
    Iterate,
    Outcome,
    Proposal,
    Stage,
    is_nonsmooth,
)
from gmm_jax._jax import reduce
from gmm_jax._linalg import tree
from gmm_jax._linalg.vector import Vector
from gmm_jax._methods.default import plain_step
from gmm_jax._methods.default.constants import STEP
from gmm_jax._methods.default.own import Overshoot, metric_of, search_of
from gmm_jax._methods.default.pair import Pair, of_trial
from gmm_jax._problem.problem import Problem


def first_radius(problem: Problem) -> float:
    """In the scales of the variables."""
    return STEP.first_positive_radius if problem.is_positive else STEP.first_radius


def _growth(problem: Problem, seen: Measured) -> Array:
    """How many times longer the next step may be: until the slope would have changed by itself."""
    outcome = seen.outcome
    linear = outcome.predicted / jnp.abs(outcome.curvature)
    return jnp.fmax(jnp.fmin(linear, first_radius(problem) / outcome.scaled_length), STEP.growth)


def propose(problem: Problem, state: Iterate) -> Proposal:
    """The pending proposal if there is one, and else the plain step `y = x - t H g`."""
    metric = metric_of(state)
    if metric.pairs is None:  # every step then comes from the dual
        return state.proposal
    step, t = plain_step.propose(problem, state, metric)
    step, fraction = steps.within(problem, state.x, step, metric.scales, metric.radius)
    plain = state.proposal._replace(
        point=step.point,
        aggregate=state.gradient,
        error=jnp.zeros_like(state.f),
        gain=None if state.psi is None else step.gain,
        step_size=fraction * t,
        from_dual=jnp.array(False),
        is_probe=jnp.array(False),
        stage=jnp.int32(Stage.NONE),
    )
    return tree.select(state.proposal.pending, state.proposal, plain)


def observe(
    problem: Problem, state: Iterate, proposal: Proposal, f: Array, gradient: Vector
) -> Iterate:
    """Take in f and its gradient at the proposed point."""
    seen = measure(problem, state, proposal, f, gradient)
    serious = moves.is_serious(state, proposal, seen)
    pair = of_trial(problem, state, proposal, seen)
    learns = _gives_pair(state, proposal, seen, pair, serious)
    is_first = metric_of(state).radius <= problem.layout.eps**0.6
    left_corner = problem.unless_smooth(is_first & _has_left_a_corner(state, seen.outcome))
    learns &= ~left_corner
    seen, pair, serious, learns = reduce.once((seen, pair, serious, learns), state)
    growth = jnp.where(is_first, _growth(problem, seen), STEP.growth)
    overshoot = _next_overshoot(state, proposal, seen, pair, serious, learns)
    state = state._replace(
        metric=_next_metric(problem, state, proposal, seen, pair, serious, learns, growth),
        step_size=_next_step_size(proposal, seen, serious, learns, growth),
        own=search_of(state)._replace(overshoot=overshoot),
    )
    state = moves.move(problem, state, proposal, seen, serious)
    if not problem.is_smooth:
        state = _afresh_if(left_corner, problem, state)
    if not problem.has_dual:
        return state
    return moves.end_batch_if(is_nonsmooth(state), state)


def _afresh_if(left_corner: Array, problem: Problem, state: Iterate) -> Iterate:
    """The first step has then measured a jump and no curvature, so the next takes its place."""
    metric = metric_of(state)
    radius = jnp.where(left_corner, first_radius(problem), metric.radius)
    step_size = jnp.where(left_corner, 1, state.step_size)
    return state._replace(metric=metric._replace(radius=radius), step_size=step_size)


def _has_left_a_corner(state: Iterate, outcome: Outcome) -> Array:
    """Whether the slope changed right at x, so that the new cut passes through f(x)."""
    is_clear = outcome.curvature > STEP.clear * state.rounding
    return is_clear & (jnp.abs(outcome.error) < STEP.at_corner * outcome.curvature)


def _gives_pair(
    state: Iterate, proposal: Proposal, seen: Measured, pair: Pair, serious: Array
) -> Array:
    """A null step gives one too, if it was a parabola or a step from the dual that stayed near."""
    outcome = seen.outcome
    fit = pair.stiffness / pair.curvature
    usable = outcome.finite & (pair.curvature > 0) & (fit > 0) & (fit < jnp.inf)
    after_plain = serious | ((seen.misfit < TRIAL.rough_parabola) & (seen.ratio > -10))
    after_dual = serious | ~is_far(state, outcome)
    after_dual &= pair.curvature > -STEP.least_curvature * pair.slope
    after_probe = (proposal.stage >= Stage.CONJUGATE) & (
        outcome.curvature > STEP.clear * state.rounding
    )
    after_probe &= after_plain | is_nonsmooth(state) | (seen.misfit < TRIAL.rough_parabola)
    after_step = jnp.where(proposal.from_dual, after_dual, after_plain)
    return usable & jnp.where(proposal.is_probe, after_probe, after_step)


def is_far(state: Iterate, outcome: Outcome) -> Array:
    """Whether the cut of a null step is too far off to be of use, or is not finite."""
    limit = STEP.far_cut * jnp.abs(outcome.predicted) + tolerances.noise(state)
    return ~(jnp.abs(outcome.error) < limit)


def _next_metric(
    problem: Problem,
    state: Iterate,
    proposal: Proposal,
    seen: Measured,
    pair: Pair,
    serious: Array,
    learns: Array,
    growth: Array,
) -> Metric:
    """The BFGS update. Across a nonsmooth point y is large, so H shrinks there and only there."""
    old = metric_of(state)
    scales = tree.each(
        lambda scale, y: jnp.where(serious, jnp.maximum(scale, jnp.abs(y)), scale),
        old.scales,
        proposal.point,
    )
    length = seen.outcome.scaled_length
    reach = jnp.where(serious & (length > 0), growth * length, 0)
    new = old._replace(scales=scales, radius=jnp.maximum(old.radius, reach))
    if old.pairs is None:
        return new

    unit = pair.curvature**-0.5

    def normalised(v: Vector) -> Vector:
        return Vector(jnp.where(learns, unit * block, 0) for block in v)

    s = normalised(pair.s)
    free_y = normalised(pair.free_y)
    is_exact = plain_step.is_exact(problem, state)
    pairs = old.pairs.add(s, tree.select(is_exact, normalised(pair.y), free_y), learns)

    # The usual scaling, <s, y> / <y, D y>, is far too small for the directions that no pair has
    # seen. The boost raises it until full steps overshoot a little.
    fits = (seen.misfit < TRIAL.rough_parabola) & ~proposal.from_dual & ~proposal.is_probe
    surplus = jnp.clip(seen.ratio, 0, 1) - STEP.aimed_ratio
    surplus = jnp.where(fits & (proposal.step_size == 1) & ~jnp.isnan(surplus), surplus, 0)
    boost = jnp.clip(old.boost * jnp.exp(surplus / 2), STEP.min_boost, STEP.max_boost)
    stiffness = pair.stiffness / pair.curvature
    scaling = jnp.where(fits, boost / stiffness, old.scaling)
    diagonal = old.diagonal
    learns &= ~proposal.is_probe  # they go where the curvature is least typical
    if diagonal is not None:
        energy = pair.energy / pair.curvature
        fitted = quasi_newton.next_diagonal(diagonal, s, free_y, stiffness, energy)
        diagonal = tree.select(learns, problem.psi.restrict(fitted), diagonal)
        scaling *= stiffness  # which the new diagonal has been divided by
    scaling = jnp.where(learns, scaling, old.scaling)
    return new._replace(pairs=pairs, diagonal=diagonal, scaling=scaling, boost=boost)


def _next_step_size(
    proposal: Proposal, seen: Measured, serious: Array, learns: Array, growth: Array
) -> Array:
    """t backtracks as in a line search, and returns to 1 once a pair holds the curvature."""
    t = proposal.step_size
    longer = jnp.where(seen.ratio > STEP.linear_ratio, jnp.maximum(STEP.growth * t, 1), 1)
    with_pair = jnp.where(
        serious, longer, jnp.minimum(t / TRIAL.hardest_shrink, 1) * STEP.linear_ratio
    )
    without_pair = t * jnp.where(serious, growth, tolerances.backtracking_factor(seen.outcome))
    return in_range(jnp.where(learns, with_pair, without_pair))


def _next_overshoot(
    state: Iterate, proposal: Proposal, seen: Measured, pair: Pair, serious: Array, learns: Array
) -> Overshoot | None:
    """If a step on a parabola has passed its minimum, the next pair starts from that minimum.

    Since `H y = s`, the next step ends where it would have ended from there. So the pairs are
    conjugate, as they would be with an exact line search, at no cost in calls of f.
    """
    old = search_of(state).overshoot
    if old is None:
        return None
    fraction = -pair.slope / pair.curvature
    known = (
        learns
        & ~proposal.from_dual
        & ~proposal.is_probe
        & (seen.misfit < TRIAL.parabola)
        & (fraction > 0)
        & (fraction < 1)
    )

    def beyond(old: Array, along: Array) -> Array:
        return jnp.where(known, jnp.where(serious, along, old) - fraction * along, 0)

    return Overshoot(
        point=tree.each(beyond, old.point, pair.s),
        gradient=tree.each(beyond, old.gradient, pair.y),
    )
