"""What one conjugate probe has shown: a curvature, a flat direction, a way down, or nothing yet.

If little of a probe's curvature survives being made conjugate, what is left is mostly rounding. So
it is lengthened and repeated. That resolves condition numbers far beyond 1 / eps.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gmm_jax._core import tolerances
from gmm_jax._core.states import Conjugates, Iterate, Stage
from gmm_jax._jax import reduce
from gmm_jax._linalg import tree
from gmm_jax._linalg.vector import Vector
from gmm_jax._problem.problem import Problem
from gmm_jax._stopping import conjugates
from gmm_jax._stopping.conjugates import AIM, Gauge
from gmm_jax._stopping.face import Face

# A curvature counts if this share of it survives being made conjugate.
_SURVIVING = 0.1
# A repeat changes the length of a probe by at most this factor, and there are at most so many.
_STRETCH = 100.0
_REPEATS = 16
# A slope or a curvature is real if it is this many times the rounding of the gradients.
_REAL_SLOPE = 30.0
_REAL_CURVATURE = 10.0
# No probe is so long that this rounding is more than this fraction of F. There, this share of the
# usual curvature will do, or a valley that the dtype barely shows would pass for redundant.
_LONGEST = 0.1
_AT_FULL_LENGTH = 0.25
# The new cut's error over the curvature is 1/2 on a parabola, and may be off by this much.
_PARABOLA = 0.15
# Differences of values give a gradient to about this accuracy.
_BY_DIFFERENCES = 1e-9
# A prox is computed with about this many roundings.
_PROX_ROUNDINGS = 4.0
# After this many directions, one that looks flat is not lengthened any further.
_MANY = 16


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
    has_gap: Array  # all other directions are far from flat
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
    shorter = (AIM * rise / height) ** power
    return jnp.where(last.finite, jnp.maximum(shorter, _STRETCH**-2), 1 / AIM)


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
    accuracy = eps if problem.noise is None else max(eps, _BY_DIFFERENCES)
    rounding = accuracy * jnp.sqrt(sums["length"]) * jnp.sqrt(height + whole)
    rounding += _PROX_ROUNDINGS * eps * jnp.sqrt(sums["cancelled"])
    longest = jnp.where(found.is_limited, 1, _LONGEST * height / rounding)
    enough = jnp.maximum(jnp.where(found.is_limited, 0, rise / AIM), _REAL_CURVATURE * rounding)

    # The values of f are known no better than its slopes, and than x.
    visible = tolerances.noise(state) + rounding
    slack = 3 * visible + jnp.sqrt(whole) * jnp.sqrt(gauge.rounding_of_x)
    misfit = last.error - last.curvature / 2
    is_bent = is_smooth & (jnp.abs(misfit) > _PARABOLA * jnp.abs(last.curvature) + slack)
    climb = jnp.maximum(whole, -last.decrease)
    is_too_long = ~last.finite | (is_bent & (climb > AIM**2 * rise))
    # A steep wall a little way off, as of an inactive constraint, looks like a parabola from afar.
    may_hide = jnp.abs(sums["raw_slope"]) > tolerances.SLIGHT * height
    is_too_long |= is_smooth & may_hide & (climb > AIM**2 * height)
    is_sharp = ~is_too_long & is_bent & (misfit < 0) & (last.curvature > rise / AIM)
    is_clean = ~is_too_long & (jnp.abs(curvature) >= _SURVIVING * whole)
    is_resolved = is_clean & (curvature > jnp.where(longest < 2, _AT_FULL_LENGTH, 1) * enough)

    is_spent = (longest < 2) & (whole <= 2 * enough / _SURVIVING)
    flattest = _flattest(found, weights, s, sums["length"])
    looks_flat = whole <= jnp.minimum(eps**1.5, eps**0.5 * flattest) * sums["length"]
    looks_flat &= found.size >= _MANY
    is_open = ~is_too_long & ~is_resolved
    is_level = slope <= _REAL_SLOPE * rounding + jnp.where(
        is_spent & ~found.is_limited, tolerances.noise(state), 0
    )
    is_flat = is_level & ((is_open & (is_spent | is_last)) | (~is_too_long & looks_flat))
    # An edge of a coupled term can turn each repeat back into the earlier probes.
    is_stuck = is_open & (found.repeats >= _REPEATS)
    is_flat |= is_stuck & (slope <= _REAL_SLOPE * tolerances.noise(state))
    # F may level off for good, as `exp(-x)` does. Then neither its value nor its far slope shows.
    far_slope = sums["raw_slope"] + sums["whole"]
    is_flat |= is_bent & ~is_too_long & (jnp.abs(last.decrease) + jnp.abs(far_slope) <= visible)
    is_resolved &= ~is_flat
    # Conjugate gradients drift along a redundant direction, and must not follow its rounding.
    is_rounding = is_level & (curvature < eps * sums["length"]) & (found.size >= _MANY)

    # A probe that lowers F is still worth lengthening, unless it is no parabola.
    is_lower = last.finite & (last.decrease > _REAL_SLOPE * visible) & is_bent
    curves_down = is_clean & (curvature < -jnp.maximum(enough, rise / AIM))
    leads_down = ~is_resolved & ~is_flat & (is_lower | (is_open & is_spent) | curves_down)

    wanted = AIM * jnp.maximum(rise, enough)
    longer = jnp.sqrt(wanted / jnp.maximum(jnp.abs(curvature), whole / _STRETCH**2))
    longer = jnp.fmin(jnp.fmin(longer, _STRETCH), jnp.maximum(longest, 1))
    is_raw = is_too_long | (is_lower & ~is_resolved)
    probe = Probe(
        step=s,
        change=c,
        slope=jnp.where(is_raw, sums["raw_slope"], jnp.where(is_rounding, 0, sums["slope"])),
        rounding=rounding,
        share=sums["share"],
        along=jnp.where(sums["length"] > 0, sums["along"] / sums["length"], 0),
        unit=jnp.where(probed & is_resolved, curvature**-0.5, 0),
        is_resolved=probed & is_resolved,
        is_flat=probed & is_flat,
        leads_down=probed & leads_down,
        is_lost=probed & ~is_resolved & ~is_flat & ~leads_down & (found.repeats >= _REPEATS),
        has_gap=flattest > eps,
        is_sharp=probed & is_sharp,
        is_too_long=is_too_long,
        stretch=jnp.where(is_too_long, _stretch(state, rise, climb), longer),
    )
    probe, is_raw = reduce.once((probe, is_raw))
    return probe._replace(step=tree.select(is_raw, raw_step, s))
