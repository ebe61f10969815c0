"""What one call of f says about a step, with rounding and noise taken into account."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gmm_jax._core import coordinates, quasi_newton, tolerances
from gmm_jax._core.states import Iterate, Outcome, Proposal, Stage
from gmm_jax._linalg import tree
from gmm_jax._linalg.vector import Vector
from gmm_jax._methods.default import plain_step
from gmm_jax._problem.problem import Problem

# A miss of the trapezoid rule is noise if it is this many times all that the gradients could
# explain. A wrong gradient misses by about as much as it predicts.
_UNEXPLAINED = 10.0
# Above this share of F and of its fall so far, a miss is a jump in f.
_MAX_NOISE = 1e-3
# Observed noise fades by this factor a step, since it shrinks with f.
_NOISE_DECAY = 0.9


class Measured(NamedTuple):
    """All that one call of f shows.

    s and y are the pair for the metric. y is the change from the aggregate gradient, and both start
    from the minimum along the last step if that is known.
    """

    outcome: Outcome
    f: Array
    psi: Array | None
    value: Array  # F at the trial point
    height: Array  # its size, as in `tolerances.height`
    gradient: Vector
    rounding: Array  # the error in that value that the dtype explains
    noise: Array  # the observed error, with this trial's
    s: Vector
    y: Vector
    free_y: Vector  # without the entries that a prox holds still, whose curvature no step meets
    curvature: Array  # <s, y>
    slope: Array  # <s, aggregate>
    stiffness: Array  # <y, D y>
    energy: Array  # <s, s / D>

    @property
    def ratio(self) -> Array:
        """Of the actual to the predicted decrease. It is 1/2 at the minimum of a parabola."""
        return self.outcome.decrease / self.outcome.predicted

    @property
    def misfit(self) -> Array:
        """How far the new cut's error, over the curvature, is from the 1/2 of a parabola."""
        return jnp.abs(self.outcome.error / self.outcome.curvature - 0.5)


