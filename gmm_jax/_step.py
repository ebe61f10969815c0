"""The iteration: `observe` takes in f at the trial point, and `propose` picks the next one."""

import jax.numpy as jnp
from jax import Array

from gmm_jax import (
    _backtracking,
    _bundle,
    _control,
    _metric,
    _monitor,
    _outcome,
    _probe,
    _reduce,
    _stopping,
    _tree,
)
from gmm_jax._bundle import Bundle
from gmm_jax._metric import Metric
from gmm_jax._outcome import Outcome
from gmm_jax._problem import Problem
from gmm_jax._state import (
    CHECK,
    FORMAT_VERSION,
    PROBE,
    SEARCH,
    START,
    Monitor,
    State,
    Status,
    Trial,
)
from gmm_jax._tree import Vector

# Calls of f for one step of a loop that the user owns, which must return even if none is accepted.
MAX_TRIALS = 100
# A cut whose error is this many times the predicted decrease is from too far off to be of use.
_MAX_ERROR_FOR_CUT = 1e3
# A rejected trial gives a pair if F rose by at most this many times the predicted decrease, with a
# shape this close to the 1/2 of a parabola. Far out on a function of linear growth, pairs would
# lengthen the steps that already overshoot.
_MAX_RISE_FOR_PAIR, _SHAPE_FOR_PAIR = 10.0, 0.2


def blank(problem: Problem, x0: Vector) -> State:
    """A state whose first trial is x0, moved into the domain."""
    x, paper = problem.enter(x0), problem.paper
    zero, count = jnp.zeros((), problem.layout.dtype), jnp.int32(0)
    psi = None if problem.psi.is_zero else problem.psi.value(x)
    step_size = zero + (1 if paper is None else 1 / paper.L0)
    bundle = _bundle.empty(
        problem.cuts,
        x,
        with_norms=problem.replacement == "max_norm",
        with_gram=paper is not None and problem.is_quadratic_dual and problem.cuts > 1,
    )
    return State(
        x=x,
        status=jnp.where(problem.is_valid(), Status.RUNNING, Status.INVALID_INPUT).astype(
            jnp.int32
        ),
        residual=zero + jnp.inf,
        num_steps=count,
        num_evals=count,
        num_dual_steps=count,
        f=zero + jnp.nan,
        psi=psi,
        gradient=_tree.zeros_like(x),
        step_size=step_size,
        bundle=bundle,
        metric=_metric.empty(problem, x) if problem.pairs else None,
        trial=Trial(x, step_size, bundle.weights, bundle.errors, psi, zero, zero, zero),
        monitor=_monitor.blank(zero.dtype),
        version=jnp.int32(FORMAT_VERSION),
    )


def restart(problem: Problem, state: State, x: Vector) -> State:
    """A new run from `x`, which keeps the metric."""
    fresh = blank(problem, x)
    usable = jnp.isfinite(state.f) & ~state.monitor.kinked & (problem.pairs > 0)
    learned = _tree.select(usable, (state.metric, state.f), (fresh.metric, fresh.f))
    return fresh._replace(metric=learned[0], f=learned[1])


def _carried_errors(state: State, outcome: Outcome, accepted: Array) -> Array:
    """The errors of the cuts at the next centre."""
    return jnp.where(accepted, state.trial.decreases + outcome.change, state.bundle.errors)


def _is_concave(errors: Array, outcome: Outcome) -> Array:
    """Whether a cut lies above f, which shows that f is not convex here."""
    slack = 4 * outcome.noise + 0.01 * jnp.abs(outcome.curvature)
    return outcome.finite & (jnp.minimum(_reduce.smallest(errors), outcome.error) < -slack)


