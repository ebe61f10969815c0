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

from gmm_jax import _probe
from gmm_jax._outcome import Outcome
from gmm_jax._problem import Problem
from gmm_jax._state import CHECK, PROBE, SEARCH, START, Monitor, State, Status

# Short trials in a row that call for a probe. Without a metric, step lengths are more erratic.
_QUIET_TRIALS, _QUIET_TRIALS_NO_METRIC = 3, 8
# Trials without progress that call for a probe, plus an eighth of the run so far.
_IDLE_TRIALS, _IDLE_TRIALS_NO_METRIC = 20, 60
# Failed probes, with no fall in F between them, that end the run.
_MAX_FAILURES = 3
# A kink is certified once the step stays short while t grows this many times. In float64 each
# growth is far larger, and more of them would leave the dual to rounding.
_CHECK_LEVELS, _CHECK_LEVELS_FLOAT64 = 5, 3
# The roughness at which the cuts take the lead, and at which they give it back.
_ROUGH, _SMOOTH = 0.2, 0.05
# The roughness is a mean over about ten trials.
_ROUGHNESS_RATE = 0.1
# Many small kinks add up to nearly a parabola. So a departure from one counts for more on steps
# below this length, up to this weight.
_LONG_STEP, _MAX_WEIGHT = 0.1, 3.0
# A step is far too short if the slope along it changes by less than this fraction.
_LINEAR_CURVATURE = 0.2
# The noise is an upper bound, so on kinks the search goes on down to this fraction of it.
_INVISIBLE_GAIN = 0.1
# Noise above this fraction of the whole fall in F comes from an offset on f.
_COARSE_NOISE = 1e-4
# x has gone far, and then run away, once it is this many times its start (or 1).
_FAR, _RUNAWAY = 1e6, 1e18


def _aim(problem: Problem) -> Array | float:
    """The relative length at which a step counts as short."""
    if problem.tol is None:
        return 1e-10 if problem.layout.eps < 1e-10 else 1e-6
    return jnp.maximum(problem.tol, 2 * float(jnp.finfo(problem.layout.dtype).eps))


def _enough(problem: Problem) -> float:
    """The relative distance that `tol=None` accepts where rounding stops x short of the aim."""
    return max(min(problem.layout.eps**0.45, 1e-3), 2 * problem.layout.eps)


def blank(dtype: jnp.dtype) -> Monitor:
    zero, count = jnp.zeros((), dtype), jnp.int32(0)
    return Monitor(jnp.int32(START), jnp.array(False), *[zero] * 10, *[count] * 5)


def _with_roughness(problem: Problem, state: State, outcome: Outcome) -> Monitor:
    """Update the evidence of kinks: on short steps a smooth f looks ever more like a parabola."""
    monitor, shape = state.monitor, outcome.error / outcome.curvature
    informative = outcome.finite & (outcome.curvature > 4 * outcome.noise)
    # From far enough away, any function of linear growth looks kinked.
    informative &= (jnp.abs(shape - 0.5) < 0.55) & (state.trial.length < 1)
    weight = jnp.clip(jnp.sqrt(jnp.sqrt(_LONG_STEP / state.trial.length)), 1, _MAX_WEIGHT)
    departure = weight * jnp.abs(shape - 0.5)
    updated = monitor.roughness + _ROUGHNESS_RATE * (departure - monitor.roughness)
    roughness = jnp.where(informative & (monitor.phase != START), updated, monitor.roughness)
    # A bundle too small to pin down a vertex is the last resort, not the first.
    takes_lead = (roughness > _ROUGH) & (problem.cuts > problem.layout.size)
    stays = monitor.kinked & ((roughness > _SMOOTH) | (monitor.phase == CHECK))
    return monitor._replace(roughness=roughness, kinked=takes_lead | stays)


def _is_slight(gain: Array, length: Array | float, state: State, outcome: Outcome) -> Array:
    """Whether a gain in F is no more than a step of this relative length should bring.

    A step that is short beside the largest entry of x may be long for a small entry. F tells.
    """
    scale = jnp.maximum(state.monitor.first - state.value, jnp.abs(state.value))
    return gain <= outcome.noise + length**2 * scale


