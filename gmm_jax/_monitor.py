"""What the stopping rule remembers of a run: its progress, its scales and its signs of kinks."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gmm_jax._outcome import Outcome
from gmm_jax._problem import Problem
from gmm_jax._state import CHECK, START, Monitor, State

# Trials without progress that call for a probe, plus an eighth of the run so far.
_IDLE_TRIALS, _IDLE_TRIALS_NO_METRIC = 20, 60
# The roughness at which the cuts take the lead, and at which they give it back.
ROUGH, _SMOOTH = 0.2, 0.05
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


def aim(problem: Problem) -> Array | float:
    """The relative length at which a step counts as short."""
    if problem.tol is None:
        return 1e-10 if problem.layout.eps < 1e-10 else 1e-6
    return jnp.maximum(problem.tol, 2 * float(jnp.finfo(problem.layout.dtype).eps))


def enough(problem: Problem) -> float:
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
    takes_lead = (roughness > ROUGH) & (problem.cuts > problem.layout.size)
    stays = monitor.kinked & ((roughness > _SMOOTH) | (monitor.phase == CHECK))
    return monitor._replace(roughness=roughness, kinked=takes_lead | stays)


def is_slight(gain: Array, length: Array | float, state: State, outcome: Outcome) -> Array:
    """Whether a gain in F is no more than a step of this relative length should bring.

    A step that is short beside the largest entry of x may be long for a small entry. F tells.
    """
    scale = jnp.maximum(state.monitor.first - state.value, jnp.abs(state.value))
    return gain <= outcome.noise + length**2 * scale


def _is_settling(problem: Problem, state: State, outcome: Outcome, accepted: Array) -> Array:
    """Whether the length of this step says anything of the distance to the minimiser."""
    trial = state.trial
    slight = is_slight(trial.predicted, aim(problem), state, outcome)
    if not problem.pairs:
        return slight
    # Once the stiff directions are solved, the steps are tiny until the metric finds the soft ones.
    linear = outcome.curvature < _LINEAR_CURVATURE * trial.predicted
    return slight & ~(accepted & linear)


class Progress(NamedTuple):
    monitor: Monitor
    fell: Array  # whether F fell by more than noise
    short: Array  # whether this trial was
    bored: Array  # whether many trials have made no progress


def update(problem: Problem, state: State, outcome: Outcome, accepted: Array) -> Progress:
    monitor, trial = _with_roughness(problem, state, outcome), state.trial
    starting = monitor.phase == START
    value = jnp.where(accepted, outcome.value, state.value)
    size = jnp.where(accepted, outcome.size, monitor.size)
    reach = jnp.maximum(monitor.reach, size)
    fell = starting | (value < monitor.marked - outcome.noise)
    shortened = accepted & (trial.length < monitor.marked_length / 2)
    # Under a large offset on f the values show nothing, but long steps still show progress.
    coarse = outcome.noise > _COARSE_NOISE * (monitor.first - value)
    travelled = accepted & coarse & (trial.length * size > enough(problem) * jnp.maximum(reach, 1))
    idle = jnp.where(fell | shortened | travelled, 0, monitor.idle + 1)
    patience = (_IDLE_TRIALS if problem.pairs else _IDLE_TRIALS_NO_METRIC) + (state.num_evals >> 3)
    invisible = outcome.noise * jnp.where(monitor.phase == CHECK, 1, _INVISIBLE_GAIN)
    short = (trial.length <= aim(problem)) & (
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
    return Progress(monitor, fell, short, bored)