def measure(
    problem: Problem, state: Iterate, proposal: Proposal, f: Array, gradient: Vector
) -> Measured:
    """Compare the trial point with x, in one pass over the vectors."""
    reduced = problem.reduced(proposal.point, gradient)
    s = proposal.point - state.x
    gradient_change = reduced - state.gradient
    sizes = tolerances.sizes_for_steps(problem, state)
    chart = coordinates.of(problem)
    step_in_u = chart.step(state.x, proposal.point)
    sizes_in_u = chart.sizes(sizes)
    base_gradient = proposal.aggregate
    pair_s = step_in_u
    if state.overshoot is not None:
        pair_s = s + state.overshoot.point
        base_gradient = base_gradient - state.overshoot.gradient
    y = chart.gradient_change(state.x, proposal.point, base_gradient, reduced)
    if (bent := plain_step.curvature_of_psi(problem, state, proposal.point)) is not None:
        y = y + bent
    free_y = y if problem.is_free else tree.each(lambda s, y: jnp.where(s == 0, 0, y), s, y)

    metric = state.metric

    def weighed(v: Vector) -> Vector:
        return v if metric is None or metric.diagonal is None else v / metric.diagonal

    shaped_y = free_y if metric is None else quasi_newton.apply_diagonal(problem, metric, free_y)
    sums = tree.measure(
        products={
            "slope": (state.gradient, s),
            "curvature": (gradient_change, s),
            "aggregate_slope": (proposal.aggregate, s),
            "pair_slope": (base_gradient, pair_s),
            "pair_curvature": (y, pair_s),
            "pair_energy": (pair_s, weighed(pair_s)),
            "stiffness": (free_y, shaped_y),
            "energy": (step_in_u, weighed(step_in_u)),
            "size_energy": (sizes_in_u, weighed(sizes_in_u)),
            "sensitivity": (abs(problem.unheld(gradient)), abs(proposal.point)),
        },
        largest={
            # A positive entry has an origin, so it counts by its own size, as in the check.
            "step": s / sizes if problem.is_positive else s,
            "size": tree.ones_like(s) if problem.is_positive else sizes,
            "scaled_step": s if metric is None else s / metric.scales,
        },
    )
    # The second norm does not depend on the units of the entries.
    length = jnp.fmax(sums["step"] / sums["size"], jnp.sqrt(sums["energy"] / sums["size_energy"]))
    length = jnp.where(sums["step"] > 0, length, 0)

    eps = max(float(jnp.finfo(f.dtype).eps), problem.layout.eps)
    f = f.astype(state.f.dtype)
    psi = None if state.psi is None else problem.psi.value(proposal.point)
    psi_change = _psi_change(state, proposal, psi, sums["aggregate_slope"])
    slope = sums["slope"]
    aggregate_slope = sums["aggregate_slope"]
    curvature = sums["curvature"]
    if problem.in_roots:  # a plain step is a line in u, so it is judged along that line
        plain = ~proposal.from_dual & ~proposal.is_probe
        at_start, at_end = chart.bend(state.x, proposal.point, state.gradient, reduced)
        slope -= jnp.where(plain, at_start, 0)
        aggregate_slope -= jnp.where(plain, at_start, 0)
        curvature += jnp.where(plain, at_start + at_end, 0)
    height = jnp.abs(f) if psi is None else jnp.abs(f) + jnp.abs(psi)
    value = f if psi is None else f + psi

    # Where f is smooth, the trapezoid rule on the slopes gives its change. What the values miss
    # it by, if the slopes cannot explain that, is noise. So is a value that does not change at all.
    difference = f - state.f
    trapezoid = slope + curvature / 2
    miss = jnp.abs(difference - trapezoid)
    smooth = ~proposal.from_dual
    unexplained = miss > _UNEXPLAINED * (jnp.abs(slope + psi_change) + jnp.abs(curvature))
    unchanged = smooth & (difference == 0) & (jnp.abs(curvature) <= 2 * jnp.abs(slope))
    local = (length <= tolerances.probe(problem)) | (miss <= eps / _MAX_NOISE * height)
    small = miss < _MAX_NOISE * (height + state.first_value - state.lowest_value)
    # A conjugate probe is too short to meet a jump.
    small |= proposal.is_probe & (proposal.stage == Stage.CONJUGATE)
    noise = jnp.where(proposal.is_probe, 1, _NOISE_DECAY) * state.noise
    noise = jnp.maximum(noise, jnp.where((unexplained | unchanged) & local & small, 2 * miss, 0))
    noise = noise if problem.noise is None else jnp.maximum(noise, problem.noise)

    # Across a nonsmooth point the trapezoid rule is the worse of the two.
    visible = state.rounding + noise
    trusted = (smooth & ~proposal.is_probe) | (_UNEXPLAINED * jnp.abs(curvature) <= visible)
    change = jnp.where(trusted & (miss <= visible), trapezoid, difference)
    outcome = Outcome(
        serious=state.outcome.serious,  # `move` sets it
        finite=jnp.isfinite(value) & jnp.isfinite(curvature),
        gradient_change=gradient_change,
        change=change,
        decrease=-change - psi_change,
        predicted=proposal.error - aggregate_slope - psi_change,
        curvature=curvature,
        error=slope + curvature - change,
        step_size=proposal.step_size,
        length=length,
        scaled_length=sums["scaled_step"],
    )
    # A step that only returns to the minimum along the last one leaves rounding as its pair.
    has_cancelled = sums["pair_energy"] < eps * sums["energy"]
    return Measured(
        outcome=outcome,
        f=f,
        psi=psi,
        value=value,
        height=height,
        gradient=reduced,
        rounding=4 * eps * height + problem.layout.eps * sums["sensitivity"],
        noise=noise,
        s=pair_s,
        y=y,
        free_y=free_y,
        curvature=jnp.where(has_cancelled, 0, sums["pair_curvature"]),
        slope=sums["pair_slope"],
        stiffness=sums["stiffness"],
        energy=sums["pair_energy"],
    )


def _psi_change(state: Iterate, proposal: Proposal, psi: Array | None, slope: Array) -> Array:
    """`psi(y) - psi(x)`. For a very short step, the prox's own bound on it has more digits."""
    if psi is None or state.psi is None or proposal.gain is None:
        return jnp.zeros_like(slope)
    difference = psi - state.psi
    bound = -proposal.gain - slope
    return jnp.where(jnp.abs(difference - bound) <= state.rounding, bound, difference)