def _next_bundle(
    problem: Problem,
    state: State,
    outcome: Outcome,
    gradient: Vector,
    accepted: Array,
    stale: Array,
) -> Bundle:
    """Carry the cuts to the next centre, or drop them if `stale`, and add the new one."""
    bundle, trial = state.bundle, state.trial
    errors, enabled = _carried_errors(state, outcome, accepted), accepted
    at_centre = jnp.arange(problem.cuts) == bundle.centre
    if problem.paper is None:
        errors = jnp.maximum(errors, 0)
        tame = outcome.error < _MAX_ERROR_FOR_CUT * jnp.abs(trial.predicted) + outcome.noise
        enabled |= outcome.finite & (tame | (state.monitor.phase != SEARCH))
    if problem.pairs:
        # While the metric leads, a cut shapes one step only. On a non-convex f it may be a false
        # wall, which ever shorter steps would approach and never cross.
        stale |= accepted & ~state.monitor.kinked & (trial.weights > 0) & ~at_centre
    errors = jnp.where(stale & (accepted | ~at_centre), jnp.inf, errors)
    return _bundle.insert(
        bundle._replace(errors=errors, weights=trial.weights),
        gradient,
        jnp.where(accepted, 0, jnp.abs(outcome.error)),
        rule=problem.replacement,
        is_centre=accepted,
        enabled=enabled,
        inverse=problem.geometry.inverse,
    )


def _next_metric(
    problem: Problem,
    state: State,
    outcome: Outcome,
    gradient: Vector,
    accepted: Array,
    monitor: Monitor,
) -> tuple[Metric | None, Array]:
    """Learn from the trial, unless f has kinks. Also says whether it did."""
    if state.metric is None:
        return None, jnp.array(False)
    trial, ratio = state.trial, outcome.decrease / state.trial.predicted
    parabolic = jnp.abs(outcome.error / outcome.curvature - 0.5) < _SHAPE_FOR_PAIR
    usable = accepted | (state.monitor.phase == PROBE) | (parabolic & (ratio > -_MAX_RISE_FOR_PAIR))
    metric, learned = _metric.learn(
        problem,
        _metric.steer(state.metric, ratio, trial.step_size == 1),
        _tree.subtract(trial.point, state.x),
        _tree.subtract(gradient, state.gradient),
        outcome.curvature,
        enabled=usable & outcome.finite & ~monitor.kinked,
        thaw=(state.monitor.doubts > 0) & (monitor.pending == Status.RUNNING),
    )
    return _metric.forget(metric, monitor.kinked | _probe.is_uphill(problem, state)), learned


def observe(problem: Problem, state: State, f: Array, gradient: Vector) -> tuple[State, Array]:
    """Take in f and its gradient at the trial point. Also says whether x moved there."""
    trial, phase = state.trial, state.monitor.phase
    starting = phase == START
    outcome = _outcome.measure(problem, state, f, gradient)
    accepted = _backtracking.accepts(problem, state, outcome)
    x = _tree.select(accepted, trial.point, state.x)
    monitor, status, residual = _stopping.judge(problem, state, outcome, accepted)
    stale = starting | ((phase == PROBE) & (monitor.phase == CHECK))
    if problem.paper is None:
        # No old cut can then be trusted, and what looked like kinks may be a curved valley.
        concave = _is_concave(_carried_errors(state, outcome, accepted), outcome)
        monitor = monitor._replace(roughness=jnp.where(concave, 0, monitor.roughness))
        stale |= concave
    bundle = _next_bundle(problem, state, outcome, gradient, accepted, stale)
    metric, learned = _next_metric(problem, state, outcome, gradient, accepted, monitor)
    step_size = _backtracking.next_step_size(problem, state, outcome, accepted, learned, monitor)
    if problem.paper is None:
        scale = _control.cond(
            jnp.isnan(state.f),
            lambda: _backtracking.first_scale(problem, metric, x, gradient),
            step_size if metric is None else metric.scale,
        )
        if metric is None:
            step_size = scale
        else:
            metric = metric._replace(scale=scale)
    limits = jnp.finfo(step_size.dtype)
    kept = accepted | starting
    state = state._replace(
        x=x,
        status=status,
        residual=residual,
        num_steps=state.num_steps + (accepted & ~starting),
        num_evals=state.num_evals + 1,
        f=jnp.where(kept, f.astype(state.f.dtype), state.f),
        psi=_tree.select(kept, trial.psi, state.psi),
        gradient=_tree.select(accepted, gradient, state.gradient),
        step_size=jnp.clip(step_size, limits.tiny**0.9, limits.max**0.9),
        bundle=bundle,
        metric=metric,
        monitor=monitor,
    )
    return state, accepted
