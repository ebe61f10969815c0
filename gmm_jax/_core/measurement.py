"""What one call of f says about a step, with rounding and noise taken into account."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gmm_jax._core import coordinates, tolerances
from gmm_jax._core.constants import TRIAL
from gmm_jax._core.states import Iterate, Outcome, Proposal, Stage
from gmm_jax._linalg import tree
from gmm_jax._linalg.vector import Vector
from gmm_jax._problem.problem import Problem


class Measured(NamedTuple):
    """All that one call of f shows."""

    outcome: Outcome
    f: Array
    psi: Array | None
    value: Array  # F at the trial point
    height: Array  # its size, as in `tolerances.height`
    gradient: Vector
    rounding: Array  # the error in that value that the dtype explains
    noise: Array  # the observed error, with this trial's
    energy: Array  # <s, s / D>, for the step s and the learned diagonal D

    @property
    def ratio(self) -> Array:
        """Of the actual to the predicted decrease. It is 1/2 at the minimum of a parabola."""
        return self.outcome.decrease / self.outcome.predicted

    @property
    def misfit(self) -> Array:
        """How far the new cut's error, over the curvature, is from the 1/2 of a parabola."""
        return jnp.abs(self.outcome.error / self.outcome.curvature - 0.5)


class _Line(NamedTuple):
    """f along the step s."""

    slope: Array  # <g, s>
    aggregate_slope: Array  # <a, s>
    curvature: Array  # the change in the slope

    @property
    def trapezoid(self) -> Array:
        """The change in f, if it is smooth."""
        return self.slope + self.curvature / 2


def weighed(state: Iterate, v: Vector) -> Vector:
    """`v / D`."""
    metric = state.metric
    return v if metric is None or metric.diagonal is None else v / metric.diagonal


def _sums(
    problem: Problem, state: Iterate, proposal: Proposal, gradient: Vector, change: Vector
) -> dict[str, Array]:
    """All that takes a pass over the vectors, in one."""
    s = proposal.point - state.x
    sizes = tolerances.sizes_for_steps(problem, state)
    chart = coordinates.of(problem)
    step_in_u = chart.step(state.x, proposal.point)
    sizes_in_u = chart.sizes(sizes)
    return tree.measure(
        products={
            "slope": (state.gradient, s),
            "curvature": (change, s),
            "aggregate_slope": (proposal.aggregate, s),
            "energy": (step_in_u, weighed(state, step_in_u)),
            "size_energy": (sizes_in_u, weighed(state, sizes_in_u)),
            "sensitivity": (abs(problem.unheld(gradient)), abs(proposal.point)),
        },
        largest={
            # A positive entry has an origin, so it counts by its own size, as in the check.
            "step": s / sizes if problem.is_positive else s,
            "size": tree.ones_like(s) if problem.is_positive else sizes,
            "scaled_step": s if state.metric is None else s / state.metric.scales,
        },
    )


def _length(sums: dict[str, Array]) -> Array:
    """Of the step, in the larger of two norms. The second does not depend on the units."""
    length = jnp.fmax(sums["step"] / sums["size"], jnp.sqrt(sums["energy"] / sums["size_energy"]))
    return jnp.where(sums["step"] > 0, length, 0)


def _in_roots(
    problem: Problem, state: Iterate, proposal: Proposal, gradient: Vector, line: _Line
) -> _Line:
    """A plain step is a line in `sqrt(x)`, so it is judged along that line."""
    at_start, at_end = coordinates.of(problem).bend(
        state.x, proposal.point, state.gradient, gradient
    )
    bent = _Line(
        slope=line.slope - at_start,
        aggregate_slope=line.aggregate_slope - at_start,
        curvature=line.curvature + (at_start + at_end),
    )
    return tree.select(proposal.from_dual | proposal.is_probe, line, bent)


def _psi_change(state: Iterate, proposal: Proposal, psi: Array | None, slope: Array) -> Array:
    """`psi(y) - psi(x)`. For a very short step, the prox's own bound on it has more digits."""
    if psi is None or state.psi is None or proposal.gain is None:
        return jnp.zeros_like(slope)
    difference = psi - state.psi
    bound = -proposal.gain - slope
    return jnp.where(jnp.abs(difference - bound) <= state.rounding, bound, difference)


