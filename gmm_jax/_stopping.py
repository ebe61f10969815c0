"""When to stop, and with which status.

Short steps alone prove nothing: a kink, a wrong gradient or a poor metric shortens them too. So
they only call for a probe, one long step in the same direction. If f is smooth along it, its
secant gives the distance to the minimiser. If the probe meets a kink, fresh cuts from around x
must show that the model has its minimum there. Every test is a ratio of like quantities, so the
units of f and of x do not matter.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gmm_jax import _tree
from gmm_jax._outcome import Outcome, rounding
from gmm_jax._problem import Problem
from gmm_jax._state import CHECK, PROBE, SEARCH, START, Monitor, State, Status

# Short trials in a row that call for a probe. Without a metric, step lengths are more erratic.
_QUIET_TRIALS, _QUIET_TRIALS_NO_METRIC = 3, 8
# Trials without progress that call for a probe, plus an eighth of the run so far.
_IDLE_TRIALS, _IDLE_TRIALS_NO_METRIC = 20, 60
# Failed probes, with no fall in F between them, that end the run.
_MAX_FAILURES = 3
# A kink is certified once the step stays short while t grows this many times.
_CHECK_LEVELS = 3
# The new cut's error over the curvature is 1/2 on a parabola. Below this, x sits on a kink.
_KINK_SHAPE = 0.1
# The mean distance of that ratio from 1/2 at which the cuts take the lead, and give it back.
_ROUGH, _SMOOTH = 0.14, 0.05
# That mean reaches back about ten trials.
_ROUGHNESS_RATE = 0.1
# x has run away once it is this many times its start (or 1).
_RUNAWAY = 1e18


def _aim(problem: Problem) -> Array | float:
    """The relative length at which a step counts as short."""
    eps = float(jnp.finfo(problem.layout.dtype).eps)
    if problem.tol is None:
        return 1e-10 if problem.layout.eps < 1e-10 else 1e-6
    return jnp.maximum(problem.tol, 2 * eps)


def _enough(problem: Problem) -> float:
    """The relative distance that `tol=None` accepts where rounding stops x short of the aim."""
    return max(min(problem.layout.eps**0.45, 1e-3), 2 * problem.layout.eps)


def probe_length(problem: Problem) -> Array | float:
    """Far above the rounding of x, and still local."""
    length = problem.layout.eps**0.25
    return length if problem.tol is None else jnp.clip(10 * problem.tol, length, 0.5)


def check_growth(problem: Problem) -> float:
    """The factor on t between the levels of a check."""
    return problem.layout.eps**-0.2


def blank(dtype: jnp.dtype) -> Monitor:
    zero, count = jnp.zeros((), dtype), jnp.int32(0)
    return Monitor(jnp.int32(START), jnp.array(False), *[zero] * 10, count, count, count)


class Verdict(NamedTuple):
    monitor: Monitor
    status: Array
    residual: Array


def _roughness(
    problem: Problem, monitor: Monitor, outcome: Outcome, length: Array
) -> tuple[Array, Array]:
    """Update the evidence of kinks. Smooth functions look ever more like parabolas on short steps."""
    informative = outcome.finite & (outcome.curvature > 4 * outcome.noise)
    shape = outcome.error / outcome.curvature
    # From far enough away, any function of linear growth looks kinked.
    informative &= (shape > -0.05) & (shape < 1.05) & (length < 1)
    updated = monitor.roughness + _ROUGHNESS_RATE * (jnp.abs(shape - 0.5) - monitor.roughness)
    roughness = jnp.where(informative & (monitor.phase != START), updated, monitor.roughness)
    # A bundle too small to pin down a vertex is the last resort, not the first.
    takes_lead = (roughness > _ROUGH) & (problem.cuts > problem.layout.size)
    stays = monitor.kinked & ((roughness > _SMOOTH) | (monitor.phase == CHECK))
    return roughness, takes_lead | stays


class _Probe(NamedTuple):
    distance: Array  # to the minimiser along the probe, relative to x
    is_close: Array  # whether the probe went far past that minimiser, or found F flat
    gain: Array  # the most that F could still fall in this direction
    met_kink: Array


def _read_probe(problem: Problem, state: State, outcome: Outcome) -> _Probe:
    trial = state.trial
    predicted = jnp.maximum(trial.predicted, 0)
    flat = predicted <= rounding(problem, state, jnp.zeros_like(predicted))
    fraction = jnp.where(outcome.curvature > 0, predicted / outcome.curvature, jnp.inf)
    fraction = jnp.where(flat & (fraction > 0.1), 0, fraction)
    sharp = outcome.error + outcome.noise < _KINK_SHAPE * outcome.curvature
    met_kink = (sharp | state.monitor.kinked) & (fraction > 3 * problem.layout.eps**0.5)
    consistent = outcome.finite & (outcome.decrease <= outcome.noise)
    return _Probe(
        distance=jnp.minimum(fraction, 1) * trial.length,
        is_close=consistent & (fraction <= 0.25),
        gain=jnp.where(consistent, predicted * jnp.minimum(fraction, 1 / trial.length), jnp.inf),
        met_kink=outcome.finite & met_kink & (problem.paper is None) & (problem.cuts > 1),
    )


def judge(problem: Problem, state: State, outcome: Outcome, accepted: Array) -> Verdict:
    """Take in the outcome of `state.trial`."""
    monitor, trial, tol = state.monitor, state.trial, problem.tol
    starting, searching, probing, checking = (
        monitor.phase == p for p in (START, SEARCH, PROBE, CHECK)
    )
    value = jnp.where(accepted, outcome.value, state.value)
    roughness, kinked = _roughness(problem, monitor, outcome, trial.length)
    size = jnp.where(accepted, outcome.size, monitor.size)
    reach = jnp.maximum(monitor.reach, size)

    fell = starting | (value < monitor.marked - outcome.noise)
    shortened = accepted & (trial.length < monitor.marked_length / 2)
    # Under a large offset on f the values show nothing, but long steps still show progress.
    coarse = outcome.noise > 1e-4 * (monitor.first - value)
    travelled = accepted & coarse & (trial.length * size > _enough(problem) * jnp.maximum(reach, 1))
    idle = jnp.where(fell | shortened | travelled, 0, monitor.idle + 1)
    has_metric = problem.pairs > 0
    patience = (_IDLE_TRIALS if has_metric else _IDLE_TRIALS_NO_METRIC) + (state.num_evals >> 3)
    bored = idle >= patience + jnp.where(kinked, 2 * problem.cuts, 0)

    short = (trial.length <= _aim(problem)) | (kinked & (trial.predicted <= outcome.noise))
    quiet = jnp.where(short & ~starting, monitor.quiet + 1, jnp.where(checking, monitor.quiet, 0))
    settled = quiet >= (_QUIET_TRIALS if has_metric else _QUIET_TRIALS_NO_METRIC)
    wants_probe = searching & (settled | bored)
    if problem.paper is not None and tol is not None:
        wants_probe &= tol > 0

    probe = _read_probe(problem, state, outcome)
    helped = probing & outcome.finite & (outcome.decrease > outcome.noise)
    wants_check = probing & probe.met_kink & ~helped
    escaped = checking & fell & ~short
    certified = checking & ~escaped & ((quiet >= _CHECK_LEVELS) | (bored & (quiet > 0)))
    smooth_verdict = probing & ~probe.met_kink & ~helped
    failed = smooth_verdict | (checking & (bored | certified))
    failures = jnp.where(fell, 0, monitor.failures) + failed
    exhausted = failed & (failures >= _MAX_FAILURES)

    # F is as low as the dtype can show. An offset inflates the noise, so at first it must also be
    # small beside the fall in F so far.
    negligible = jnp.minimum(outcome.noise, problem.layout.eps * (monitor.first - value))
    at_floor = smooth_verdict & (probe.gain <= jnp.where(exhausted, outcome.noise, negligible))
    near = smooth_verdict & probe.is_close
    good_enough = certified | at_floor | (near & (probe.distance <= _enough(problem)))
    residual = jnp.where(probing, probe.distance, trial.length)
    if tol is None:
        converged, limited = good_enough, exhausted & near
    else:
        converged = (certified | near) & (jnp.maximum(residual, problem.layout.eps / 2) <= tol)
        hopeless = tol < problem.layout.eps / 2
        limited = (good_enough & hopeless) | (exhausted & (near | good_enough))
        converged, limited, exhausted = (
            flag & (tol > 0) for flag in (converged, limited, exhausted)
        )

    runaway = size > _RUNAWAY * jnp.maximum(monitor.origin, 1)
    endings = [
        (starting & ~outcome.finite, Status.NONFINITE),
        (
            accepted & (value <= (-jnp.inf if problem.target is None else problem.target)),
            Status.TARGET_REACHED,
        ),
        (~starting & ((outcome.value == -jnp.inf) | (accepted & runaway & fell)), Status.UNBOUNDED),
        (converged, Status.CONVERGED),
        (limited, Status.PRECISION_LIMIT),
        (exhausted, Status.STALLED),
    ]
    status = jnp.int32(Status.RUNNING)
    for happened, ending in reversed(endings):
        status = jnp.where(happened, jnp.int32(ending), status)

    in_check = wants_check | (checking & ~escaped & ~failed)
    phase = jnp.where(wants_probe, PROBE, jnp.where(in_check, CHECK, SEARCH)).astype(jnp.int32)
    same_phase = phase == monitor.phase
    monitor = Monitor(
        phase=phase,
        kinked=kinked | wants_check,
        roughness=jnp.where(wants_check, jnp.maximum(roughness, _ROUGH), roughness),
        noise=outcome.seen_noise,
        size=size,
        grain=jnp.where(accepted, outcome.grain, monitor.grain),
        origin=jnp.where(starting, size, monitor.origin),
        reach=reach,
        first=jnp.where(starting, value, monitor.first),
        lowest=jnp.where(starting, value, jnp.minimum(monitor.lowest, value)),
        marked=jnp.where(fell, value, monitor.marked),
        marked_length=jnp.where(fell | shortened, trial.length, monitor.marked_length),
        quiet=jnp.where(same_phase, quiet, 0),
        idle=jnp.where(same_phase, idle, 0),
        failures=failures,
    )
    return Verdict(monitor, status, jnp.where(starting, jnp.inf, residual))
