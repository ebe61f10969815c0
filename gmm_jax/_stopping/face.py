"""The piece of the domain around x on which F is smooth. Newton's step is measured there.

Under a separable term an entry is free, or pinned: on a bound or a corner, or all but on it. Under
a term that couples its entries, the face is known through the Jacobian J of the prox at `x - h g`.
J projects onto the face, and `(I - J) / h` is the Hessian of the term's Moreau envelope.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from gmm_jax._core import steps
from gmm_jax._core.states import Iterate
from gmm_jax._linalg import tree
from gmm_jax._linalg.tree import Vector
from gmm_jax._problem import geometries
from gmm_jax._problem.problem import Problem
from gmm_jax._stopping import probes
from gmm_jax._terms import Separable, Term


@dataclasses.dataclass(frozen=True)
class Face:
    problem: Problem
    x: Vector
    h: Vector  # the step sizes of the prox
    anchor: Vector  # the prox of this point, with those step sizes, is x
    jacobian: Callable[[Vector], Vector]  # J
    lower: Vector  # how far down each entry of a separable term can go, as a negative number
    upper: Vector  # and how far up
    free: Vector  # true for each entry that is not pinned
    released: Vector  # true for a pinned entry that its gradient may pull away
    slope: Vector  # the gradient of F on the face, and in the released entries
    settling: Vector  # the step that takes the other pinned entries to where they belong

    def by_kind(self, separable: Vector, coupled: Vector) -> Vector:
        return _by_kind(self.problem, separable, coupled)

    def push(self, v: Vector) -> Vector:
        """A direction on the face, from any."""
        masked = tree.each(lambda free, v: jnp.where(free, v, 0), self.free, v)
        return self.by_kind(masked, self.jacobian(masked))

    def pull(self, g: Vector) -> Vector:
        """The transpose of `push`, for a gradient."""
        return self.by_kind(self.push(g), tree.divide(self.push(tree.multiply(self.h, g)), self.h))

    def bend(self, s: Vector) -> Vector:
        """The change in the gradient of psi over a step s on the face."""
        coupled = tree.divide(tree.subtract(s, self.jacobian(s)), self.h)
        return self.by_kind(self.problem.psi.map(_curvature_times, s), coupled)

    def room(self, move: Vector) -> Array:
        """The multiple of `move` at which the first free entry meets a bound."""

        def pressure(move: Array, lower: Array, upper: Array, free: Array) -> Array:
            return jnp.where(free, jnp.fmax(move.real / lower, move.real / upper), 0)

        return 1 / tree.largest(tree.each(pressure, move, self.lower, self.upper, self.free))

    def point(self, move: Vector) -> Vector:
        """The feasible point for this move from x."""
        problem = self.problem
        straight = tree.add(self.x, move)
        if problem.is_positive:
            straight = tree.each(jnp.maximum, straight, geometries.floor_for_step(self.x))
        point = problem.keep(self.x, problem.psi.map(_within_bounds, straight))
        if _is_coupled(problem):
            point = self.by_kind(point, problem.prox(self.x, tree.add(self.anchor, move), self.h))
        if not problem.geometry.has_known_domain:
            point = problem.geometry.enter(problem.psi, point)
        step = steps.Step(point, None, ())
        return steps.within(problem, self.x, step, tree.ones_like(self.x), jnp.inf)[0].point


def _is_coupled(problem: Problem) -> bool:
    return not all(isinstance(term, Separable) for term, _ in problem.psi.parts)


def _by_kind(problem: Problem, separable: Vector, coupled: Vector) -> Vector:
    return problem.psi.map(
        lambda term, a, b: a if isinstance(term, Separable) else b, separable, coupled
    )


def _curvature_times(term: Term, s: Vector) -> Vector:
    if isinstance(term, Separable) and term.l2 is not None:
        return (term.l2 * s[0],)
    return tree.each(jnp.zeros_like, s)


def _within_bounds(term: Term, x: Vector) -> Vector:
    return term.project(x) if isinstance(term, Separable) else x


def _is_pinned(term: Term, x: Vector) -> Vector:
    if isinstance(term, Separable):
        return (term.is_pinned(x[0]),)
    return tuple(jnp.zeros(block.shape, bool) for block in x)


def _least_slope(term: Term, x: Vector, g: Vector) -> Vector:
    return term.least_slope(x, g) if isinstance(term, Separable) else g


def _limits(problem: Problem, x: Vector) -> tuple[Vector, Vector]:
    """The moves to the bounds of the separable terms."""

    def to_bound(side: float) -> Vector:
        endless = tree.scale(side * jnp.inf, tree.ones_like(x))
        bound = problem.psi.map(_within_bounds, endless)
        return tree.each(lambda bound, x: bound - x.real, bound, x)

    lower = to_bound(-1)
    if problem.is_positive:
        lower = _by_kind(
            problem, tree.each(lambda lower, x: jnp.maximum(lower, -x), lower, x), lower
        )
    return lower, to_bound(1)


def at(problem: Problem, state: Iterate, slight: Array) -> Face:
    """The face of x. An entry is all but on a bound if F would rise by `slight` on the way."""
    x = state.x
    g = state.gradient
    h = problem.psi.restrict(probes.secant_steps(state))
    v = tree.subtract(x, tree.multiply(h, g))
    y, jacobian = jax.linearize(lambda v: problem.prox(x, v, h), v)
    lower, upper = _limits(problem, x)

    # The prox would stop these entries, or they must not move. A zero in the gradient that no probe
    # has changed means that f ignores the entry. In a user's own loop, it may have been frozen.
    stopped = tuple(
        block == 0 for block in jacobian(tree.add(tree.zeros_like(x), tree.ones_like(x)))
    )
    ignored = tree.each(
        lambda g, change: (g == 0) & ((change == 0) | problem.in_user_loop),
        g,
        state.check.gradient_changes,
    )
    slope = problem.unheld(problem.psi.map(_least_slope, x, g))
    ignored = tree.each(lambda ignored, slope: ignored & (slope == 0), ignored, slope)
    near = tree.each(lambda down, up, h: jnp.minimum(-down, up) ** 2 < slight * h, lower, upper, h)
    pinned = tree.each(jnp.logical_or, near, problem.psi.map(_is_pinned, x))
    free = tree.each(lambda a, b, c: ~(a | b | c), pinned, stopped, ignored)
    released = tree.each(
        lambda pinned, stopped, x, y: pinned & (~stopped | (x == y)), pinned, stopped, x, y
    )
    settling = tree.each(lambda stopped, x, y: jnp.where(stopped, y - x, 0), stopped, x, y)
    everywhere = tuple(jnp.ones(block.shape, bool) for block in x)
    return Face(
        problem=problem,
        x=x,
        h=h,
        anchor=tree.add(v, tree.subtract(x, y)),
        jacobian=jacobian,
        lower=tree.each(lambda down: jnp.minimum(down, -0.0), lower),
        upper=upper,
        free=_by_kind(problem, free, everywhere),
        released=_by_kind(problem, released, tuple(~block for block in everywhere)),
        slope=_by_kind(problem, slope, tree.divide(tree.subtract(x, y), h)),
        settling=_by_kind(problem, settling, tree.zeros_like(x)),
    )
