"""The variables u in which the metric is learned: x itself, or `u = sqrt(x)` if x is positive.

In the roots the Euclidean metric is the entropy's own. Any u gives a positive x, so a step needs no
prox, and an entry whose optimum is zero sits at the bottom of a parabola. The state and the
convergence check stay in x, since u = 0 is stationary whatever the gradient in x.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array

from gmm_jax._core.quasi_newton import Metric, in_range
from gmm_jax._linalg import tree
from gmm_jax._linalg.vector import Vector
from gmm_jax._problem import geometries
from gmm_jax._problem.composite import Composite
from gmm_jax._problem.problem import Problem


@dataclasses.dataclass(frozen=True)
class Coordinates:
    """u = x."""

    psi: Composite

    def step(self, x: Vector, y: Vector) -> Vector:
        """`u(y) - u(x)`."""
        return y - x

    def moved(self, x: Vector, step: Vector) -> Vector:
        """The point at `u(x) + step`."""
        return x + step

    def gradient(self, x: Vector, g: Vector) -> Vector:
        """The gradient in u, from the gradient g in x."""
        return g

    def gradient_change(self, x: Vector, y: Vector, at_x: Vector, at_y: Vector) -> Vector:
        """The second half of the pair for a step from x to y, from the gradients of f there."""
        return at_y - at_x

    def bend(self, x: Vector, y: Vector, at_x: Vector, at_y: Vector) -> tuple[Array, Array]:
        """The slopes of F at both ends, along the part of `y - x` that is of second order in u."""
        zero = jnp.zeros((), x[0].real.dtype)
        return zero, zero

    def sizes(self, sizes: Vector) -> Vector:
        """The change in u that changes an entry of this size by about as much."""
        return sizes

    def metric_in_x(self, x: Vector, metric: Metric) -> Metric:
        """The metric that takes the same steps in x, to first order."""
        return metric

    def metric_in_u(self, x: Vector, metric: Metric) -> Metric:
        return metric


class Roots(Coordinates):
    """u = sqrt(x), so that `dx/du = 2 u`."""

    def step(self, x: Vector, y: Vector) -> Vector:
        return tree.each(lambda x, y: (y - x) / (jnp.sqrt(y) + jnp.sqrt(x)), x, y)

    def moved(self, x: Vector, step: Vector) -> Vector:
        y = tree.each(lambda x, step: x + step * (2 * jnp.sqrt(x) + step), x, step)
        return tree.each(jnp.maximum, y, geometries.floor_for_step(x))

    def gradient(self, x: Vector, g: Vector) -> Vector:
        return _rates(x) * g

    def gradient_change(self, x: Vector, y: Vector, at_x: Vector, at_y: Vector) -> Vector:
        """The Hessian in u is `J H J + 2 diag(g)`, for `J = 2 u` and the gradient g of F in x.

        An entry that should grow makes it indefinite, and without a pair that entry would stay
        near zero. So the pair is that of `J H J + 2 diag(|g|)`, which is the same at a minimiser.
        """

        def change(x: Array, y: Array, s: Array, at_x: Array, at_y: Array, l1: Array) -> Array:
            return (jnp.sqrt(x) + jnp.sqrt(y)) * (at_y - at_x) + jnp.abs(at_x + at_y + 2 * l1) * s

        return tree.each(change, x, y, self.step(x, y), at_x, at_y, self.psi.smooth_slope(x))

    def bend(self, x: Vector, y: Vector, at_x: Vector, at_y: Vector) -> tuple[Array, Array]:
        squares = Vector(s * s for s in self.step(x, y))
        l1 = self.psi.smooth_slope(x)
        sums = tree.measure({"x": (at_x + l1, squares), "y": (at_y + l1, squares)})
        return sums["x"], sums["y"]

    def sizes(self, sizes: Vector) -> Vector:
        return Vector(jnp.sqrt(size) / 2 for size in sizes)

    def metric_in_x(self, x: Vector, metric: Metric) -> Metric:
        return _stretched(metric, _rates(x))

    def metric_in_u(self, x: Vector, metric: Metric) -> Metric:
        return into_roots(x, metric)


def into_roots(x: Vector, metric: Metric) -> Metric:
    """The metric in `sqrt(x)` that takes the steps of this metric in x, to first order."""
    return _stretched(metric, Vector(1 / rate for rate in _rates(x)))


def _rates(x: Vector) -> Vector:
    return Vector(2 * jnp.sqrt(block) for block in x)


def _stretched(metric: Metric, rates: Vector) -> Metric:
    """`J H J`, for the diagonal matrix J of these rates."""
    assert metric.pairs is not None and metric.diagonal is not None
    pairs = metric.pairs._replace(
        steps=tree.per_row(jnp.multiply, metric.pairs.steps, rates),
        changes=tree.per_row(jnp.divide, metric.pairs.changes, rates),
    )
    diagonal = tree.each(lambda d, rate: in_range(d * rate * rate), metric.diagonal, rates)
    return metric._replace(pairs=pairs, diagonal=diagonal)


def of(problem: Problem) -> Coordinates:
    return Roots(problem.psi) if problem.in_roots else Coordinates(problem.psi)
