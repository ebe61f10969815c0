"""What one call of f says about the trial step, with rounding taken into account."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gmm_jax import _tree
from gmm_jax._problem import Problem
from gmm_jax._state import START, State
from gmm_jax._tree import Vector

# Roundings that a value of f is assumed to carry, before any more are observed.
_ROUNDINGS = 4.0
# A discrepancy of more roundings than this is a jump in f or a wrong gradient, not noise.
_MAX_ROUNDINGS = 1000.0
# Observed noise fades by this factor a call, since it shrinks with f.
_NOISE_DECAY = 0.9


class Outcome(NamedTuple):
    """For a step d from x to y."""

    finite: Array  # whether f and its gradient at y are
    value: Array  # F(y), as computed
    change: Array  # f(y) - f(x), from the gradients where rounding hides it in the values
    decrease: Array  # F(x) - F(y), likewise
    curvature: Array  # <grad f(y) - grad f(x), d>
    error: Array  # of the new cut at x: half the curvature for a parabola, zero for a kink at x
    noise: Array  # the smallest difference in F that means anything
    seen_noise: Array  # the part of it that was observed, rather than derived from the dtype
    size: Array  # the largest entry of y
    grain: Array  # <|grad f(y)|, |y|>


def size_of(state: State) -> tuple[Array, Array]:
    """The size of x, and the floor on it that lets a run converge to zero."""
    reach = state.monitor.reach
    floor = jnp.where(reach > 0, reach, 1) * float(jnp.finfo(reach.dtype).eps) ** 0.75
    return jnp.maximum(state.monitor.size, floor), floor


def rounding(problem: Problem, state: State, size: Array) -> Array:
    """The uncertainty in a value of this size, from its own rounding and from that of x."""
    return problem.layout.eps * (_ROUNDINGS * size + state.monitor.grain)


def measure(problem: Problem, state: State, f: Array, gradient: Vector) -> Outcome:
    """From f and its gradient at the trial point."""
    trial, monitor = state.trial, state.monitor
    eps = max(float(jnp.finfo(f.dtype).eps), problem.layout.eps)
    f = f.astype(state.f.dtype)
    d, y = _tree.subtract(trial.point, state.x), _tree.subtract(gradient, state.gradient)
    sizes = (_tree.absolute(gradient), _tree.absolute(trial.point))
    slope, curvature, grain, largest = _tree.survey(
        [(state.gradient, d), (y, d), sizes], [trial.point]
    )
    value = f if trial.psi is None else f + trial.psi
    measured, trapezoid = f - state.f, slope + curvature / 2
    size = jnp.abs(state.f) + (0 if state.psi is None else jnp.abs(state.psi))
    # For a convex f the trapezoid rule is off by at most half the curvature. On a tiny step, what
    # exceeds that is rounding inside f, such as cancellation between its terms.
    excess = jnp.abs(measured - trapezoid) - jnp.abs(curvature)
    tiny = trial.length * size_of(state)[0] <= 10 * eps**0.5 * monitor.reach
    plausible = excess <= _MAX_ROUNDINGS * eps * jnp.maximum(size, jnp.abs(monitor.first))
    seen = jnp.where(tiny & plausible & (monitor.phase != START), 2 * excess, 0)
    seen = jnp.maximum(seen, _NOISE_DECAY * monitor.noise)
    noise = rounding(problem, state, size * (eps / problem.layout.eps)) + seen
    hidden = jnp.abs(measured - trapezoid) <= noise
    hidden &= ~(monitor.kinked & (jnp.abs(curvature) > noise))
    change = jnp.where(hidden, trapezoid, measured)
    return Outcome(
        finite=jnp.isfinite(value) & jnp.isfinite(curvature),
        value=value,
        change=change,
        decrease=-change - trial.psi_change,
        curvature=curvature,
        error=slope + curvature - change,
        noise=noise,
        seen_noise=seen,
        size=largest,
        grain=grain,
    )
