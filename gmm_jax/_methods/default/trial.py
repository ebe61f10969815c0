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

from gmm_jax._core import quasi_newton, steps, tolerances
from gmm_jax._core.quasi_newton import Metric, in_range
from gmm_jax._core.states import (
    Iterate,
    Outcome,
    Overshoot,
    Proposal,
    Stage,
    Status,
    first_that_holds,
    has_started,
)
from gmm_jax._jax import reduce
from gmm_jax._linalg import tree
from gmm_jax._linalg.vector import Vector
from gmm_jax._methods.default import plain_step
from gmm_jax._methods.default.measurement import Measured, measure
from gmm_jax._problem.problem import Problem

# Armijo's customary fraction of the predicted decrease.
_SUFFICIENT_DECREASE = 1e-4
# No step may gain more than this many times its predicted decrease.
_EXPLAINED = 5.0
# No step is longer than this many times the longest serious one, or a lucky pair could throw x
# onto a plateau. t grows by the same factor while f looks linear.
_GROWTH = 4.0
# The first step only measures the curvature. The second may be as long as that suggests, up to
# this fraction of the scales. A positive geometry knows those for certain.
_FIRST_RADIUS = 0.1
_FIRST_POSITIVE_RADIUS = 0.5
# f looks linear if a step gains this fraction of its predicted decrease.
_LINEAR_RATIO = 0.9
# f is a parabola along a step up to this misfit, and roughly one up to this.
_PARABOLA = 0.03
_ROUGH_PARABOLA = 0.25
# The new cut's error over the curvature is 1/2 on a parabola, and 3/4 on a fourth power. In this
# range f is nearer to the latter.
_QUARTIC = (0.62, 0.8)
# The boost settles where full steps gain this fraction of their predicted decrease, which is a
# little past the minimum along their line.
_AIMED_RATIO = 0.3
# The range of the boost. A larger one takes too many null steps to undo.
_MIN_BOOST = 1.5
_MAX_BOOST = 200.0
# A cut whose error is this many times the predicted decrease is from too far off to be of use.
_FAR_CUT = 1e3
# A step from the dual gives a pair if its curvature is this fraction of what the metric expected.
_LEAST_CURVATURE = 0.05
# A probe for Newton's step gives one if its curvature is this many times the rounding of F.
_CLEAR = 100.0
# The weight of the newest step in the roughness, and the roughness above which f is nonsmooth.
_ROUGHNESS_RATE = 0.07
_NONSMOOTH = 0.6


def is_nonsmooth(state: Iterate) -> Array:
    """Whether recent steps are evidence that f is nonsmooth."""
    return state.roughness > _NONSMOOTH


def metric_of(state: Iterate) -> Metric:
    assert state.metric is not None
    return state.metric


def first_radius(problem: Problem) -> float:
    """In the scales of the variables."""
    return _FIRST_POSITIVE_RADIUS if problem.is_positive else _FIRST_RADIUS


def _growth(problem: Problem, seen: Measured) -> Array:
    """How many times longer the next step may be: until the slope would have changed by itself."""
    outcome = seen.outcome
    linear = outcome.predicted / jnp.abs(outcome.curvature)
    return jnp.fmax(jnp.fmin(linear, first_radius(problem) / outcome.scaled_length), _GROWTH)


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
    serious = is_serious(state, proposal, seen)
    learns = _gives_pair(state, proposal, seen, serious)
    seen, serious, learns = reduce.once((seen, serious, learns), state)
    is_first = metric_of(state).radius <= problem.layout.eps**0.6
    growth = jnp.where(is_first, _growth(problem, seen), _GROWTH)
    state = state._replace(
        metric=_next_metric(problem, state, proposal, seen, serious, learns, growth),
        step_size=_next_step_size(proposal, seen, serious, learns, growth),
        overshoot=_next_overshoot(state, proposal, seen, serious, learns),
    )
    state = move(problem, state, proposal, seen, serious)
    if not problem.has_dual:
        return state
    return end_batch_if(is_nonsmooth(state), state)


def is_serious(state: Iterate, proposal: Proposal, seen: Measured) -> Array:
    """Armijo's test. A probe must lower F visibly, or curve down from a zero gradient."""
    outcome = seen.outcome
    visible = state.rounding + seen.noise
    armijo = outcome.decrease > _SUFFICIENT_DECREASE * jnp.maximum(outcome.predicted, 0)
    # Below the noise the gradients decide, but they must not walk F uphill.
    is_newton = proposal.is_probe & (proposal.stage == Stage.STEP)
    ceiling = state.first_value + jnp.where(is_newton, state.rounding, 0)
    armijo &= seen.value <= jnp.minimum(state.lowest_value + visible, ceiling)
    # A fall far beyond the slope may be rounding, far out on a plateau. Off a saddle it is real.
    is_explained = outcome.decrease <= _EXPLAINED * jnp.abs(outcome.predicted) + visible
    armijo &= is_explained | (is_newton & (seen.misfit < _ROUGH_PARABOLA))
    curves_down = (outcome.predicted == 0) & (outcome.decrease > 0) & (outcome.curvature < 0)
    helps = (outcome.decrease > visible) | curves_down
    helps &= proposal.stage < Stage.CONJUGATE  # those all belong to one x
    is_noisy = (state.noise > _CLEAR * state.rounding) & (outcome.predicted > 0)
    is_suspect = (proposal.stage == Stage.RAY) | ((proposal.stage == Stage.SMOOTH) & is_noisy)
    helps &= ~is_suspect | is_explained
    is_step = ~proposal.is_probe | proposal.from_dual | is_newton
    return outcome.finite & jnp.where(is_step, armijo, helps)


