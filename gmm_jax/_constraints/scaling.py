"""The units of each constraint and of f, so that the penalty and the tolerance have none.

With S the scales of the variables and J the Jacobian of c, row i has the unit `r_i = |J_i S|`: how
much it changes when x does. The unit of f is the force `max(|grad f| S)`. A penalty of
`force / r_i^2` is then about as stiff as f. All this is measured again when x has moved far.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gmm_jax._constraints.constants import ROUNDS
from gmm_jax._constraints.lagrangian import Lagrangian
from gmm_jax._core.constants import TRIAL
from gmm_jax._core.quasi_newton import in_range
from gmm_jax._core.round_states import Evaluation, Units
from gmm_jax._core.states import Iterate
from gmm_jax._derivatives import hessian
from gmm_jax._linalg import tree
from gmm_jax._linalg.vector import Rows, Vector
from gmm_jax._methods.default import scales as starting_scales
from gmm_jax._problem.composite import Composite
from gmm_jax._problem.problem import Problem
from gmm_jax._terms import Separable, Term


def _extent(x: Vector, largest: Vector) -> Array:
    """How large x is now, beside the largest that it has been."""
    return tree.largest(tree.each(lambda x, top: jnp.where(top > 0, x / top, 0), x, largest))


def _are_stale(units: Units, x: Vector) -> Array:
    moved = tree.largest((x - units.point) / units.scales)
    return moved > ROUNDS.far * _extent(units.point, units.largest)


def _within_reach(units: Units, x: Vector, origin: Vector) -> tuple[Units, Array]:
    """The units without the sizes that x has left far behind, and whether there were any."""

    def shrunk(size: Array, x: Array, origin: Array) -> Array:
        reach = jnp.abs(x) + jnp.abs(x - origin)
        return jnp.where((size > ROUNDS.left_behind * reach) & (origin != 0), reach, size)

    largest = tree.each(shrunk, units.largest, x, origin)
    from_start = tree.each(shrunk, units.from_start, x, origin)
    return units._replace(largest=largest, from_start=from_start), ~tree.equal(
        largest, units.largest
    )


def _from_start(problem: Problem, old: Units, x: Vector, gradient: Vector) -> Vector:
    """The scales that x0 suggests, or zero for an entry that started at zero.

    It takes a gradient to tell small units from chance. Denoising starts at the minimiser of f,
    where there is none, so the first one that follows may still raise the scales.
    """
    now = starting_scales.of_start(problem.layout, x, gradient)
    first = tree.each(lambda x, scale: jnp.where(x != 0, scale, 0), x, now)
    is_first_slope = (tree.largest(old.steepest) == 0) & (tree.largest(gradient) > 0)

    def revised(before: Array, now: Array) -> Array:
        return jnp.where(is_first_slope & (before > 0), jnp.maximum(before, now), before)

    return tree.select(old.is_known, tree.each(revised, old.from_start, now), first)


def _scales(from_start: Vector, largest: Vector, steepest: Vector, f: Array) -> Vector:
    """An entry that started at zero has the scale at which it changes f as much as any other.

    Entries that cancel along a valley make that far too much for one that has changed f itself.
    """
    top = tree.largest(largest)
    force = tree.largest(largest * steepest)

    def scale(from_start: Array, largest: Array, steepest: Array) -> Array:
        borrowed = jnp.where(force > 0, jnp.minimum(force / steepest, top), top)
        matters = largest * steepest > TRIAL.slight * jnp.abs(f)
        borrowed = jnp.where(matters, jnp.minimum(borrowed, ROUNDS.left_behind * largest), borrowed)
        own = jnp.maximum(largest, jnp.where(from_start > 0, from_start, borrowed))
        return jnp.where(own > 0, own, 1)

    return tree.each(scale, from_start, largest, steepest)


def _room(lagrangian: Lagrangian, values: Vector) -> Vector:
    """How far each row lies inside its nearest limit, or zero if it has none."""

    def room(term: Term, c: Vector) -> Vector:
        nearest = jnp.full_like(c[0].real, jnp.inf)
        if isinstance(term, Separable) and term.lower is not None:
            nearest = jnp.minimum(nearest, c[0] - term.lower)
        if isinstance(term, Separable) and term.upper is not None:
            nearest = jnp.minimum(nearest, term.upper - c[0])
        found = jnp.where(nearest < jnp.inf, jnp.maximum(nearest, 0), 0)
        return Vector([found]).joined(tree.zeros_like(c.split(1)[1]).real)

    return lagrangian.phi.map(room, values)


def _or_typical(sizes: Vector, otherwise: Vector) -> Vector:
    """Where a row shows no unit, `otherwise` stands in, and then the mean of its block."""

    def filled(size: Array, otherwise: Array) -> Array:
        size = jnp.where(size > 0, size, otherwise)
        mean = jnp.mean(size)
        return jnp.where(size > 0, size, jnp.where(mean > 0, mean, 1))

    return tree.each(filled, sizes, otherwise)


def _slope_of(psi: Composite, sizes: Vector) -> Array:
    """What an entry of this size typically adds to a term, in the steepest of the terms."""
    point = psi.map(lambda term, x: term.project(x), sizes * hessian.waves(sizes, 0))

    def share(term: Term, x: Vector) -> Vector:
        return Vector([jnp.abs(term.value(x)) / sum(block.size for block in x)] * len(x))

    return functools.reduce(jnp.fmax, psi.map(share, point))


def slope(problem: Problem, scales: Vector, gradient: Vector) -> Array:
    """The most that one entry, moved by its scale, changes f."""
    return tree.largest(problem.unheld(gradient * scales))


def _curvature(old: Units, x: Vector, gradient: Vector, scales: Vector) -> Array:
    """The force that f has shown since the last time. At a minimiser its gradient shows none."""
    step = x - old.point
    scaled = step / scales
    sums = tree.measure({"curvature": (gradient - old.gradient, step), "length": (scaled, scaled)})
    return jnp.fmin(old.force, jnp.abs(sums["curvature"]) / sums["length"])


class Survey(NamedTuple):
    """The first half of a measurement of the units. The driver then finds the norms of the rows."""

    is_stale: Array  # whether the old units need it
    units: Units  # those, with the fields of the variables measured anew
    sizes: Rows  # the scales, and the sizes that the entries have really had
    blank_norms: Rows


def survey(problem: Problem, state: Iterate) -> Survey:
    rounds = state.rounds
    assert rounds is not None
    at = rounds.at_x
    near, has_shrunk = _within_reach(rounds.units, state.x, state.origin)
    old = tree.select(has_shrunk, near, rounds.units)
    largest = tree.each(jnp.maximum, old.largest, abs(state.x))
    steepest = tree.each(jnp.maximum, old.steepest, abs(at.gradient))
    from_start = _from_start(problem, old, state.x, at.gradient)
    scales = _scales(from_start, largest, steepest, at.f)
    sizes = tree.each(lambda *both: jnp.stack(both), *map(problem.unheld, (scales, largest)))
    return Survey(
        is_stale=rounds.is_first | has_shrunk | _are_stale(rounds.units, state.x),
        units=old._replace(
            largest=largest, steepest=steepest, from_start=from_start, scales=scales
        ),
        sizes=sizes,
        blank_norms=tree.empty_rows(2, old.rows),
    )


def measure(problem: Problem, old: Units, at: Evaluation, x: Vector, norms: Rows) -> Units:
    """The units at x, from those of a survey."""
    lagrangian = Lagrangian.of(problem)
    scales = old.scales
    extent = _extent(x, old.largest)
    by_scales = Vector(block[0] for block in norms)
    by_sizes = Vector(block[1] for block in norms)

    violations = lagrangian.violations(at.values)
    rows = tree.each(jnp.maximum, by_scales, _room(lagrangian, at.values))
    rows = _or_typical(rows, violations)
    forces = (
        slope(problem, scales, at.gradient),
        _curvature(old, x, at.gradient, scales),
        _slope_of(problem.psi, scales),
        _slope_of(lagrangian.phi, rows),
    )

    def rounding(norm: Array, value: Array) -> Array:
        size = jnp.maximum(extent, ROUNDS.near_zero) * norm + jnp.abs(value)
        return ROUNDS.roundings * problem.layout.eps * size

    return old._replace(
        is_known=jnp.array(True),
        point=x,
        gradient=at.gradient,
        force=functools.reduce(jnp.fmax, forces),
        rows=rows,
        spans=tree.each(jnp.maximum, rows, violations),
        sizes=extent * by_sizes,  # not borrowed scales, since the tolerance refers to these
        rounding=tree.each(rounding, by_scales, at.values),
    )


def steps(lagrangian: Lagrangian, units: Units, force: Array) -> Vector:
    """`h = 1 / rho`, for which a row that is off by its span pulls on x with this force."""
    h = tree.each(lambda row, span: in_range(row / force * span), units.rows, units.spans)
    return lagrangian.phi.restrict(h)
