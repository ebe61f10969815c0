"""Newton's step from probes along conjugate directions.

A probe s changes the gradient by `c = A s`, with A the Hessian of F. Both are made conjugate to the
earlier probes, and scaled so that `<s, c> = 1`. Then

    step = -sum_k <g, s_k> s_k        fall = sum_k <g, s_k>^2 / 2.

If little of a probe's curvature survives being made conjugate, what is left is mostly rounding. So
it is lengthened and repeated. That resolves condition numbers far beyond 1 / eps.

The directions are those of preconditioned conjugate gradients on a *random* right-hand side. Every
direction holds a share of that, however slight the slope is there. So what is left over of it
cannot vanish while a flat direction is hidden. With a good metric a few probes do.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gmm_jax._core import coordinates, quasi_newton, tolerances
from gmm_jax._core.states import Conjugates, Iterate, new_conjugates
from gmm_jax._jax import control
from gmm_jax._linalg import tree
from gmm_jax._linalg.tree import Vector
from gmm_jax._problem.problem import Problem
from gmm_jax._stopping import probes
from gmm_jax._stopping.face import Face

# A probe is sized to raise F by this power of eps times its rounding. It counts down to a
# hundredth of that, if this share of its curvature survives being made conjugate.
_RISE = -0.4
_AIM = 10.0
_SURVIVING = 0.1
# A repeat changes the length of a probe by at most this factor, and there are at most so many.
_STRETCH = 100.0
_REPEATS = 16
# A slope or a curvature is real if it is this many times the rounding of the gradients.
_REAL_SLOPE = 30.0
_REAL_CURVATURE = 10.0
# No probe is so long that this rounding is more than this fraction of F.
_LONGEST = 0.1
# The new cut's error over the curvature is 1/2 on a parabola, and may be off by this much.
_PARABOLA = 0.15
# Differences of values give a gradient to about this accuracy.
_BY_DIFFERENCES = 1e-9
# After this many directions, one that looks flat is not lengthened any further.
_MANY = 16
# The learned diagonal may have frozen an entry. It is raised to this fraction of the probed one.
_THAWED = 1e-2


class Probe(NamedTuple):
    """The last probe, made conjugate to the earlier ones, and what it has shown."""

    step: Vector  # s
    change: Vector  # c
    curvature: Array  # <s, c>
    slope: Array  # <g, s>
    rounding: Array  # the error in both that the dtype explains
    squared_length: Array  # of s, in the diagonal of A
    is_resolved: Array  # whether the curvature is known
    is_flat: Array  # no curvature shows, and no slope
    has_gap: Array  # all other directions are far from flat
    leads_down: Array  # no positive curvature shows, but a slope
    is_sharp: Array  # it has met a corner of f
    is_too_long: Array
    is_lost: Array  # no repeat has shown any of the above
    stretch: Array  # the factor for a repeat


def diagonal(problem: Problem, state: Iterate) -> Vector:
    """An estimate of the diagonal of A, between the probes' bound and their secant estimate."""
    found = state.conjugates
    share = problem.layout.size / jnp.maximum(found.size, 1).astype(state.f.dtype)

    def entry(least: Array, change: Array, size: Array) -> Array:
        return jnp.maximum(least, jnp.fmin(share * least, change / size))

    return tree.each(entry, found.diagonal, state.check.gradient_changes, state.check.probe_sizes)


def rounding_of_x(problem: Problem, state: Iterate) -> Array:
    """The rise in F from rounding x, at second order."""
    spacing = tree.scale(tolerances.spacing(problem), tree.absolute(state.x))
    return tree.inner(spacing, tree.multiply(diagonal(problem, state), spacing))


def least_rise(problem: Problem, rounding: Array) -> Array:
    return problem.layout.eps**_RISE * rounding


def _rise(problem: Problem, state: Iterate) -> Array:
    rise = least_rise(problem, state.rounding + rounding_of_x(problem, state) / 8)
    return quasi_newton.in_range(rise + 100 * state.noise)


