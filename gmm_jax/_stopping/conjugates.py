"""Newton's step from probes along conjugate directions.

A probe s changes the gradient by `c = A s`, with A the Hessian of F. Both are made conjugate to the
earlier probes, and scaled so that `<s, c> = 1`. Then

    step = -sum_k <g, s_k> s_k        fall = sum_k <g, s_k>^2 / 2.

The directions are those of preconditioned conjugate gradients on a *random* right-hand side. Every
direction holds a share of that, however slight the slope is there. So what is left over of it
cannot vanish while a flat direction is hidden. With a good metric a few probes do.

A nonsmooth f has no Hessian, but a long probe crosses many corners, and their jumps stand in for
`A s`. There g is the mix of cuts that passed the nonsmooth test.
"""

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

# A probe should raise F by this power of eps times its rounding, and by this many times its noise.
_RISE = -0.4
_ABOVE_NOISE = 100.0
# At a nonsmooth point it should by this fraction of F.
_NONSMOOTH_RISE = 1e-2
# It aims at this many times that.
AIM = 10.0
# The learned diagonal may have frozen an entry. It is raised to this fraction of the probed one.
_THAWED = 1e-2


def diagonal(problem: Problem, state: Iterate) -> Vector:
    """An estimate of the diagonal of A, between the probes' bound and their secant estimate."""
    found = state.conjugates
    share = problem.layout.size / jnp.maximum(found.size, 1).astype(state.f.dtype)

    def entry(least: Array, change: Array, size: Array) -> Array:
        return jnp.maximum(least, jnp.fmin(share * least, change / size))

    return tree.each(entry, found.diagonal, state.check.gradient_changes, state.check.probe_sizes)


def rounding_of_x(problem: Problem, state: Iterate) -> Array:
    """The rise in F from rounding x, at second order."""
    spacing = tolerances.resolution(problem, state)
    return tree.inner(spacing, tree.multiply(diagonal(problem, state), spacing))


def least_rise(problem: Problem, rounding: Array) -> Array:
    return problem.layout.eps**_RISE * rounding


def rise(problem: Problem, state: Iterate) -> Array:
    """By how much a probe should raise F."""
    least = least_rise(problem, state.rounding + rounding_of_x(problem, state) / 8)
    wide = jnp.where(state.conjugates.is_nonsmooth, _NONSMOOTH_RISE * tolerances.height(state), 0)
    return quasi_newton.in_range(least + _ABOVE_NOISE * state.noise + wide)


def _base(problem: Problem, state: Iterate) -> tuple[quasi_newton.Metric | None, Vector]:
    """The learned metric in x, and the diagonal D on which it is built."""
    probed = probes.suggested_steps(state, probes.secant_steps(state))
    if state.metric is None or state.metric.diagonal is None:
        return None, probed
    metric = coordinates.of(problem).metric_in_x(state.x, state.metric)
    learned = tree.scale(metric.scaling, metric.diagonal)

    def thawed(learned: Array, probed: Array, change: Array) -> Array:
        return jnp.maximum(learned, jnp.where(change > 0, _THAWED * probed, 0))

    base = tree.each(thawed, learned, probed, state.check.gradient_changes)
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


def begin(problem: Problem, state: Iterate) -> Conjugates:
    """No direction yet. The probe that found f smooth gives a first bound on the diagonal."""
    last = state.outcome
    is_nonsmooth = state.conjugates.is_nonsmooth
    has_bound = (last.curvature > 0) & ~is_nonsmooth
    bound = tuple(jnp.abs(change) ** 2 / last.curvature for change in last.gradient_change)
    noise = tuple(_noise(block, 2 * i) for i, block in enumerate(state.x))
    roots = tree.each(jnp.sqrt, _base(problem, state)[1])
    return new_conjugates(state.x)._replace(
        is_nonsmooth=is_nonsmooth,
        is_resolved=state.conjugates.is_resolved,
        left_over=tree.divide(noise, roots),
        diagonal=tuple(jnp.where(has_bound & (block < jnp.inf), block, 0) for block in bound),
    )