def _gives_pair(state: Iterate, proposal: Proposal, seen: Measured, serious: Array) -> Array:
    """A null step gives one too, if it was a parabola or a step from the dual that stayed near."""
    outcome = seen.outcome
    fit = seen.stiffness / seen.curvature
    usable = outcome.finite & (seen.curvature > 0) & (fit > 0) & (fit < jnp.inf)
    after_plain = serious | ((seen.misfit < _ROUGH_PARABOLA) & (seen.ratio > -10))
    after_dual = serious | ~is_far(state, outcome)
    after_dual &= seen.curvature > -_LEAST_CURVATURE * seen.slope
    after_probe = (proposal.stage >= Stage.CONJUGATE) & (
        outcome.curvature > _CLEAR * state.rounding
    )
    after_probe &= after_plain | is_nonsmooth(state) | (seen.misfit < _ROUGH_PARABOLA)
    after_step = jnp.where(proposal.from_dual, after_dual, after_plain)
    return usable & jnp.where(proposal.is_probe, after_probe, after_step)


def is_far(state: Iterate, outcome: Outcome) -> Array:
    """Whether the cut of a null step is too far off to be of use, or is not finite."""
    limit = _FAR_CUT * jnp.abs(outcome.predicted) + tolerances.noise(state)
    return ~(jnp.abs(outcome.error) < limit)


def _next_metric(
    problem: Problem,
    state: Iterate,
    proposal: Proposal,
    seen: Measured,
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

    unit = seen.curvature**-0.5

    def normalised(v: Vector) -> Vector:
        return Vector(jnp.where(learns, unit * block, 0) for block in v)

    s = normalised(seen.s)
    free_y = normalised(seen.free_y)
    is_exact = plain_step.is_exact(problem, state)
    pairs = old.pairs.add(s, tree.select(is_exact, normalised(seen.y), free_y), learns)

    # The usual scaling, <s, y> / <y, D y>, is far too small for the directions that no pair has
    # seen. The boost raises it until full steps overshoot a little.
    fits = (seen.misfit < _ROUGH_PARABOLA) & ~proposal.from_dual & ~proposal.is_probe
    surplus = jnp.clip(seen.ratio, 0, 1) - _AIMED_RATIO
    surplus = jnp.where(fits & (proposal.step_size == 1) & ~jnp.isnan(surplus), surplus, 0)
    boost = jnp.clip(old.boost * jnp.exp(surplus / 2), _MIN_BOOST, _MAX_BOOST)
    stiffness = seen.stiffness / seen.curvature
    scaling = jnp.where(fits, boost / stiffness, old.scaling)
    diagonal = old.diagonal
    learns &= ~proposal.is_probe  # they go where the curvature is least typical
    if diagonal is not None:
        energy = seen.energy / seen.curvature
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
    longer = jnp.where(seen.ratio > _LINEAR_RATIO, jnp.maximum(_GROWTH * t, 1), 1)
    with_pair = jnp.where(
        serious, longer, jnp.minimum(t / tolerances.HARDEST_SHRINK, 1) * _LINEAR_RATIO
    )
    without_pair = t * jnp.where(serious, growth, tolerances.backtracking_factor(seen.outcome))
    return in_range(jnp.where(learns, with_pair, without_pair))


def _next_overshoot(
    state: Iterate, proposal: Proposal, seen: Measured, serious: Array, learns: Array
) -> Overshoot | None:
    """If a step on a parabola has passed its minimum, the next pair starts from that minimum.

    Since `H y = s`, the next step ends where it would have ended from there. So the pairs are
    conjugate, as they would be with an exact line search, at no cost in calls of f.
    """
    if state.overshoot is None:
        return None
    fraction = -seen.slope / seen.curvature
    known = (
        learns
        & ~proposal.from_dual
        & ~proposal.is_probe
        & (seen.misfit < _PARABOLA)
        & (fraction > 0)
        & (fraction < 1)
    )

    def beyond(old: Array, along: Array) -> Array:
        return jnp.where(known, jnp.where(serious, along, old) - fraction * along, 0)

    return Overshoot(
        point=tree.each(beyond, state.overshoot.point, seen.s),
        gradient=tree.each(beyond, state.overshoot.gradient, seen.y),
    )


def _next_roughness(state: Iterate, proposal: Proposal, seen: Measured) -> Array:
    """A smooth f looks like a parabola once steps are short. A nonsmooth one never does.

    Nor does a curved valley, but there f is visibly not convex, and cuts would be false walls.
    Its roughness never comes as near to 1 as that of a nonsmooth f does. A line along such a
    valley climbs its wall as a fourth power, so that shape is no evidence either way.
    """
    outcome = seen.outcome
    noise = state.rounding + seen.noise
    change = _ROUGHNESS_RATE * ((seen.misfit > _PARABOLA) - state.roughness)
    change = jnp.where(_PARABOLA * outcome.curvature > 3 * noise, change, 0)
    shape = outcome.error / outcome.curvature
    change = jnp.where((shape > _QUARTIC[0]) & (shape < _QUARTIC[1]), 0, change)
    least_error = jnp.minimum(outcome.error, outcome.curvature - outcome.error)
    concave = least_error < -_PARABOLA * jnp.abs(outcome.predicted) - noise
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
        roughness=_next_roughness(state, proposal, seen),
        proposal=state.proposal._replace(pending=jnp.array(False)),
        outcome=outcome._replace(serious=moves),
    )
    return end_batch_if(outcome.length <= tolerances.short_step(problem), state)


def end_batch_if(condition: Array, state: Iterate) -> Iterate:
    """Call the supervisor before the next trial."""
    return state._replace(batch_end=jnp.where(condition, state.num_evals, state.batch_end))