def _base(problem: Problem, state: Iterate) -> tuple[quasi_newton.Metric | None, Vector]:
    """The learned metric in x, and the diagonal D on which it is built."""
    probed = probes.suggested_steps(state, probes.secant_steps(state))
    if state.metric is None or state.metric.diagonal is None:
        return None, probed
    metric = coordinates.of(problem).metric_in_x(state.x, state.metric)
    learned = tree.scale(metric.scaling, metric.diagonal)
    known = state.check.gradient_changes

    def thawed(learned: Array, probed: Array, known: Array) -> Array:
        return jnp.maximum(learned, jnp.where(known > 0, _THAWED * probed, 0))

    base = tree.each(thawed, learned, probed, known)
    return metric._replace(diagonal=base, scaling=jnp.ones_like(metric.scaling)), base


def _noise(like: Array, salt: int) -> Array:
    """Numbers that look uniform and independent, with a mean of 0 and a variance of 1."""
    if jnp.iscomplexobj(like):
        return _noise(like.real, salt) + 1j * _noise(like.real, salt + 1)
    bits = control.positions(like).astype(jnp.uint32) + jnp.uint32(salt * 40503 + 1)
    for factor in (0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35):
        bits *= jnp.uint32(factor)
        bits ^= bits >> 15
    return 12**0.5 * (bits.astype(like.dtype) / 2.0**32 - 0.5)


def begin(problem: Problem, state: Iterate, face: Face) -> Conjugates:
    """No direction yet. The probe that found f smooth gives a first bound on the diagonal."""
    last = state.outcome
    bound = tuple(jnp.abs(change) ** 2 / last.curvature for change in last.gradient_change)
    base = _base(problem, state)[1]
    noise = tuple(_noise(block, 2 * i) for i, block in enumerate(state.x))
    return new_conjugates(state.x)._replace(
        left_over=tree.each(lambda noise, d: noise / jnp.sqrt(d), noise, base),
        diagonal=tuple(jnp.where((last.curvature > 0) & (b < jnp.inf), b, 0) for b in bound),
    )


def _conjugate(found: Conjugates, s: Vector, c: Vector) -> tuple[Vector, Vector]:
    overlaps = tree.project(found.steps, c)
    s = tree.subtract(s, tree.combine(overlaps, found.steps))
    c = tree.subtract(c, tree.combine(overlaps, found.changes))
    return s, c


