"""The iteration: `observe` takes in f at the trial point, and `propose` picks the next one."""

import jax.numpy as jnp
from jax import Array

from gmm_jax import _backtracking, _bundle, _control, _metric, _outcome, _stopping, _tree
from gmm_jax._problem import Problem
from gmm_jax._state import CHECK, FORMAT_VERSION, PROBE, START, State, Status, Trial
from gmm_jax._tree import Vector
from gmm_jax._x import X


# Calls of f for one step of a loop that the user owns, which must return even if none is accepted.
MAX_TRIALS = 100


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
        status=jnp.where(problem.is_valid(), Status.RUNNING, Status.INVALID_INPUT).astype(jnp.int32),
        residual=zero + jnp.inf,
        num_steps=count,
        num_evals=count,
        num_dual_steps=count,
        f=zero + jnp.nan,
        psi=psi,
        gradient=_tree.zeros_like(x),
        step_size=step_size,
        allowance=zero + jnp.inf,
        bundle=bundle,
        metric=_metric.empty(problem, x) if problem.pairs else None,
        trial=Trial(x, step_size, bundle.weights, bundle.errors, psi, zero, zero, zero),
        monitor=_stopping.blank(zero.dtype),
        version=jnp.int32(FORMAT_VERSION),
    )


def restart(problem: Problem, state: State, x: Vector) -> State:
    """A new run from `x`, which keeps the metric."""
    fresh = blank(problem, x)
    usable = jnp.isfinite(state.f) & ~state.monitor.kinked & (problem.pairs > 0)
    learned = _tree.select(usable, (state.metric, state.f), (fresh.metric, fresh.f))
    return fresh._replace(metric=learned[0], f=learned[1])


def observe(problem: Problem, state: State, f: Array, gradient: Vector) -> tuple[State, Array]:
    """Take in f and its gradient at the trial point. Also says whether x moved there."""
    trial, phase = state.trial, state.monitor.phase
    starting = phase == START
    d, y = _tree.subtract(trial.point, state.x), _tree.subtract(gradient, state.gradient)
    outcome = _outcome.measure(problem, state, f, d, y)
    accepted = _backtracking.accepts(problem, state, outcome)
    x = _tree.select(accepted, trial.point, state.x)
    monitor, status, residual = _stopping.judge(problem, state, outcome, accepted, _tree.max_abs(x))
    tame = outcome.finite & (accepted | (phase == PROBE) | (outcome.decrease > -X("WILD",1e3) * jnp.abs(trial.predicted)))

    bundle = state.bundle
    errors = jnp.where(accepted, trial.decreases + outcome.change, bundle.errors)
    new_error = jnp.where(accepted, 0, outcome.error)
    slack = 4 * outcome.noise + 0.01 * jnp.abs(outcome.curvature)
    concave = outcome.finite & (jnp.minimum(jnp.min(errors), outcome.error) < -slack)
    stale = starting | ((phase == PROBE) & (monitor.phase == CHECK))
    if problem.paper is None:
        stale |= concave
        errors = jnp.maximum(errors, 0)
    is_centre = jnp.arange(problem.cuts) == bundle.centre
    errors = jnp.where(stale & (accepted | ~is_centre), jnp.inf, errors)
    bundle = _bundle.insert(
        bundle._replace(errors=errors, weights=trial.weights),
        gradient,
        jnp.abs(new_error),
        rule=problem.replacement,
        is_centre=accepted,
        enabled=accepted if problem.paper else tame,
        inverse=problem.geometry.inverse,
    )

    metric, learned = state.metric, jnp.array(False)
    if metric is not None:
        usable = ~monitor.kinked & tame & (accepted | ((outcome.decrease > -X("RL",10) * trial.predicted) & (jnp.abs(outcome.error/outcome.curvature-.5)<X("RS",0.1))) | (phase == PROBE))
        metric, learned = _metric.learn(problem, metric, d, y, outcome.curvature, usable)
        metric = _metric.forget(metric, monitor.kinked)
    step_size = _backtracking.next_step_size(problem, state, outcome, accepted, learned, monitor)
    if problem.paper is None:
        is_first = jnp.isnan(state.f)
        if metric is None:
            step_size = _control.cond(is_first, lambda: _backtracking.first_scale(problem, None, x, gradient), step_size)
        else:
            metric = metric._replace(scale=_control.cond(is_first, lambda: _backtracking.first_scale(problem, metric, x, gradient), metric.scale))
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
        allowance=jnp.where(starting | (phase != monitor.phase) | monitor.kinked, jnp.inf, trial.predicted*jnp.where(accepted, X("GROW",1e3), X("RCAP",1e3))),
        bundle=bundle,
        metric=metric,
        monitor=monitor,
    )
    return state, accepted
