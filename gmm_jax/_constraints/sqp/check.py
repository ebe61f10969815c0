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


def learn(terms: Terms, run: Run, sizes: Gauge, found: Pair) -> Lesson:
    eps = terms.eps
    old = run.sweep
    s = found.step
    wanted = run.plan.wanted
    size = jnp.abs(found.curvature)
    by_diagonal = jnp.sum((run.columns * s) ** 2)
    # Where terms cancel inside f, the slopes are far better than their worst case.
    is_parabola = jnp.abs(found.by_values - found.curvature) < SQP.parabola * size
    is_parabola &= size > (SQP.flat * eps) ** 2 * by_diagonal
    is_wall = (old.stretch > 1) & (found.curvature > found.expected)  # beyond a plateau
    is_resolved = is_parabola | ((size > SQP.clear * found.noise) & ~is_wall)
    is_curved = is_resolved & (found.curvature > 0)

    is_cut = jnp.sum(((wanted - s) / run.scales) ** 2) > jnp.sum((s / run.scales) ** 2) / 4
    has_room = eps * by_diagonal < sizes.of_x + _at_stake(run, sizes)
    has_room &= jnp.abs(found.by_values) <= _at_stake(run, sizes)
    is_finite = jnp.isfinite(found.curvature + found.by_values)
    stretches = ~is_resolved & is_finite & has_room & ~is_cut & (old.stretch < eps**-1.5)
    shrinks = ~is_finite & (old.stretch <= 1)
    repeats = stretches | shrinks

    image = curvature.times(run.root, s)
    # Along a flat direction, W must let a slope through, but keep rounding from moving x.
    slope = jnp.abs(found.slope) - SQP.clear * eps * jnp.sqrt(by_diagonal) * jnp.sqrt(
        _at_stake(run, sizes)
    )
    least = jnp.where(
        slope > 0, jnp.minimum(size + found.noise, found.expected), eps**0.5 * by_diagonal
    )
    y = jnp.where(is_curved, found.change, jnp.where(is_finite, least / found.expected, 1) * image)
    # W stands in for what the bounds have cut off.
    whole = jnp.where(jnp.any(s != 0), y, 0) + curvature.times(
        run.root, jnp.where(is_cut, wanted - s, 0)
    )
    way = jnp.where(is_cut, wanted, s)
    left_over = old.left_over - jnp.sum(way * old.left_over) / jnp.sum(way * whole) * whole
    length = run.length(s)
    sweep = Sweep(
        left_over=jnp.where(repeats, old.left_over, left_over),
        probes=old.probes + 1,
        is_begun=old.is_begun,
        stretch=jnp.where(
            stretches, old.stretch * eps**-0.25, jnp.where(shrinks, old.stretch / 10, 1)
        ),
        longest=jnp.where(
            is_parabola & (old.stretch > 1), jnp.maximum(old.longest, 100 * length), old.longest
        ),
        is_shaken=old.is_shaken | (is_curved & (found.curvature < SQP.shaken * found.expected)),
        has_flat=old.has_flat | (~repeats & ~is_curved),
    )
    return Lesson(
        jnp.where(repeats, jnp.nan, y),
        sweep,
        is_resolved & (found.curvature < -SQP.shaken * found.expected),
    )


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

    found = jax.vmap(along_rows)(both)
    # Directions that were conjugate for a W that was far off need not be so any more.
    begins = (
        ~old.is_begun
        | ~jnp.all(jnp.isfinite(found[1][0]))
        | (~found[2][0] & old.is_shaken & ~old.has_flat)
    )
    left_over, direction, is_hidden = (jnp.where(begins, own[1], own[0]) for own in found)
    sweep = old._replace(
        left_over=left_over,
        is_begun=jnp.array(True),
        is_shaken=old.is_shaken & ~begins,
        has_flat=old.has_flat & ~begins,
    )
    return sweep, direction, is_hidden


def probe(terms: Terms, run: Run, sizes: Gauge, direction: Array) -> Array:
    """A move along `direction` whose curvature should stand clear of rounding."""
    rise = terms.eps * sizes.of_x + terms.eps**0.5 * _at_stake(run, sizes) + 100 * terms.noise
    by_rise = jnp.sqrt(rise) / factors.column_norms(tree.matmul(run.root, direction))
    by_scales = run.sweep.longest / run.length(direction)
    return (
        direction
        * run.sweep.stretch
        * jnp.where(rise > 0, jnp.minimum(by_rise, by_scales), by_scales)
    )
