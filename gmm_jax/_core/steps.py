"""The step for one aggregate gradient g: `argmin_y <g, y> + psi(y) + beta(x, y) / t`.

It is the point `y_L^*` of (12). Each kind of step also gives the Hessian of the dual (13),
`Q = G^T J G` with `J = -dy/dg`.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from gmm_jax._jax import control
from gmm_jax._linalg import tree
from gmm_jax._linalg.vector import Rows, Vector
from gmm_jax._problem.problem import Problem

# Halving t this often crosses the whole range of float32.
_MAX_HALVINGS = 256


class Step(NamedTuple):
    point: Vector  # y
    # -<g + v, y - x> for the subgradient v of psi at y: a lower bound on the decrease of the linear
    # model that is free of cancellation. None with no psi, where the decrease itself is.
    gain: Array | None
    anchor: Vector = Vector()  # what `hessian` needs to know of this step


class Stepper(Protocol):
    def step(self, g: Vector) -> Step: ...

    def hessian(self, step: Step, gradients: Rows) -> Array: ...


@dataclasses.dataclass(frozen=True)
class Linear:
    """`y = x - t B^-1 g`, for a fixed or a learned B."""

    x: Vector
    t: Array
    inverse: Callable[[Vector], Vector]
    gram: Callable[[Rows], Array] | None = None  # a quicker way to `G^T B^-1 G`, if there is one

    def step(self, g: Vector) -> Step:
        return Step(self.x - self.t * self.inverse(g), None)

    def hessian(self, step: Step, gradients: Rows) -> Array:
        if self.gram is not None:
            return self.t * self.gram(gradients)
        return self.t * tree.gram(gradients, jax.vmap(self.inverse)(gradients))


@dataclasses.dataclass(frozen=True)
class Formula:
    """A step that is known in closed form."""

    point: Callable[[Vector], Vector]  # of g
    gain: Callable[[Vector], Array]  # of y

    def step(self, g: Vector) -> Step:
        y = self.point(g)
        return Step(y, self.gain(y), g)

    def hessian(self, step: Step, gradients: Rows) -> Array:
        _, derivative = jax.linearize(self.point, step.anchor)
        return -tree.gram(gradients, jax.vmap(derivative)(gradients))


@dataclasses.dataclass(frozen=True)
class Either:
    """One of two kinds of step, chosen at run time."""

    x: Vector
    condition: Array
    kinds: tuple[Stepper, Stepper]  # for a true condition, and for a false one

    def step(self, g: Vector) -> Step:
        point, gain = tree.select(self.condition, *(self._of(kind, g) for kind in self.kinds))
        return Step(point, gain, g)

    def _of(self, kind: Stepper, g: Vector) -> tuple[Vector, Array]:
        point, gain, _ = kind.step(g)
        return point, tree.inner(g, self.x - point) if gain is None else gain

    def hessian(self, step: Step, gradients: Rows) -> Array:
        return tree.select(self.condition, *(kind.hessian(step, gradients) for kind in self.kinds))


def in_geometry(problem: Problem, x: Vector, t: Array) -> Stepper:
    """The geometry's own step."""
    geometry = problem.geometry
    if problem.is_free and problem.is_euclidean:
        return Linear(x, t, geometry.inverse)
    return Formula(
        lambda g: problem.keep(x, geometry.step(problem.psi, x, g, t)),
        lambda y: (geometry.distance(x, y) + geometry.distance(y, x)) / t,
    )


def diagonal(problem: Problem, x: Vector, h: Vector) -> Stepper:
    """A proximal gradient step with the step size h for each entry."""
    if problem.is_free:
        return Linear(x, jnp.ones((), problem.layout.dtype), lambda g: h * g)

    def gain(y: Vector) -> Array:
        d = y - x
        return tree.inner(d, d / h)

    return Formula(
        lambda g: problem.prox(x, x - h * g, h),
        gain,
    )


def halve_until_finite(point_at: Callable[[Array], Vector], t: Array) -> Array:
    """The first of t, t / 2, ... at which a step exists. In Burg's geometry a long one may not."""

    def missing(carry: tuple[Array, Array]) -> Array:
        return ~tree.all_true(map(jnp.isfinite, point_at(carry[0]))) & (carry[1] < _MAX_HALVINGS)

    return control.while_loop(missing, lambda c: (c[0] / 2, c[1] + 1), (t, jnp.int32(0)))[0]


def within(
    problem: Problem, x: Vector, step: Step, scales: Vector, radius: Array | float
) -> tuple[Step, Array]:
    """Shorten a step along its line to `radius`, in these scales. Also returns the fraction kept.

    Every proposed point passes through here. One that is not finite, or that fails the feasibility
    test of psi, is replaced by x, so f never sees it.
    """
    s = step.point - x
    length = tree.largest(s / scales)
    # A fraction near 1 could round x across a bound.
    fraction = jnp.where(radius < 0.9 * length, radius / length, 1)
    point = tree.select(fraction < 1, x + fraction * s, step.point)
    point = problem.keep(x, problem.layout.round(point))
    allowed = jnp.isfinite(length) & problem.is_feasible(point)
    gain = None if step.gain is None else jnp.where(allowed, fraction * step.gain, 0)
    return Step(tree.select(allowed, point, x), gain), jnp.where(allowed, fraction, 0.5)
