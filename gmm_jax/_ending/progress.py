"""The part of the ending that every trial pays for: count it, and notice when steps run out."""

import jax.numpy as jnp
from jax import Array

from gmm_jax._ending import lengths
from gmm_jax._ending.outcome import Outcome
from gmm_jax._model.state import (
    EVALUATE,
    PROBE,
    RAY,
    REVIEW,
    SEARCH,
    START,
    STRETCH,
    SURROUND,
    State,
    Status,
)
from gmm_jax._numerics import tree
from gmm_jax._numerics.tree import Vector
from gmm_jax._problem.problem import Problem

# What a probe showed.
WILD = 0  # f is not finite there, or the probe met a wall
HELPED = 1  # F fell
FLAT = 2  # x moved and F did not change
SMOOTH = 3
KINK = 4

# Short trials in a row that end the search. Without a metric, step lengths are more erratic.
_QUIET_TRIALS, _QUIET_TRIALS_NO_METRIC = 2, 8
# Trials without progress that end it, plus a tenth of the run so far.
_IDLE_TRIALS, _IDLE_TRIALS_NO_METRIC = 12, 60
# On a kink, F has not fallen until it has by this many times the aim, in units of the spread.
_SLIGHT_FALL = 100.0
# The noise is an upper bound, so on a kink the search goes on down to this fraction of it.
_INVISIBLE_GAIN = 0.1
# Noise above this fraction of the whole fall in F comes from an offset on f.
_COARSE_NOISE = 1e-4
# The new cut's error over the curvature is 1/2 on a parabola, and near 0 if x sits on a kink.
_KINK_SHAPE = 0.35
# It is this close to 1 if the slope changed only at the far end, which says nothing of f near x.
_WALL_SHAPE = 0.05
# x is suspected of diverging if it has moved by this much of itself for no gain: at the end of the
# search, and during it.
DRIFT, FAR_DRIFT = 0.1, 1.0
# It has run away once it is this many times its start, or 1.
_RUNAWAY = 1e18
# `cornered` is a mean over about this many steps.
_RECENT_STEPS = 5


def first_that_holds(*endings: tuple[Array, Array | int], otherwise: int = 0) -> Array:
    result = jnp.int32(otherwise)
    for happened, ending in reversed(endings):
        result = jnp.where(happened, jnp.int32(ending), result)
    return result


def probe_helps(state: State, outcome: Outcome) -> Array:
    """Whether a probe lowered F: visibly, or by curving down from a zero gradient."""
    curves_down = (state.trial.predicted == 0) & (outcome.decrease > 0) & (outcome.curvature < 0)
    return outcome.finite & ((outcome.decrease > outcome.noise) | curves_down)


def _met_wall(outcome: Outcome) -> Array:
    return abs(outcome.error - outcome.curvature) + outcome.noise < _WALL_SHAPE * outcome.curvature


def _reading(state: State, outcome: Outcome, fell: Array) -> Array:
    surrounding = state.phase == SURROUND
    flat = (jnp.abs(outcome.decrease) <= outcome.noise) & (outcome.length > DRIFT)
    sharp = outcome.error + outcome.noise < _KINK_SHAPE * outcome.curvature
    return first_that_holds(
        (~outcome.finite & ~surrounding, WILD),
        (jnp.where(surrounding, fell, probe_helps(state, outcome)), HELPED),
        ((state.phase == RAY) & flat, FLAT),
        (_met_wall(outcome) & ~surrounding, WILD),
        (sharp | surrounding, KINK),
        otherwise=SMOOTH,
    )


def _status(problem: Problem, state: State, outcome: Outcome, moved: Array, level: Array) -> Array:
    target = -jnp.inf if problem.target is None else problem.target
    runaway = moved & (outcome.decrease > outcome.noise) & (outcome.growth > _RUNAWAY)
    return first_that_holds(
        ((state.phase == START) & ~outcome.finite, Status.NONFINITE),
        (moved & (outcome.value <= target), Status.TARGET_REACHED),
        (runaway & level, Status.DIVERGED),
        (runaway | (outcome.value == -jnp.inf), Status.UNBOUNDED),
    )


