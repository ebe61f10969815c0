"""The probes that show whether W hides a flat direction.

They are conjugate gradients along the active rows, for a random right-hand side, whose residual
cannot fall while a direction is hidden. Each is also a pair for W, so the step of the model becomes
Newton's. A probe that shows no curvature is stretched until it does, or until x would be lost to
rounding. Only then is its direction flat.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gmm_jax._constraints.sqp import curvature, quadratic
from gmm_jax._constraints.sqp.constants import SQP
from gmm_jax._constraints.sqp.curvature import Pair
from gmm_jax._constraints.sqp.state import Gauge, Run, Sweep, Terms
from gmm_jax._linalg import factors, tree


class Lesson(NamedTuple):
    change: Array  # for W, or NaN
    sweep: Sweep
    is_concave: Array


def _at_stake(run: Run, sizes: Gauge) -> Array:
    return sizes.height + jnp.sum((run.at.gradient / run.columns) ** 2)


def _for_a_flat_direction(terms: Terms, run: Run, sizes: Gauge, found: Pair) -> Array:
    """The change for which W lets a slope through, but keeps rounding from moving x."""
    by_diagonal = factors.column_norms(run.columns * found.step)
    rounding = SQP.clear * terms.eps * by_diagonal * jnp.sqrt(_at_stake(run, sizes))
    least = jnp.minimum(jnp.abs(found.curvature) + found.noise, found.expected)
    wanted = jnp.where(jnp.abs(found.slope) > rounding, least, terms.eps**0.5 * by_diagonal**2)
    share = jnp.where(jnp.isfinite(found.curvature), wanted / found.expected, 1)
    return share * curvature.times(run.root, found.step)


def learn(terms: Terms, run: Run, sizes: Gauge, found: Pair) -> Lesson:
    eps = terms.eps
    old = run.sweep
    s = found.step
    is_parabola = found.is_parabola
    is_wall = (old.stretch > 1) & (found.curvature > found.expected)  # beyond a plateau
    is_resolved = is_parabola | ((jnp.abs(found.curvature) > SQP.clear * found.noise) & ~is_wall)
    is_curved = is_resolved & (found.curvature > 0)
    y = jnp.where(is_curved, found.change, _for_a_flat_direction(terms, run, sizes, found))

    cut_off = run.plan.wanted - s
    is_cut = jnp.sum((cut_off / run.scales) ** 2) > jnp.sum((s / run.scales) ** 2) / 4
    has_room = eps * jnp.sum((run.columns * s) ** 2) < sizes.terms + _at_stake(run, sizes)
    has_room &= jnp.abs(found.by_values) <= _at_stake(run, sizes)
    is_finite = jnp.isfinite(found.curvature + found.by_values)
    stretches = ~is_resolved & is_finite & has_room & ~is_cut & (old.stretch < eps**-1.5)
    shrinks = ~is_finite & (old.stretch <= 1)
    repeats = stretches | shrinks

    # W stands in for what the bounds have cut off.
    cut_off = jnp.where(is_cut, cut_off, 0)
    way = s + cut_off
    image = jnp.where(jnp.any(s != 0), y, 0) + curvature.times(run.root, cut_off)
    left_over = old.left_over - jnp.sum(way * old.left_over) / jnp.sum(way * image) * image
    longest = jnp.where(is_parabola & (old.stretch > 1), 100 * run.length(s), 0)
    sweep = old._replace(
        left_over=jnp.where(repeats, old.left_over, left_over),
        probes=old.probes + 1,
        stretch=jnp.where(repeats, old.stretch * jnp.where(stretches, eps**-0.25, 0.1), 1),
        longest=jnp.maximum(old.longest, longest),
        is_shaken=old.is_shaken | (is_curved & (found.curvature < SQP.shaken * found.expected)),
        has_flat=old.has_flat | (~repeats & ~is_curved),
    )
    is_concave = is_resolved & (found.curvature < -SQP.shaken * found.expected)
    return Lesson(jnp.where(repeats, jnp.nan, y), sweep, is_concave)


def next_direction(run: Run, factor: Array, random: Array) -> tuple[Sweep, Array, Array]:
    """The sweep, the direction of its next probe, and whether anything may still be hidden."""
    old = run.sweep
    enough = SQP.left_over_in_float64 if random.dtype == jnp.float64 else SQP.left_over_in_float32
    both = jnp.stack([old.left_over, tree.matmul(random, run.root)])

    def along_rows(left_over: Array) -> tuple[Array, Array, Array]:
        """Without its part across them, which would leak through a finite stiffness."""
        for _ in range(2):
            direction = quadratic.solve_with(factor, left_over)
            left_over = curvature.times(run.root, direction)
        return left_over, direction, ~(jnp.sum(tree.matmul(run.root, direction) ** 2) < enough)

    left_overs, directions, are_hidden = jax.vmap(along_rows)(both)
    # Directions that were conjugate for a W that was far off need not be so any more.
    repeats = ~are_hidden[0] & old.is_shaken & ~old.has_flat
    begins = ~old.is_begun | repeats | ~jnp.all(jnp.isfinite(directions[0]))
    left_over, direction, is_hidden = (
        jnp.where(begins, own[1], own[0]) for own in (left_overs, directions, are_hidden)
    )
    sweep = old._replace(
        left_over=jnp.where(is_hidden, left_over, 0),
        is_begun=jnp.array(True),
        is_shaken=old.is_shaken & ~(repeats & old.is_begun),
        has_flat=old.has_flat & ~begins,
    )
    return sweep, direction, is_hidden


def probe(terms: Terms, run: Run, sizes: Gauge, direction: Array) -> Array:
    """A move along `direction` whose curvature should stand clear of rounding."""
    rise = terms.eps * sizes.terms + terms.eps**0.5 * _at_stake(run, sizes) + 100 * terms.noise
    by_rise = jnp.sqrt(rise) / factors.column_norms(tree.matmul(run.root, direction))
    by_scales = run.sweep.longest / run.length(direction)
    length = jnp.where(rise > 0, jnp.minimum(by_rise, by_scales), by_scales)
    return run.sweep.stretch * length * direction