def conjugate(found: Conjugates, s: Vector, c: Vector) -> tuple[Vector, Vector]:
    """For a Hessian the two overlaps are equal, and that of c also undoes rounding in s."""
    of_change = tree.project(found.steps, c)
    of_step = jnp.where(found.is_nonsmooth, tree.project(found.changes, s), of_change)
    s = tree.subtract(s, tree.combine(of_step, found.steps))
    c = tree.subtract(c, tree.combine(of_change, found.changes))
    return s, c


def add(found: Conjugates, s: Vector, c: Vector, slope: Array, enabled: Array) -> Conjugates:
    """One more direction, with `<s, c> = 1`. s, c and the slope `<g, s>` are zero unless `enabled`.

    Where there is no room for all, the first and the newest are kept.
    """
    if rows := len(found.steps[0]):
        slot = jnp.minimum(found.size, rows - 1)
        found = found._replace(
            steps=tree.set_row(found.steps, slot, s, enabled),
            changes=tree.set_row(found.changes, slot, c, enabled),
        )
    share = tree.inner(s, found.left_over)
    return found._replace(
        size=found.size + enabled,
        left_over=_beyond(found, tree.subtract(found.left_over, tree.scale(share, c))),
        diagonal=tree.each(lambda old, c: old + jnp.abs(c) ** 2, found.diagonal, c),
        step=tree.subtract(found.step, tree.scale(slope, s)),
        fall=found.fall + slope**2 / 2,
    )


def _beyond(found: Conjugates, g: Vector) -> Vector:
    """The part of a gradient that the directions so far do not explain."""
    return tree.subtract(g, tree.combine(tree.project(found.steps, g), found.changes))


def unexplained(problem: Problem, state: Iterate, face: Face) -> Array:
    """The squared size of what is left of the right-hand side. Each direction began with 1."""
    on_face = face.pull(state.conjugates.left_over)
    return tree.inner(on_face, tree.multiply(_base(problem, state)[1], on_face))


def least_hold(problem: Problem, state: Iterate, face: Face) -> Array:
    """The least `slope^2 / A_ii` among the slopes that keep entries pinned."""

    def weakness(way: Array, slope: Array, weight: Array) -> Array:
        hold = jnp.maximum((jnp.conj(way) * slope).real, 0)
        return jnp.where((way != 0) & (weight > 0), jnp.sqrt(weight) / hold, 0)

    weights = diagonal(problem, state)
    return tree.largest(tree.each(weakness, face.exits, face.slope, weights)) ** -2


def direction(
    problem: Problem, state: Iterate, face: Face, newest: tuple[Vector, Vector], is_last: Array
) -> Vector:
    """The next probe, or zero. The last follows what is left of the gradient, even off the face."""
    found = state.conjugates
    z = tree.select(is_last, _beyond(found, face.slope), found.left_over)
    metric, base = _base(problem, state)
    on_face = tree.scale((found.size < face.dimension).astype(state.f.dtype), face.pull(z))
    if metric is None:
        d = face.push(tree.multiply(base, on_face))
    else:
        d = face.push(quasi_newton.apply_inverse(problem, metric, on_face))

    weights = diagonal(problem, state)
    own_steps = tree.each(lambda weight, h: jnp.where(weight > 0, 1 / weight, h), weights, face.h)
    leaves = tuple(block & is_last for block in face.released(z))
    d = tree.each(jnp.where, leaves, tree.multiply(own_steps, z), d)
    expected = jnp.abs(tree.inner(d, z))

    s, c = newest
    d = tree.subtract(d, tree.combine(tree.project(found.changes, d), found.steps))
    d = tree.subtract(d, tree.scale(tree.inner(c, d), s))
    # The curvature along d is hardly more than that of the diagonal.
    at_most = AIM * tree.inner(d, tree.multiply(weights, d))
    expected = jnp.where(at_most > 0, jnp.minimum(expected, at_most), expected)
    length = jnp.sqrt(AIM * rise(problem, state)) / jnp.sqrt(expected)
    return tree.scale(jnp.where(expected > 0, -length, 0), d)