def advance(
    problem: Problem, state: State, outcome: Outcome, gradient: Vector, accepted: Array
) -> State:
    """Move x if `accepted`, and set the status, the phase and the task that follow."""
    monitor, trial, aim = state.monitor, state.trial, lengths.aim(problem)
    starting, probing = state.phase == START, state.phase >= RAY
    searching, stretching = state.phase == SEARCH, state.phase == STRETCH
    value = jnp.where(accepted, outcome.value, state.value)
    first = jnp.where(starting, value, monitor.first)
    fall, eps = first - value, problem.layout.eps

    # On a kink the steps say little. What the cuts still promise, beside their disagreement, does.
    promise = jnp.where(outcome.plain, jnp.inf, jnp.abs(trial.predicted) / outcome.spread)
    on_kink = lengths.aim_on_kink(problem)
    length = jnp.fmin(outcome.length, promise * (aim / on_kink))
    short = (length <= aim) | (
        ~outcome.plain & (trial.predicted <= _INVISIBLE_GAIN * outcome.noise)
    )
    fell = starting | (
        value < monitor.marked - outcome.noise - _SLIGHT_FALL * on_kink * outcome.spread
    )
    shortened = accepted & outcome.plain & (length < monitor.shortest / 2)
    # Under a large offset on f the values show nothing, but long steps still show progress.
    travelled = (
        accepted & (outcome.noise > _COARSE_NOISE * fall) & (length > lengths.probe(problem))
    )
    quiet = jnp.where(short & searching, monitor.quiet + 1, 0)
    idle = jnp.where(fell | shortened | travelled, 0, monitor.idle + 1)
    level = ~starting & (outcome.decrease <= eps**0.5 * fall)
    drift = jnp.where(accepted, jnp.where(level, monitor.drift + outcome.length, 0), monitor.drift)
    cornered = monitor.cornered + (~outcome.plain - monitor.cornered) / _RECENT_STEPS

    settled = quiet >= (_QUIET_TRIALS if problem.pairs else _QUIET_TRIALS_NO_METRIC)
    patience = (_IDLE_TRIALS if problem.pairs else _IDLE_TRIALS_NO_METRIC) + state.num_evals // 10
    bored = idle >= patience + 2 * problem.cuts * cornered
    adrift = accepted & (drift > FAR_DRIFT) & (outcome.decrease <= eps * fall)
    judged = True if problem.tol is None else problem.tol > 0
    stretch = judged & settled & outcome.plain & (problem.pairs > 0)
    ends = (settled & ~stretch) | bored | adrift | (stretching & ~accepted)
    due = judged & ~starting & (probing | ends)

    # A stretched step that overshoots has a secant, which gives the distance more reliably.
    secant = length * jnp.clip(trial.predicted / outcome.curvature, 0, 1)
    # A rejected trial leaves x where it was, so however long it is, it cannot raise the estimate.
    kept_residual = jnp.fmin(jnp.where(stretching, secant, length), state.residual)
    residual = jnp.where(accepted, length, kept_residual)
    change = tree.absolute(tree.subtract(gradient, state.gradient))
    owed = jnp.where(monitor.idle == 0, jnp.fmin(monitor.owed, trial.predicted), monitor.owed)
    gained = jnp.where(~starting & (outcome.length > aim), outcome.decrease, 0)
    reading = _reading(state, outcome, fell)
    felt = (state.phase >= PROBE) & outcome.finite & ~_met_wall(outcome)
    monitor = monitor._replace(
        response=tree.each(
            lambda r, y: jnp.where(felt, jnp.maximum(r, y), r), monitor.response, change
        ),
        noise=outcome.seen_noise,
        grain=jnp.where(accepted, outcome.grain, monitor.grain),
        first=first,
        lowest=jnp.where(starting, value, jnp.minimum(monitor.lowest, value)),
        marked=jnp.where(fell, value, monitor.marked),
        shortest=jnp.where(
            starting, jnp.inf, jnp.where(~probing & (fell | shortened), length, monitor.shortest)
        ),
        owed=jnp.where(accepted, gained, jnp.where(probing, monitor.owed, owed)),
        drift=drift,
        cornered=jnp.where(searching, cornered, monitor.cornered),
        quiet=jnp.where(probing, monitor.quiet, quiet),
        idle=jnp.where(probing, monitor.idle, idle),
        failures=jnp.where(fell, 0, monitor.failures),
        reading=reading,
    )
    kept = accepted | starting
    return state._replace(
        x=tree.select(accepted, trial.point, state.x),
        status=_status(problem, state, outcome, accepted, level),
        residual=jnp.where(outcome.finite & ~starting & ~probing, residual, state.residual),
        num_steps=state.num_steps + (accepted & ~starting),
        num_evals=state.num_evals + 1,
        f=jnp.where(kept, outcome.f, state.f),
        psi=tree.select(kept, trial.psi, state.psi),
        gradient=tree.select(accepted, gradient, state.gradient),
        phase=first_that_holds((due, state.phase), (stretch, STRETCH), otherwise=SEARCH),
        task=first_that_holds((due, REVIEW), otherwise=EVALUATE),
        monitor=monitor,
    )
