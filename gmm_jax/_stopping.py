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

from gmm_jax import _monitor, _probe
from gmm_jax._outcome import Outcome
from gmm_jax._problem import Problem
from gmm_jax._state import CHECK, PROBE, SEARCH, START, Monitor, State, Status

# Short trials in a row that call for a probe. Without a metric, step lengths are more erratic.
_QUIET_TRIALS, _QUIET_TRIALS_NO_METRIC = 3, 8
# Failed probes, with no fall in F between them, that end the run.
_MAX_FAILURES = 3
# A kink is certified once the step stays short while t grows this many times. In float64 each
# growth is far larger, and more of them would leave the dual to rounding.
_CHECK_LEVELS, _CHECK_LEVELS_FLOAT64 = 5, 3
# x has gone far, and then run away, once it is this many times its start (or 1).
_FAR, _RUNAWAY = 1e6, 1e18


def _first_that_holds(*endings: tuple[Array, Array | Status]) -> Array:
    status = jnp.int32(Status.RUNNING)
    for happened, ending in reversed(endings):
        status = jnp.where(happened, jnp.int32(ending), status)
    return status


def _ending(
    problem: Problem, residual: Array, near: Array, good_enough: Array, exhausted: Array
) -> Array:
    """The status that a test of convergence gives. `near` says that `residual` can be trusted."""
    tol, grain = problem.tol, problem.layout.eps / 2
    if tol is None:
        converged, limited = good_enough, exhausted & near
    else:
        converged = near & (jnp.maximum(residual, grain) <= tol)
        limited = (good_enough & (tol < grain)) | (exhausted & (near | good_enough))
    status = _first_that_holds(
        (converged, Status.CONVERGED),
        (limited, Status.PRECISION_LIMIT),
        (exhausted, Status.STALLED),
    )
    return status if tol is None else jnp.where(tol > 0, status, 0)


class Verdict(NamedTuple):
    monitor: Monitor
    status: Array
    residual: Array


def _test(problem: Problem, state: State, outcome: Outcome, progress: _monitor.Progress) -> Verdict:
    """Read a probe or a trial of a check, and pick the next phase."""
    monitor, fell, short, bored = progress
    searching, probing, checking = (monitor.phase == phase for phase in (SEARCH, PROBE, CHECK))
    settled = monitor.quiet >= (_QUIET_TRIALS if problem.pairs else _QUIET_TRIALS_NO_METRIC)
    wants_probe = searching & (settled | bored)
    if problem.paper is not None and problem.tol is not None:
        wants_probe &= problem.tol > 0

    probe = _probe.read(
        problem, state, outcome, monitor.kinked | (monitor.roughness > _monitor.ROUGH)
    )
    confirming = monitor.doubts > 0
    # A probe that overshoots refutes a verdict too, if its secant shows a gain some way off.
    far = probe.distance > (
        _monitor.enough(problem) if problem.tol is None else _monitor.aim(problem)
    )
    refuted = confirming & (probe.helped | (outcome.finite & far & (probe.gain > outcome.noise)))
    decided = probing & ~probe.helped & ~confirming
    smooth = decided & ~probe.met_kink
    at_kink = decided & probe.met_kink & (problem.paper is None and problem.cuts > 1)
    # A check takes its t from the probe, and the pairs rest during it. So must they in that probe.
    wants_check = at_kink & (state.monitor.kinked | (problem.pairs == 0))
    wants_probe |= at_kink & ~wants_check
    escaped = checking & fell & ~short
    needed = _CHECK_LEVELS_FLOAT64 if problem.layout.eps < 1e-10 else _CHECK_LEVELS
    levels = (monitor.quiet >= needed) | (bored & (monitor.quiet > 0))
    certified = checking & ~escaped & levels
    failed = (decided & ~at_kink) | (checking & (bored | certified))
    exhausted = failed & (monitor.failures + 1 >= _MAX_FAILURES)

    # F is as low as the dtype can show. An offset inflates the noise, so at first it must also be
    # small beside the fall in F so far.
    negligible = jnp.minimum(outcome.noise, problem.layout.eps * (monitor.first - monitor.lowest))
    at_floor = smooth & (probe.gain <= jnp.where(exhausted, outcome.noise, negligible))
    near = smooth & probe.is_close
    trusted = near & (
        (probe.distance <= _monitor.aim(problem))
        | _monitor.is_slight(probe.gain, _monitor.enough(problem), state, outcome)
    )
    good_enough = certified | at_floor | (trusted & (probe.distance <= _monitor.enough(problem)))
    residual = jnp.where(probing, probe.distance, state.trial.length)
    status = _ending(problem, residual, trusted | certified, good_enough, exhausted)
    # What looked like kinks is smooth here, so the metric gets a chance to add digits.
    status = jnp.where(near & monitor.kinked & ~exhausted, 0, status)

    pending, doubts = monitor.pending, monitor.doubts
    if _probe.confirmations(problem):
        claimed = smooth & (status != Status.RUNNING) & (status != Status.STALLED)
        doubts = jnp.where(
            confirming & ~refuted, doubts - 1, _probe.confirmations(problem) * claimed
        )
        pending = jnp.where(claimed, status, jnp.where(refuted, 0, pending))
        hopeless = refuted & ~probe.helped & (monitor.failures > _MAX_FAILURES)
        status = _first_that_holds(
            (hopeless, Status.STALLED), (doubts == 0, jnp.where(confirming, pending, status))
        )
        wants_probe |= doubts > 0
        residual = jnp.where(confirming & ~refuted, state.residual, residual)

    in_check = wants_check | (checking & ~escaped & ~failed)
    phase = jnp.where(wants_probe, PROBE, jnp.where(in_check, CHECK, SEARCH)).astype(jnp.int32)
    monitor = monitor._replace(
        phase=phase,
        kinked=(monitor.kinked & ~near) | at_kink,
        roughness=jnp.where(
            at_kink, jnp.maximum(monitor.roughness, _monitor.ROUGH), monitor.roughness * ~near
        ),
        quiet=jnp.where(phase == monitor.phase, monitor.quiet, 0),
        idle=jnp.where(phase == monitor.phase, monitor.idle, 0),
        failures=monitor.failures + failed,
        pending=pending,
        doubts=doubts,
    )
    return Verdict(monitor, status, residual)


def judge(problem: Problem, state: State, outcome: Outcome, accepted: Array) -> Verdict:
    """Take in the outcome of `state.trial`."""
    progress = _monitor.update(problem, state, outcome, accepted)
    monitor, tested, residual = _test(problem, state, outcome, progress)
    starting = state.monitor.phase == START
    target = -jnp.inf if problem.target is None else problem.target
    runaway = accepted & progress.fell & (monitor.size > _RUNAWAY * jnp.maximum(monitor.origin, 1))
    # A run down a curved valley with no bottom ends sooner, where the rounding of x swamps F.
    swamped = (state.value < 0) & (monitor.grain * problem.layout.eps**0.5 > -state.value)
    lost = swamped & (monitor.size > _FAR * jnp.maximum(monitor.origin, 1))
    status = _first_that_holds(
        (starting & ~outcome.finite, Status.NONFINITE),
        (accepted & (outcome.value <= target), Status.TARGET_REACHED),
        ((outcome.value == -jnp.inf) | runaway, Status.UNBOUNDED),
        (lost & (tested == Status.CONVERGED), Status.STALLED),
        (~starting, tested),
    )
    return Verdict(monitor, status, jnp.where(starting, jnp.inf, residual))
