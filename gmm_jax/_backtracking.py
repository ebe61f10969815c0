"""Whether a trial is accepted, and the next t = 1 / L."""

import jax.numpy as jnp
from jax import Array

from gmm_jax import _metric, _reduce, _tree
from gmm_jax._frank_wolfe import average
from gmm_jax._metric import Metric
from gmm_jax._outcome import Outcome
from gmm_jax._problem import Problem
from gmm_jax._state import CHECK, PROBE, SEARCH, START, Monitor, State
from gmm_jax._tree import Vector

# Armijo's customary fraction of the predicted decrease.
_SUFFICIENT_DECREASE = 1e-4
# t grows by this after a step that gains a good fraction of its prediction, if the cuts lead. With
# the metric in the lead, t = 1 is the natural step, and t only grows while F is nearly linear.
_GROWTH, _GOOD_GAIN, _LINEAR_GAIN = 3.0, 0.2, 0.9
# A rejected trial has improved the bundle or the metric, so t shrinks only gently.
_SHRINK_WITH_CUTS, _SHRINK_AFTER_LEARNING = 0.7, 0.8
# The factor after a value that is not finite or wildly high, and the least from interpolation.
_BLIND_SHRINK, _HARDEST_SHRINK = 0.1, 0.02
# A cut whose error is this many times the predicted decrease comes from a wild trial.
_WILD_ERROR = 100.0
# Between the levels of a check, t grows by this negative power of the rounding.
_CHECK_GROWTH = 0.2
# The first step as a fraction of x, and from zero, where nothing gives a scale.
_FIRST_STEP, _FIRST_STEP_FROM_ZERO = 0.5, 0.2


def _paper_accepts(problem: Problem, state: State, outcome: Outcome) -> Array:
    """The test (20)."""
    trial = state.trial
    if problem.is_quadratic_dual:
        allowance = (trial.predicted - average(trial.weights, state.bundle.errors)) / 2
    else:
        allowance = problem.geometry.distance(state.x, trial.point) / trial.step_size
    return outcome.change <= allowance - _reduce.smallest(trial.decreases)


def accepts(problem: Problem, state: State, outcome: Outcome) -> Array:
    monitor, paper = state.monitor, problem.paper
    if paper is None:
        enough = outcome.decrease > _SUFFICIENT_DECREASE * jnp.maximum(state.trial.predicted, 0)
        ceiling = jnp.minimum(monitor.lowest + outcome.noise, monitor.first)
        passes = enough & (outcome.value <= ceiling)
    elif paper.backtrack:
        passes = _paper_accepts(problem, state, outcome) & (monitor.phase != PROBE)
    else:
        # By (18), F rises by more than delta only if L0 is too small.
        passes = outcome.decrease >= -(paper.delta or 0) - outcome.noise
        passes &= monitor.phase != PROBE
    return outcome.finite & (passes | (monitor.phase == START))


def _interpolated(state: State, outcome: Outcome) -> Array:
    """The best fraction of a rejected step, from the values and slopes at its ends."""
    predicted = state.trial.predicted
    shape = outcome.error / outcome.curvature
    parabola = predicted / (2 * (predicted - outcome.decrease))
    power = (predicted / outcome.curvature) ** (1 / shape - 1)
    fraction = jnp.maximum(power, jnp.minimum(shape, parabola))
    fraction = jnp.where((shape > 0) & (shape < 1), fraction, parabola)
    return jnp.where(fraction > 0, jnp.clip(fraction, _HARDEST_SHRINK, 0.5), _BLIND_SHRINK)


def _with_cuts(
    problem: Problem, state: State, outcome: Outcome, accepted: Array, monitor: Monitor
) -> Array:
    trial, phase = state.trial, state.monitor.phase
    ratio = outcome.decrease / trial.predicted
    checking = (phase == CHECK) | (monitor.phase == CHECK)
    # The new cut repairs the model if it passes close to x. But if the model itself rose, t is too
    # large for the dual to be solved, and no cut will help.
    solved = _reduce.smallest(trial.decreases) > trial.psi_change
    close = solved & (outcome.error <= trial.predicted)
    wild = ~solved | (outcome.error > _WILD_ERROR * trial.predicted)
    shrunk = jnp.where(checking | close, 1, jnp.where(wild, _BLIND_SHRINK, _SHRINK_WITH_CUTS))
    grown = jnp.where(ratio > _GOOD_GAIN, _GROWTH, 1)
    factor = jnp.where(accepted, grown, shrunk)
    next_level = (phase == CHECK) & (monitor.quiet > state.monitor.quiet)
    factor = jnp.where(next_level, problem.layout.eps**-_CHECK_GROWTH, factor)
    return trial.step_size * jnp.where(outcome.finite, factor, _BLIND_SHRINK)


def _with_metric(state: State, outcome: Outcome, accepted: Array, learned: Array) -> Array:
    t, phase = state.trial.step_size, state.monitor.phase
    ratio = outcome.decrease / state.trial.predicted
    shrunk = jnp.where(
        learned,
        jnp.minimum(t / _HARDEST_SHRINK, 1) * _SHRINK_AFTER_LEARNING,
        t * _interpolated(state, outcome),
    )
    grown = jnp.where(ratio > _LINEAR_GAIN, _GROWTH * t, 1)
    grown = jnp.where(learned, grown, _GROWTH * t)
    afresh = (phase == START) | ((phase == PROBE) & (learned | ~accepted))
    return jnp.where(afresh, 1, jnp.where(accepted, grown, shrunk))


def next_step_size(
    problem: Problem,
    state: State,
    outcome: Outcome,
    accepted: Array,
    learned: Array,
    monitor: Monitor,
) -> Array:
    """`monitor` is the one for the next trial, and `learned` says whether the metric changed."""
    t, phase = state.trial.step_size, state.monitor.phase
    if problem.paper is not None:
        adapts = (phase == SEARCH) & problem.paper.backtrack
        return jnp.where(adapts, jnp.where(accepted, 2 * t, t / 2), state.step_size)
    by_cuts = _with_cuts(problem, state, outcome, accepted, monitor)
    if problem.pairs == 0:
        unchanged = (phase == START) | ((phase == PROBE) & (monitor.phase != CHECK))
        return jnp.where(unchanged, state.step_size, by_cuts)
    return jnp.where(monitor.kinked, by_cuts, _with_metric(state, outcome, accepted, learned))


def first_scale(problem: Problem, metric: Metric | None, x: Vector, gradient: Vector) -> Array:
    """The factor that makes the first step a fraction of x, whatever the units of f."""
    if metric is None and not problem.is_euclidean:
        direction = _tree.multiply(problem.geometry.diagonal(x), gradient)
    else:
        direction = _metric.apply_shape(problem, metric, gradient)
    size = _tree.max_abs(x)
    scale = jnp.where(size > 0, _FIRST_STEP * size, _FIRST_STEP_FROM_ZERO) / _tree.max_abs(
        direction
    )
    return jnp.where(jnp.isfinite(scale) & (scale > 0), scale, 1)
