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

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gmm_jax._core import coordinates, quasi_newton, tolerances
from gmm_jax._core.states import Conjugates, Iterate, new_conjugates
from gmm_jax._jax import control
from gmm_jax._linalg import tree
from gmm_jax._linalg.vector import Vector
from gmm_jax._problem.problem import Problem
from gmm_jax._stopping import probes
from gmm_jax._stopping.constants import NEWTON


class Preconditioner(NamedTuple):
    diagonal: Vector
    apply: Callable[[Vector], Vector]

    def without_pairs(self, enabled: Array) -> "Preconditioner":
        return self._replace(apply=lambda g: tree.select(enabled, self.diagonal * g, self.apply(g)))


class Gauge(NamedTuple):
    """What probes are sized and judged by."""

    weights: Vector  # an estimate of the diagonal of A
    rounding_of_x: Array  # the rise in F from rounding x, at second order
    rise: Array  # by how much a probe should raise F


def least_rise(problem: Problem, rounding: Array) -> Array:
    return problem.layout.eps**NEWTON.rise * rounding


def gauge(problem: Problem, state: Iterate) -> Gauge:
    """The weights lie between the probes' lower bound and their secant estimate."""
    found = state.conjugates
    check = state.check
    share = problem.layout.size / jnp.maximum(found.size, 1).astype(state.f.dtype)

    def weight(least: Array, change: Array, size: Array) -> Array:
        return jnp.maximum(least, jnp.fmin(share * least, change / size))

    weights = tree.each(weight, found.diagonal, check.gradient_changes, check.probe_sizes)
    spacing = tolerances.resolution(problem, state)
    rounding = tree.inner(spacing, weights * spacing)
    rise = least_rise(problem, state.rounding + rounding / 8) + NEWTON.above_noise * state.noise
    rise += jnp.where(found.is_nonsmooth, NEWTON.nonsmooth_rise * tolerances.height(state), 0)
    return Gauge(weights, rounding, quasi_newton.in_range(rise))


def preconditioner(problem: Problem, state: Iterate) -> Preconditioner:
    """The learned metric in x, with its diagonal thawed."""
    probed = probes.suggested_steps(state, probes.secant_steps(state))
    if state.metric is None or state.metric.diagonal is None:
        return Preconditioner(probed, lambda g: probed * g)
    metric = coordinates.of(problem).metric_in_x(state.x, state.metric)
    assert metric.diagonal is not None
    learned = metric.scaling * metric.diagonal

    def thawed(learned: Array, probed: Array, change: Array) -> Array:
        return jnp.maximum(learned, jnp.where(change > 0, NEWTON.thawed * probed, 0))

    diagonal = tree.each(thawed, learned, probed, state.check.gradient_changes)
    metric = metric._replace(diagonal=diagonal, scaling=jnp.ones_like(metric.scaling))
    return Preconditioner(diagonal, functools.partial(quasi_newton.apply_inverse, problem, metric))


def _noise(like: Array, salt: int) -> Array:
    """Numbers that look uniform and independent, with a mean of 0 and a variance of 1."""
    if jnp.iscomplexobj(like):
        return _noise(like.real, salt) + 1j * _noise(like.real, salt + 1)
    bits = control.positions(like).astype(jnp.uint32) + jnp.uint32(salt * 40503 + 1)
    for factor in (0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35):
        bits *= jnp.uint32(factor)
        bits ^= bits >> 15
    return 12**0.5 * (bits.astype(like.dtype) / 2.0**32 - 0.5)


def begin(state: Iterate, inverse: Preconditioner) -> Conjugates:
    """No direction yet. The probe that found f smooth gives a first bound on the diagonal."""
    last = state.outcome
    is_nonsmooth = state.conjugates.is_nonsmooth
    has_bound = (last.curvature > 0) & ~is_nonsmooth
    bound = Vector(jnp.abs(change) ** 2 / last.curvature for change in last.gradient_change)
    noise = Vector(_noise(block, 2 * i) for i, block in enumerate(state.x))
    roots = tree.each(jnp.sqrt, inverse.diagonal)
    return new_conjugates(state.x)._replace(
        is_nonsmooth=is_nonsmooth,
        is_resolved=state.conjugates.is_resolved,
        left_over=noise / roots,
        diagonal=Vector(jnp.where(has_bound & (block < jnp.inf), block, 0) for block in bound),
    )


def conjugate(problem: Problem, found: Conjugates, s: Vector, c: Vector) -> tuple[Vector, Vector]:
    """For a Hessian the two overlaps are equal, and that of c also undoes rounding in s."""
    of_change = tree.project(found.steps, c)
    of_step = of_change
    if problem.has_dual:
        of_step = jnp.where(found.is_nonsmooth, tree.project(found.changes, s), of_change)
    s = s - tree.combine(of_step, found.steps)
    c = c - tree.combine(of_change, found.changes)
    return s, c


def store(found: Conjugates, s: Vector, c: Vector, enabled: Array) -> Conjugates:
    """One more direction, with `<s, c> = 1`. s and c are zero unless `enabled`.

    Where there is no room for all, the first and the newest are kept.
    """
    if rows := len(found.steps[0]):
        slot = jnp.minimum(found.size, rows - 1)
        found = found._replace(
            steps=tree.set_row(found.steps, slot, s, enabled),
            changes=tree.set_row(found.changes, slot, c, enabled),
        )
    return found._replace(
        size=found.size + enabled,
        diagonal=tree.each(lambda old, c: old + jnp.abs(c) ** 2, found.diagonal, c),
    )


def beyond(found: Conjugates, g: Vector) -> Vector:
    """The part of a gradient that the directions so far do not explain."""
    return g - tree.combine(tree.project(found.steps, g), found.changes)


def new_direction(found: Conjugates, newest: tuple[Vector, Vector], d: Vector) -> Vector:
    """d, made conjugate to the stored directions, or to the newest if x is too large for any."""
    if len(found.steps[0]):
        return d - tree.combine(tree.project(found.changes, d), found.steps)
    s, c = newest
    return d - tree.inner(c, d) * s