def read(problem: Problem, state: Iterate, face: Face, is_last: Array) -> Probe:
    found = state.conjugates
    last = state.outcome
    eps = problem.layout.eps
    raw_step = tree.subtract(state.proposal.point, state.x)
    raw_change = tree.add(last.gradient_change, face.bend(raw_step))
    raw_change = tuple(jnp.where(last.finite, block, 0) for block in raw_change)
    s, c = _conjugate(found, raw_step, raw_change)
    weighed = tree.multiply(diagonal(problem, state), s)
    # The slope under a coupled term is a difference of two points, over the step size.
    cancelled = face.by_kind(tree.zeros_like(s), tree.multiply(tree.divide(s, face.h), state.x))
    sums = tree.measure(
        {
            "whole": (raw_step, raw_change),
            "curvature": (s, c),
            "slope": (s, face.slope),
            "length": (s, weighed),
            "cancelled": (cancelled, cancelled),
        }
    )
    whole = jnp.abs(sums["whole"])
    curvature = sums["curvature"]
    rise = _rise(problem, state)
    height = tolerances.height(state) + rise
    accuracy = eps if problem.noise is None else max(eps, _BY_DIFFERENCES)
    rounding = accuracy * jnp.sqrt(sums["length"]) * jnp.sqrt(height + whole)
    rounding += eps * jnp.sqrt(sums["cancelled"])
    enough = jnp.maximum(rise / _AIM, _REAL_CURVATURE * rounding)

    # The values of f are known no better than its slopes.
    visible = tolerances.noise(state) + rounding
    shape = last.error / last.curvature
    is_bent = jnp.abs(last.error - last.curvature / 2) > _PARABOLA * jnp.abs(
        last.curvature
    ) + 3 * visible + jnp.sqrt(whole) * jnp.sqrt(rounding_of_x(problem, state))
    is_long = whole > _AIM**2 * rise
    is_too_long = ~last.finite | (is_long & is_bent)
    is_sharp = ~is_too_long & is_bent & (shape < 0.5) & (last.curvature > enough)
    is_clean = ~is_too_long & (jnp.abs(curvature) >= _SURVIVING * whole)
    is_resolved = is_clean & (curvature >= enough)

    longest = jnp.where(found.is_limited, 1, _LONGEST * height / rounding)
    has_slope = jnp.abs(sums["slope"]) > _REAL_SLOPE * rounding + tolerances.noise(state)
    flattest = _flattest(found, diagonal(problem, state), s, sums["length"])
    looks_flat = whole <= jnp.minimum(eps, eps**0.5 * flattest) * sums["length"]
    looks_flat &= found.size >= _MANY
    is_spent = (longest < 2) & (whole < 2 * enough / _SURVIVING)
    is_open = ~is_too_long & ~is_resolved
    is_level = jnp.abs(sums["slope"]) <= _REAL_SLOPE * rounding
    is_flat = is_open & ((is_spent & ~has_slope) | ((looks_flat | is_last) & is_level))
    is_lower = last.finite & (last.decrease > _REAL_SLOPE * visible)
    leads_down = (
        ~is_resolved
        & ~is_flat
        & (is_lower | (is_open & is_spent) | (is_clean & (curvature <= -enough)))
    )

    wanted = _AIM * jnp.maximum(rise, enough)
    longer = jnp.sqrt(wanted / jnp.maximum(jnp.abs(curvature), whole / _STRETCH**2))
    longer = jnp.fmin(jnp.fmin(longer, _STRETCH), jnp.maximum(longest, 1))
    # On a line plus a power of the distance, the shape is one less the inverse of that power.
    shorter = (_AIM * rise / whole) ** jnp.clip(jnp.nan_to_num(1 - shape), 0.05, 0.5)
    shorter = jnp.where(last.finite, jnp.maximum(shorter, _STRETCH**-2), 1 / _AIM)
    return Probe(
        step=tree.select(is_too_long | (is_lower & ~is_resolved), raw_step, s),
        change=c,
        curvature=curvature,
        slope=jnp.where(is_too_long | (is_lower & ~is_resolved), -last.predicted, sums["slope"]),
        rounding=rounding,
        squared_length=sums["length"],
        is_resolved=is_resolved,
        is_flat=is_flat,
        has_gap=flattest > eps,
        leads_down=leads_down,
        is_sharp=is_sharp,
        is_too_long=is_too_long,
        is_lost=~is_resolved & ~is_flat & ~leads_down & (found.repeats >= _REPEATS),
        stretch=jnp.where(is_too_long, shorter, longer),
    )


def newest(probe: Probe) -> tuple[Vector, Vector]:
    """s and c, scaled so that `<s, c> = 1`. Both are zero unless the probe is resolved."""
    unit = probe.curvature**-0.5
    s = tuple(jnp.where(probe.is_resolved, unit * block, 0) for block in probe.step)
    c = tuple(jnp.where(probe.is_resolved, unit * block, 0) for block in probe.change)
    return s, c


