"""What one conjugate probe has shown: a curvature, a flat direction, a way down, or nothing yet.

If little of a probe's curvature survives being made conjugate, what is left is mostly rounding. So
it is lengthened and repeated. That resolves condition numbers far beyond 1 / eps.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gmm_jax._core import tolerances
from gmm_jax._core.constants import TRIAL
from gmm_jax._core.states import Conjugates, Iterate, Stage
from gmm_jax._jax import reduce
from gmm_jax._linalg import tree
from gmm_jax._linalg.vector import Vector
from gmm_jax._problem.problem import Problem
from gmm_jax._stopping import conjugates
from gmm_jax._stopping.conjugates import Gauge
from gmm_jax._stopping.constants import NEWTON
from gmm_jax._stopping.face import Face


class Probe(NamedTuple):
    """The last probe, made conjugate to the earlier ones."""

    step: Vector  # s
    change: Vector  # c
    unit: Array  # <s, c>^(-1/2), or zero unless it is resolved
    slope: Array  # <g, s>
    rounding: Array  # the error in that and in <s, c> that the dtype explains
    share: Array  # <s, z>, for what is left of the right-hand side
    along: Array  # the multiple of s that lies in the step so far
    is_resolved: Array  # the curvature is known
    is_flat: Array  # no curvature shows, and no slope
    leads_down: Array  # no positive curvature shows, but a slope
    is_lost: Array  # no repeat has shown any of these
    is_on_wall: Array  # the curvature is that of a valley's wall, not of its floor
    is_redundant: Array  # if flat: all others are far from it, and no prox drowns its curvature
    is_sharp: Array  # it has met a corner of an f that had looked smooth
    is_too_long: Array
    stretch: Array  # the factor for a repeat

    @property
    def normalised(self) -> tuple[Vector, Vector]:
        """s and c, scaled so that `<s, c> = 1`. Both are zero unless the probe is resolved."""
        zeros = tree.zeros_like(self.step)
        pair = (self.unit * self.step, self.unit * self.change)
        return tree.select(self.is_resolved, pair, (zeros, zeros))


def _flattest(found: Conjugates, weights: Vector, s: Vector, squared_length: Array) -> Array:
    """The least curvature of a direction so far, over its diagonal, without its part along s."""
    if not len(found.steps[0]):
        return jnp.ones_like(squared_length)
    along = tree.project(found.steps, weights * s) / squared_length
    rows = found.steps - tree.outer(along, s)
    lengths = tree.project(abs(rows) ** 2, weights)
    return 1 / reduce.largest(jnp.nan_to_num(lengths))


def _stretch(state: Iterate, rise: Array, height: Array) -> Array:
    """For a probe that was too long.

    On a line plus a power of the distance, the shape is one less the inverse of that power.
    """
    last = state.outcome
    shape = last.error / last.curvature
    power = jnp.where(shape < 1, jnp.clip(1 - shape, 0.05, 0.5), 0.5)
    shorter = (NEWTON.aim * rise / height) ** power
    return jnp.where(last.finite, jnp.maximum(shorter, NEWTON.stretch**-2), 1 / NEWTON.aim)


def read(problem: Problem, state: Iterate, face: Face, gauge: Gauge) -> Probe:
    found = state.conjugates
    last = state.outcome
    eps = problem.layout.eps
    is_last = state.check.stage == Stage.DOWNHILL
    probed = is_last | (state.check.stage == Stage.CONJUGATE)
    is_smooth = ~found.is_nonsmooth

    raw_step = state.proposal.point - state.x
    raw_change = last.gradient_change + face.bend(raw_step)
    raw_change = Vector(jnp.where(last.finite, block, 0) for block in raw_change)
    s, c = conjugates.conjugate(problem, found, raw_step, raw_change)
    weights = gauge.weights
    # The slope under a coupled term is a difference of two points, over the step size.
    cancelled = face.by_kind(tree.zeros_like(s), s / face.h * state.x)
    sums = tree.measure(
        {
            "whole": (raw_step, raw_change),
            "curvature": (s, c),
            "slope": (s, face.slope),
            "raw_slope": (raw_step, face.slope),
            "length": (s, weights * s),
            "share": (s, found.left_over),
            "along": (weights * s, found.step),
            "cancelled": (cancelled, cancelled),
        }
    )
    whole = jnp.abs(sums["whole"])
    curvature = sums["curvature"]
    slope = jnp.abs(sums["slope"])

    rise = gauge.rise
    height = tolerances.height(state) + rise
    accuracy = eps if problem.noise is None else max(eps, NEWTON.by_differences)
    rounding = accuracy * jnp.sqrt(sums["length"]) * jnp.sqrt(height + whole)
    has_fallen = last.decrease > NEWTON.real_slope * (tolerances.noise(state) + rounding)
    has_fallen &= last.finite
    is_curved = jnp.minimum(curvature, last.curvature) > rise + NEWTON.real_curvature * rounding
    rounding += NEWTON.prox_roundings * eps * jnp.sqrt(sums["cancelled"])
    longest = jnp.where(found.is_limited, 1, NEWTON.longest * height / rounding)
    enough = jnp.maximum(
        jnp.where(found.is_limited, 0, rise / NEWTON.aim), NEWTON.real_curvature * rounding
    )

    # The values of f are known no better than its slopes, and than x.
    visible = tolerances.noise(state) + rounding
    blur = jnp.sqrt(whole) * jnp.sqrt(gauge.rounding_of_x)
    slack = 3 * visible + blur
    misfit = last.error - last.curvature / 2
    is_bent = is_smooth & (jnp.abs(misfit) > NEWTON.parabola * jnp.abs(last.curvature) + slack)
    climb = jnp.maximum(whole, -last.decrease)
    is_too_long = ~last.finite | (is_bent & (climb > NEWTON.aim**2 * rise))
    # A steep wall a little way off, as of an inactive constraint, looks like a parabola from afar.
    may_hide = jnp.abs(sums["raw_slope"]) > TRIAL.slight * height
    is_too_long |= is_smooth & may_hide & (climb > NEWTON.aim**2 * height)
    is_sharp = ~is_too_long & is_bent & (misfit < 0) & (last.curvature > rise / NEWTON.aim)
    is_sharp &= found.is_resolved  # a probe that is conjugate to a wall can take any shape
    is_clean = ~is_too_long & (jnp.abs(curvature) >= NEWTON.surviving * whole)
    is_resolved = is_clean & (curvature > jnp.where(longest < 2, NEWTON.at_full_length, 1) * enough)

    is_spent = (longest < 2) & (whole <= 2 * enough / NEWTON.surviving)
    flattest = _flattest(found, weights, s, sums["length"])
    looks_flat = whole <= jnp.minimum(eps**1.5, eps**0.5 * flattest) * sums["length"]
    looks_flat &= found.size >= NEWTON.many
    is_open = ~is_too_long & ~is_resolved
    is_level = slope <= NEWTON.real_slope * rounding + jnp.where(
        is_spent & ~found.is_limited, tolerances.noise(state), 0
    )
    is_flat = is_level & ((is_open & (is_spent | is_last)) | (~is_too_long & looks_flat))
    # An edge of a coupled term can turn each repeat back into the earlier probes.
    is_stuck = is_open & (found.repeats >= NEWTON.repeats)
    is_flat |= is_stuck & (slope <= NEWTON.real_slope * tolerances.noise(state))
    # F may level off for good, as `exp(-x)` does. Then neither its value nor its far slope shows.
    far_slope = sums["raw_slope"] + sums["whole"]
    is_flat |= is_bent & ~is_too_long & (jnp.abs(last.decrease) + jnp.abs(far_slope) <= visible)
    # A probe that lowers F is never flat. It is worth lengthening while it is a parabola.
    is_lower = has_fallen & (is_bent | (is_flat & is_smooth))
    is_flat &= ~is_lower
    is_resolved &= ~is_flat
    # Along a redundant direction, rounding passes for a slope. A step that followed it would take x
    # far off for nothing.
    may_be_redundant = is_level & (jnp.abs(curvature) < eps * sums["length"])
    is_faint = slope <= NEWTON.faint_slope * rounding
    is_faint &= slope**2 <= TRIAL.slight * tolerances.height(state) * curvature
    # Sums in the gradient can round far worse than that. The values of f then contradict the slope.
    has_sound_values = gauge.rounding_of_x <= state.rounding
    is_faint |= has_sound_values & (slope <= NEWTON.contradicted * jnp.abs(misfit))
    is_faint &= is_smooth  # across corners there is no parabola to miss
    is_rounding = may_be_redundant & (is_faint | (found.size >= NEWTON.many))

    curves_down = is_clean & (curvature < -jnp.maximum(enough, rise / NEWTON.aim))
    curves_down &= ~may_be_redundant
    leads_down = ~is_resolved & ~is_flat & (is_lower | (is_open & is_spent) | curves_down)

    # Where a narrow valley bends, a straight probe measures its wall. The floor may keep its slope
    # for as far as x is large. That matters unless F is down to its rounding, or steps with a
    # Jacobian have followed the bend.
    is_on_wall = is_resolved & is_smooth & (misfit > NEWTON.wall * last.curvature + 3 * visible)
    is_on_wall &= slope + blur / NEWTON.real_slope > last.length * TRIAL.slight * height
    is_on_wall &= tolerances.height(state) > NEWTON.real_slope * (visible + gauge.rounding_of_x)
    is_on_wall &= not problem.has_jacobian

    wanted = NEWTON.aim * jnp.maximum(rise, enough)
    longer = jnp.sqrt(wanted / jnp.maximum(jnp.abs(curvature), whole / NEWTON.stretch**2))
    longer = jnp.fmin(jnp.fmin(longer, NEWTON.stretch), jnp.maximum(longest, 1))
    is_raw = is_too_long | (is_lower & ~is_resolved)
    probe = Probe(
        step=s,
        change=c,
        slope=jnp.where(is_raw, sums["raw_slope"], jnp.where(is_rounding, 0, sums["slope"])),
        rounding=rounding,
        share=sums["share"],
        along=jnp.where((sums["length"] > 0) & ~is_stuck, sums["along"] / sums["length"], 0),
        unit=jnp.where(probed & is_resolved, curvature**-0.5, 0),
        is_resolved=probed & is_resolved,
        is_flat=probed & is_flat,
        leads_down=probed & leads_down,
        is_lost=probed & ~is_resolved & ~is_flat & ~leads_down & (found.repeats >= NEWTON.repeats),
        is_on_wall=probed & is_on_wall,
        is_redundant=(flattest > eps) & ~(is_open & is_clean & is_curved),
        is_sharp=probed & is_sharp,
        is_too_long=is_too_long,
        stretch=jnp.where(is_too_long, _stretch(state, rise, climb), longer),
    )
    probe, is_raw = reduce.once((probe, is_raw))
    return probe._replace(step=tree.select(is_raw, raw_step, s))
