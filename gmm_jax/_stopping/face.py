"""The piece of the domain around x on which psi is smooth. Newton's step is measured there.

Under a separable term an entry is free, or pinned: on a bound or a corner, or all but on it. Under
a term that couples its entries, the face is known through the Jacobian J of the prox at `x - h g`.
J projects onto the face, and `(I - J) / h` is the Hessian of the term's Moreau envelope.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gmm_jax._core import steps
from gmm_jax._core.states import Iterate
from gmm_jax._linalg import tree
from gmm_jax._linalg.vector import Vector
from gmm_jax._problem import geometries
from gmm_jax._problem.problem import Problem
from gmm_jax._stopping import conjugates, probes
from gmm_jax._stopping.constants import NEWTON
from gmm_jax._terms import Separable, Term


class Limits(NamedTuple):
    """How far each entry can move."""

    down: Vector  # as a negative number
    up: Vector

    def pressure(self, move: Vector) -> Vector:
        """The move in each entry, over the room that it has."""

        def ratio(move: Array, down: Array, up: Array) -> Array:
            room = jnp.where(move.real < 0, down, up)
            return jnp.where(move.real == 0, 0, jnp.abs(move.real / room))

        return tree.each(ratio, move, self.down, self.up)


@dataclasses.dataclass(frozen=True)
class Face:
    problem: Problem
    x: Vector
    h: Vector  # the step sizes of the prox
    anchor: Vector  # the prox of this point, with those step sizes, is x
    jacobian: Callable[[Vector], Vector]  # J
    bounds: Limits  # of the separable terms
    edges: Limits  # their bounds and their corners
    free: Vector  # true for each entry that is not pinned
    on_corner: Vector  # true for each that is pinned by the L1 term alone
    exits: Vector  # the sign of the way in which a pinned entry could leave, or zero
    slope: Vector  # the gradient of F on the face, and along the exits
    settling: Vector  # the step that takes the pinned entries to where they belong

    def by_kind(self, separable: Vector, coupled: Vector) -> Vector:
        return _by_kind(self.problem, separable, coupled)

    @property
    def dimension(self) -> Array:
        """Under a coupled term, an upper bound on it."""
        return tree.total(
            jnp.sum(free) * (1 + jnp.iscomplexobj(x)) for free, x in zip(self.free, self.x)
        )

    def push(self, v: Vector) -> Vector:
        """A direction on the face, from any."""
        masked = tree.each(lambda free, v: jnp.where(free, v, 0), self.free, v)
        return self.by_kind(masked, self.jacobian(masked))

    def pull(self, g: Vector) -> Vector:
        """The transpose of `push`, for a gradient."""
        return self.by_kind(self.push(g), self.push(self.h * g) / self.h)

    def released(self, slope: Vector) -> Vector:
        """True for each pinned entry that this slope pulls away."""
        return tree.each(lambda way, g: (jnp.conj(way) * g).real < 0, self.exits, slope)

    def bend(self, s: Vector) -> Vector:
        """The change in the gradient of psi over a step s on the face."""
        coupled = (s - self.jacobian(s)) / self.h
        return self.by_kind(self.problem.psi.map(_curvature_times, s), coupled)

    def room(self, move: Vector) -> Array:
        """The multiple of `move` at which the first free entry meets a bound."""
        pressure = self.bounds.pressure(move)
        return 1 / tree.largest(tree.each(lambda a, b: jnp.where(a, b, 0), self.free, pressure))

    def point(self, move: Vector) -> Vector:
        """The feasible point for this move from x."""
        problem = self.problem
        straight = self.x + move
        if problem.is_positive:
            straight = tree.each(jnp.maximum, straight, geometries.floor_for_step(self.x))
        point = problem.keep(self.x, problem.psi.map(_within_bounds, straight))
        if not all(isinstance(term, Separable) for term, _ in problem.psi.parts):
            point = self.by_kind(point, problem.prox(self.x, self.anchor + move, self.h))
        if not problem.geometry.has_known_domain:
            point = problem.geometry.enter(problem.psi, point)
        step = steps.Step(point, None)
        return steps.within(problem, self.x, step, tree.ones_like(self.x), jnp.inf)[0].point


def has_edges(problem: Problem) -> bool:
    terms = [term for term, _ in problem.psi.parts if isinstance(term, Separable)]
    return problem.is_positive or any(
        part is not None for term in terms for part in (term.l1, term.lower, term.upper)
    )


def _by_kind(problem: Problem, separable: Vector, coupled: Vector) -> Vector:
    return problem.psi.map(
        lambda term, a, b: a if isinstance(term, Separable) else b, separable, coupled
    )


def _curvature_times(term: Term, s: Vector) -> Vector:
    if isinstance(term, Separable) and term.l2 is not None:
        return Vector([term.l2 * s[0]])
    return tree.each(jnp.zeros_like, s)


def _within_bounds(term: Term, x: Vector) -> Vector:
    return term.project(x) if isinstance(term, Separable) else x


def _l1_weight(term: Term, x: Vector) -> Vector:
    zeros = Vector(jnp.zeros_like(block.real) for block in x)
    return (
        Vector([zeros[0] + term.l1])
        if isinstance(term, Separable) and term.l1 is not None
        else zeros
    )


def _bounds(problem: Problem, x: Vector) -> Limits:
    def to_bound(side: float) -> Vector:
        bound = problem.psi.map(_within_bounds, side * jnp.inf * tree.ones_like(x))
        return bound - x.real

    down = to_bound(-1)
    if problem.is_positive:
        down = _by_kind(problem, tree.each(lambda down, x: jnp.maximum(down, -x), down, x), down)
    return Limits(down, to_bound(1))


def _with_exits(face: Face, state: Iterate) -> Face:
    """An entry leaves a corner to the side on which f falls, after the step so far."""
    problem = face.problem
    found = state.conjugates
    weights = problem.psi.map(_l1_weight, face.x)
    smooth = state.gradient + problem.psi.map(_curvature_times, face.x)
    signs = tree.each(jnp.where, face.on_corner, face.exits, tree.each(jnp.sign, face.x))
    signed = smooth + weights * signs
    ahead = conjugates.beyond(found, signed) + (smooth - signed)

    def way_out(on_corner: Array, inward: Array, ahead: Array) -> Array:
        return jnp.where(on_corner, -jnp.sign(ahead), inward)

    def side_of(exit: Array, x: Array, on_corner: Array) -> Array:
        return jnp.where(on_corner | (x == 0), exit, jnp.sign(x))

    def edge(way: int, bound: Array, x: Array, side: Array, weight: Array) -> Array:
        if jnp.iscomplexobj(x):
            return bound
        to_corner = jnp.maximum(-way * x, 0)
        meets = (weight > 0) & (way * side < 0)
        return jnp.where(meets, way * jnp.minimum(way * bound, to_corner), bound)

    exits = tree.each(way_out, face.on_corner, face.exits, ahead)
    sides = tree.each(side_of, exits, face.x, face.on_corner)
    slope = problem.unheld(smooth + weights * sides)
    down = tree.each(functools.partial(edge, -1), face.bounds.down, face.x, sides, weights)
    up = tree.each(functools.partial(edge, 1), face.bounds.up, face.x, sides, weights)
    return dataclasses.replace(
        face, edges=Limits(down, up), exits=exits, slope=face.by_kind(slope, face.slope)
    )


def after(face: Face, state: Iterate) -> Face:
    """The same face, once `state` holds one more direction."""
    return _with_exits(face, state) if has_edges(face.problem) else face


class _Entries(NamedTuple):
    """The fields of a `Face` for one block of a separable term."""

    free: Array
    on_corner: Array
    exits: Array
    settling: Array


def at(problem: Problem, state: Iterate) -> Face:
    """The face of x. An entry is all but on an edge if a probe could not fit in between."""
    slight = conjugates.least_rise(problem, state.rounding) / problem.layout.size
    x = state.x
    g = state.gradient
    h = problem.psi.restrict(probes.secant_steps(state))
    h = _by_kind(problem, h, problem.layout.eps**NEWTON.short_prox_step * h)
    v = x - h * g
    y, jacobian = jax.linearize(lambda v: problem.prox(x, v, h), v)
    bounds = _bounds(problem, x)
    ones = tree.zeros_like(x) + tree.ones_like(x)
    passed = jacobian(ones)
    weights = problem.psi.map(_l1_weight, x)
    movable = problem.unheld(ones)

    def entries(i: int) -> _Entries:
        on_lower = bounds.down[i] ** 2 <= slight * h[i]
        on_upper = bounds.up[i] ** 2 <= slight * h[i]
        on_corner = (jnp.abs(x[i]) ** 2 <= slight * h[i]) & (weights[i] > 0)
        is_stopped = passed[i] == 0  # by the prox
        # f ignores an entry in which it has never had a slope. In a user's own loop, any entry with
        # no slope may have been frozen.
        is_constant = (state.check.gradient_changes[i] == 0) & (state.conjugates.diagonal[i] == 0)
        is_constant = (is_constant & (x[i] == state.origin[i])) | problem.in_user_loop
        is_ignored = (g[i] == 0) & (y[i] == x[i]) & is_constant
        can_leave = ~is_ignored & (movable[i] != 0)
        return _Entries(
            free=~(on_lower | on_upper | on_corner | is_stopped | is_ignored),
            on_corner=on_corner & ~on_lower & ~on_upper & can_leave,
            exits=jnp.where(
                can_leave, jnp.where(on_lower, 1, 0) - jnp.where(on_upper, 1, 0), 0
            ).astype(x[i].dtype),
            settling=jnp.where(is_stopped, y[i] - x[i], 0),
        )

    free, on_corner, exits, settling = map(Vector, zip(*map(entries, range(len(x)))))
    face = Face(
        problem=problem,
        x=x,
        h=h,
        anchor=v + (x - y),
        jacobian=jacobian,
        bounds=bounds,
        edges=bounds,
        free=_by_kind(problem, free, Vector(jnp.ones(block.shape, bool) for block in x)),
        on_corner=on_corner,
        exits=exits,
        slope=(x - y) / h,
        settling=_by_kind(problem, settling, tree.zeros_like(x)),
    )
    return _with_exits(face, state)
