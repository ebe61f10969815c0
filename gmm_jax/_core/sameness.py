"""Is a new call of f at x that of the same problem? Two sums need not agree in their last bits."""

import jax.numpy as jnp
from jax import Array

from gmm_jax._core import coordinates, tolerances
from gmm_jax._core.constants import TRIAL
from gmm_jax._core.states import Iterate
from gmm_jax._linalg import tree
from gmm_jax._linalg.vector import Vector
from gmm_jax._problem.problem import Problem


def step_sizes(problem: Problem, state: Iterate) -> Vector:
    """The inverse curvature along each entry, as far as the run knows it."""
    if state.metric is None:
        return state.step_size * tree.ones_like(state.x)
    metric = coordinates.of(problem).metric_in_x(state.x, state.metric)
    return metric.scaling / metric.boost * (metric.diagonal or tree.ones_like(state.x))


def _slack(problem: Problem, state: Iterate) -> Array:
    """Where residuals cancel, f has far fewer digits than the dtype, before any noise has shown."""
    return TRIAL.noises * tolerances.noise(state) + problem.layout.eps**0.5 * jnp.abs(state.f)


def is_within_noise(state: Iterate, f: Array) -> Array:
    return jnp.isfinite(state.f) & (jnp.abs(f - state.f) <= TRIAL.noises * tolerances.noise(state))


def is_same(problem: Problem, state: Iterate, f: Array, gradient: Vector) -> Array:
    """f is close to `state.f`, and the change in the gradient promises no visible fall."""
    drift = gradient - state.gradient
    fall = tree.inner(drift, step_sizes(problem, state) * drift)
    # Before the first step there is no curvature to judge by.
    is_slight = tree.largest(drift) <= problem.layout.eps**0.5 * tree.largest(state.gradient)
    is_slight |= (state.num_steps > 0) & (fall <= TRIAL.noises * tolerances.noise(state))
    return jnp.isfinite(state.f) & (jnp.abs(f - state.f) <= _slack(problem, state)) & is_slight


def refreshed(state: Iterate, f: Array, gradient: Vector) -> Iterate:
    """With the new evaluation at x. It changes nothing if that has the same bits."""
    shift = f - state.f
    return state._replace(
        f=f,
        gradient=gradient,
        first_value=state.first_value + shift,
        lowest_value=state.lowest_value + shift,
        noise=jnp.maximum(state.noise, jnp.abs(shift)),
    )