def _is_noise(proposal: Proposal, line: _Line, difference: Array, psi_change: Array) -> Array:
    """Whether the slopes cannot explain the `difference` of the values, or there is none."""
    explained = jnp.abs(line.slope + psi_change) + jnp.abs(line.curvature)
    is_unchanged = (difference == 0) & (jnp.abs(line.curvature) <= 2 * jnp.abs(line.slope))
    is_unexplained = jnp.abs(difference - line.trapezoid) > TRIAL.unexplained * explained
    return is_unexplained | (is_unchanged & ~proposal.from_dual)


def _is_no_jump(state: Iterate, proposal: Proposal, miss: Array, height: Array) -> Array:
    """A conjugate probe is too short to meet one."""
    is_small = miss < TRIAL.max_noise * (height + state.first_value - state.lowest_value)
    return is_small | (proposal.is_probe & (proposal.stage == Stage.CONJUGATE))


def _change(proposal: Proposal, line: _Line, difference: Array, visible: Array) -> Array:
    """In f: from the slopes if noise hides it in the values, unless it may cross a corner."""
    is_plain = ~proposal.from_dual & ~proposal.is_probe
    is_smooth = is_plain | (TRIAL.unexplained * jnp.abs(line.curvature) <= visible)
    agrees = jnp.abs(difference - line.trapezoid) <= visible
    return jnp.where(is_smooth & agrees, line.trapezoid, difference)


def measure(
    problem: Problem, state: Iterate, proposal: Proposal, f: Array, gradient: Vector
) -> Measured:
    """Compare the trial point with x."""
    eps = max(float(jnp.finfo(f.dtype).eps), problem.layout.eps)
    f = f.astype(state.f.dtype)
    psi = None if state.psi is None else problem.psi.value(proposal.point)
    height = jnp.abs(f) if psi is None else jnp.abs(f) + jnp.abs(psi)
    value = f if psi is None else f + psi
    reduced = problem.reduced(proposal.point, gradient)
    gradient_change = reduced - state.gradient

    sums = _sums(problem, state, proposal, gradient, gradient_change)
    length = _length(sums)
    line = _Line(sums["slope"], sums["aggregate_slope"], sums["curvature"])
    psi_change = _psi_change(state, proposal, psi, line.aggregate_slope)
    if problem.in_roots:
        line = _in_roots(problem, state, proposal, reduced, line)

    difference = f - state.f
    miss = jnp.abs(difference - line.trapezoid)
    is_local = (length <= tolerances.probe(problem)) | (miss <= eps / TRIAL.max_noise * height)
    is_noise = _is_noise(proposal, line, difference, psi_change)
    is_noise &= is_local & _is_no_jump(state, proposal, miss, height)
    noise = jnp.where(proposal.is_probe, 1, TRIAL.noise_decay) * state.noise
    noise = jnp.maximum(noise, jnp.where(is_noise, 2 * miss, 0))
    noise = noise if problem.noise is None else jnp.maximum(noise, problem.noise)

    change = _change(proposal, line, difference, state.rounding + noise)
    outcome = Outcome(
        serious=state.outcome.serious,  # `move` sets it
        finite=jnp.isfinite(value) & jnp.isfinite(line.curvature),
        gradient_change=gradient_change,
        change=change,
        decrease=-change - psi_change,
        predicted=proposal.error - line.aggregate_slope - psi_change,
        curvature=line.curvature,
        error=line.slope + line.curvature - change,
        step_size=proposal.step_size,
        length=length,
        scaled_length=sums["scaled_step"],
    )
    return Measured(
        outcome=outcome,
        f=f,
        psi=psi,
        value=value,
        height=height,
        gradient=reduced,
        rounding=4 * eps * height + problem.layout.eps * sums["sensitivity"],
        noise=noise,
        energy=sums["energy"],
    )