def _is_settling(problem: Problem, state: State, outcome: Outcome, accepted: Array) -> Array:
    """Whether the length of this step says anything of the distance to the minimiser."""
    trial = state.trial
    slight = _is_slight(trial.predicted, _aim(problem), state, outcome)
    if not problem.pairs:
        return slight
    # Once the stiff directions are solved, the steps are tiny until the metric finds the soft ones.
    linear = outcome.curvature < _LINEAR_CURVATURE * trial.predicted
    return slight & ~(accepted & linear)


class _Progress(NamedTuple):
    monitor: Monitor
    fell: Array  # whether F fell by more than noise
    short: Array  # whether this trial was
    bored: Array  # whether many trials have made no progress


def _progress(problem: Problem, state: State, outcome: Outcome, accepted: Array) -> _Progress:
    monitor, trial = _with_roughness(problem, state, outcome), state.trial
    starting = monitor.phase == START
    value = jnp.where(accepted, outcome.value, state.value)
    size = jnp.where(accepted, outcome.size, monitor.size)
    reach = jnp.maximum(monitor.reach, size)
    fell = starting | (value < monitor.marked - outcome.noise)
    shortened = accepted & (trial.length < monitor.marked_length / 2)
    # Under a large offset on f the values show nothing, but long steps still show progress.
    coarse = outcome.noise > _COARSE_NOISE * (monitor.first - value)
    travelled = accepted & coarse & (trial.length * size > _enough(problem) * jnp.maximum(reach, 1))
    idle = jnp.where(fell | shortened | travelled, 0, monitor.idle + 1)
    patience = (_IDLE_TRIALS if problem.pairs else _IDLE_TRIALS_NO_METRIC) + (state.num_evals >> 3)
    invisible = outcome.noise * jnp.where(monitor.phase == CHECK, 1, _INVISIBLE_GAIN)
    short = (trial.length <= _aim(problem)) & (
        monitor.kinked | _is_settling(problem, state, outcome, accepted)
    )
    short |= monitor.kinked & (trial.predicted <= invisible)
    kept = jnp.where(monitor.phase == CHECK, monitor.quiet, 0)
    monitor = monitor._replace(
        noise=outcome.seen_noise,
        size=size,
        grain=jnp.where(accepted, outcome.grain, monitor.grain),
        origin=jnp.where(starting, size, monitor.origin),
        reach=reach,
        first=jnp.where(starting, value, monitor.first),
        lowest=jnp.where(starting, value, jnp.minimum(monitor.lowest, value)),
        marked=jnp.where(fell, value, monitor.marked),
        marked_length=jnp.where(fell | shortened, trial.length, monitor.marked_length),
        quiet=jnp.where(short & ~starting, monitor.quiet + 1, kept),
        idle=idle,
        failures=jnp.where(fell, 0, monitor.failures),
    )
    bored = idle >= patience + jnp.where(monitor.kinked, 2 * problem.cuts, 0)
    return _Progress(monitor, fell, short, bored)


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


def _test(problem: Problem, state: State, outcome: Outcome, progress: _Progress) -> Verdict:
    """Read a probe or a trial of a check, and pick the next phase."""
    monitor, fell, short, bored = progress
    searching, probing, checking = (monitor.phase == phase for phase in (SEARCH, PROBE, CHECK))
    settled = monitor.quiet >= (_QUIET_TRIALS if problem.pairs else _QUIET_TRIALS_NO_METRIC)
    wants_probe = searching & (settled | bored)
    if problem.paper is not None and problem.tol is not None:
        wants_probe &= problem.tol > 0

    probe = _probe.read(problem, state, outcome, monitor.kinked | (monitor.roughness > _ROUGH))
    confirming = monitor.doubts > 0
    # A probe that overshoots refutes a verdict too, if its secant shows a gain some way off.
    far = probe.distance > (_enough(problem) if problem.tol is None else _aim(problem))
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
        (probe.distance <= _aim(problem)) | _is_slight(probe.gain, _enough(problem), state, outcome)
    )
    good_enough = certified | at_floor | (trusted & (probe.distance <= _enough(problem)))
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
            at_kink, jnp.maximum(monitor.roughness, _ROUGH), monitor.roughness * ~near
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
    progress = _progress(problem, state, outcome, accepted)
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