def with_probe(found: Conjugates, probe: Probe) -> Conjugates:
    """Add a resolved probe. Where there is no room for all, the first and the newest are kept."""
    s, c = newest(probe)
    slope = jnp.where(probe.is_resolved, probe.slope / jnp.sqrt(probe.curvature), 0)
    doubt = jnp.where(probe.is_resolved, probe.rounding / jnp.sqrt(probe.curvature), 0)
    if rows := len(found.steps[0]):
        slot = jnp.minimum(found.size, rows - 1)
        found = found._replace(
            steps=tree.set_row(found.steps, slot, s, probe.is_resolved),
            changes=tree.set_row(found.changes, slot, c, probe.is_resolved),
        )
    return found._replace(
        size=found.size + probe.is_resolved,
        left_over=tree.subtract(found.left_over, tree.scale(tree.inner(s, found.left_over), c)),
        diagonal=tree.each(lambda old, c: old + jnp.abs(c) ** 2, found.diagonal, c),
        step=tree.subtract(found.step, tree.scale(slope, s)),
        fall=found.fall + slope**2 / 2,
        doubt=found.doubt + doubt**2,
    )


def _flattest(found: Conjugates, weights: Vector, s: Vector, squared_length: Array) -> Array:
    """The least curvature of a direction so far, over its diagonal, without its part along s."""
    along = tree.project(found.steps, tree.multiply(weights, s)) / squared_length
    rows = tree.subtract(found.steps, tree.mix(along[:, None], tuple(block[None] for block in s)))
    lengths = tree.project(tuple(jnp.abs(block) ** 2 for block in rows), weights)
    return 1 / jnp.max(jnp.nan_to_num(lengths), initial=0)


def without(problem: Problem, state: Iterate, probe: Probe) -> Vector:
    """The step without its part along a flat probe."""
    step = state.conjugates.step
    along = tree.inner(tree.multiply(diagonal(problem, state), probe.step), step)
    along = jnp.where(probe.squared_length > 0, along / probe.squared_length, 0)
    return tree.subtract(step, tree.scale(along, probe.step))


def left_over(problem: Problem, state: Iterate, face: Face) -> tuple[Vector, Array]:
    """What is left of the random right-hand side, and its size. Each direction began with 1."""
    z = _beyond(state.conjugates, state.conjugates.left_over)
    on_face = face.pull(z)
    return z, tree.inner(on_face, tree.multiply(_base(problem, state)[1], on_face))


def _beyond(found: Conjugates, g: Vector) -> Vector:
    """The part of a gradient that the directions so far do not explain."""
    return tree.subtract(g, tree.combine(tree.project(found.steps, g), found.changes))


def direction(problem: Problem, state: Iterate, face: Face, probe: Probe, is_last: Array) -> Vector:
    """The next probe. The last follows what is left of the gradient, off the face if it leads there."""
    found = state.conjugates
    slope = _beyond(found, face.slope)
    z = tree.select(is_last, slope, found.left_over)
    metric, base = _base(problem, state)
    on_face = face.pull(z)
    if metric is None:
        d = face.push(tree.multiply(base, on_face))
    else:
        d = face.push(quasi_newton.apply_inverse(problem, metric, on_face))

    # The gradient that the pinned entries will have after the step may pull them away.
    pulled = problem.psi.map(
        lambda term, x, g: term.least_slope(x, g) if term.has_faces else g,
        state.x,
        tree.add(state.gradient, tree.subtract(slope, face.slope)),
    )

    def released(d: Array, released: Array, pulled: Array, least: Array, h: Array) -> Array:
        return jnp.where(is_last & released, pulled * jnp.where(least > 0, 1 / least, h), d)

    d = tree.each(released, d, face.released, pulled, diagonal(problem, state), face.h)
    expected = jnp.abs(tree.inner(d, tree.each(jnp.where, face.released, pulled, z)))
    s, c = newest(probe)
    d = tree.subtract(d, tree.combine(tree.project(found.changes, d), found.steps))
    d = tree.subtract(d, tree.scale(tree.inner(c, d), s))
    # The curvature along d is hardly more than that of the diagonal.
    at_most = tree.inner(d, tree.multiply(diagonal(problem, state), d))
    expected = jnp.where(at_most > 0, jnp.minimum(expected, _AIM * at_most), expected)
    length = jnp.sqrt(_AIM * _rise(problem, state)) / jnp.sqrt(expected)
    return tree.scale(jnp.where(expected > 0, length, 0), d)
