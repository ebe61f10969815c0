"""The probe: one long step that tests whether short steps mean convergence."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gmm_jax import _tree
from gmm_jax._outcome import Outcome, rounding, size_of
from gmm_jax._problem import Problem
from gmm_jax._state import State
from gmm_jax._tree import Vector

# The new cut's error over the curvature is 1/2 on a parabola, and near 0 if x sits on a kink. After
# other signs of kinks, a milder departure from 1/2 counts as one.
_KINK_SHAPE, _MILD_KINK_SHAPE = 0.1, 0.35
# The minimiser along the probe is close if it lies within this fraction of the probe.
_CLOSE = 0.25


def length(problem: Problem) -> Array | float:
    """Relative to x: far above its rounding, and still local."""
    shortest = problem.layout.eps**0.25
    return shortest if problem.tol is None else jnp.clip(10 * problem.tol, shortest, 0.5)


def confirmations(problem: Problem) -> int:
    """The further probes that a verdict waits for.

    A mirror step barely moves a tiny entry, however wrong it is, and a learned diagonal can freeze
    any entry. So the last probe weighs all entries alike, and the one before it by their sizes.
    """
    return 2 if problem.learns_diagonal else int(problem.is_positive)


def confirming_steps(problem: Problem, state: State, t: Array) -> Vector:
    """The step size of each entry in such a probe. With no prox, `t = 1` gives the right length."""
    size, floor = size_of(state)
    shape = tuple(
        jnp.where(state.monitor.doubts > 1, (jnp.abs(block) + floor) / size, 1) ** 2
        for block in state.x
    )
    factor = t * length(problem) * size / _tree.max_abs(_tree.multiply(shape, state.gradient))
    limits = jnp.finfo(t.dtype)
    return tuple(jnp.clip(factor * block, limits.tiny, limits.max**0.9) for block in shape)


def is_uphill(problem: Problem, state: State) -> Array:
    """Whether the model itself predicts a rise, as it does once rounding has ruined the metric.

    A prox step always starts downhill, though a long one may climb a curved psi.
    """
    rises = state.trial.predicted < -rounding(problem, state, jnp.abs(state.value))
    return rises & problem.is_free


class Reading(NamedTuple):
    helped: Array  # whether the probe lowered F
    distance: Array  # to the minimiser along the probe, relative to x
    is_close: Array  # whether the probe went far past that minimiser, or found F flat
    gain: Array  # the most that F could still fall in this direction
    met_kink: Array


def read(problem: Problem, state: State, outcome: Outcome, is_rough: Array) -> Reading:
    trial = state.trial
    predicted = jnp.maximum(trial.predicted, 0)
    flat = predicted <= rounding(problem, state, jnp.zeros_like(predicted))
    fraction = jnp.where(outcome.curvature > 0, predicted / outcome.curvature, jnp.inf)
    fraction = jnp.where(flat & (fraction > _CLOSE), 0, fraction)
    shape = jnp.where(is_rough, _MILD_KINK_SHAPE, _KINK_SHAPE)
    sharp = outcome.error + outcome.noise < shape * outcome.curvature
    consistent = outcome.finite & (outcome.decrease <= outcome.noise)
    helped = outcome.finite & ~consistent
    consistent &= ~is_uphill(problem, state)
    return Reading(
        helped=helped,
        distance=jnp.minimum(fraction, 1) * trial.length,
        is_close=consistent & (fraction <= _CLOSE),
        gain=jnp.where(consistent, predicted * jnp.minimum(fraction, 1 / trial.length), jnp.inf),
        # A slope that is nothing beside the one across the kink leaves nothing to gain.
        met_kink=outcome.finite & sharp & (fraction > 3 * problem.layout.eps**0.5),
    )
