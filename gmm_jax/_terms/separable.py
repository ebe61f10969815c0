"""Terms that act on each entry alone: L1, the elastic net and bounds."""

import dataclasses
import functools
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from gmm_jax._linalg.vector import Vector
from gmm_jax._terms.base import (
    Term,
    finite_and_not_negative,
    over_budget,
    pytree,
    soft_threshold,
    static,
)


@pytree
@dataclasses.dataclass(frozen=True)
class Separable(Term):
    """`l1 |x| + l2 x^2 / 2` on `lower <= x <= upper`. Once bound, it covers a single block."""

    l1: Any = None
    l2: Any = None
    lower: Any = None
    upper: Any = None
    name: str = static("box")

    elementwise_steps: ClassVar[bool] = True
    has_faces: ClassVar[bool] = True

    @property
    def is_curved(self) -> bool:
        return self.l2 is not None

    def value(self, x: Vector) -> Array:
        result = super().value(x)
        if self.l1 is not None:
            result += jnp.sum(self.l1 * jnp.abs(x[0]))
        if self.l2 is not None:
            result += jnp.sum(self.l2 * (x[0] * jnp.conj(x[0])).real) / 2
        return result

    def prox(self, v: Vector, h: Vector) -> Vector:
        y = v[0]
        if self.l1 is not None:
            y = soft_threshold(y, h[0] * self.l1)
        if self.l2 is not None:
            y = y / (1 + h[0] * self.l2)
        return self.project(Vector([y]))

    def project(self, x: Vector) -> Vector:
        y = x[0]
        # Unlike `jnp.clip`, this gives the derivative 0 or 1 on a bound, never 1/2.
        if self.lower is not None:
            y = jnp.where(y < self.lower, self.lower, y)
        if self.upper is not None:
            y = jnp.where(y > self.upper, self.upper, y)
        return Vector([y])

    def outside(self, x: Vector, tolerance: float) -> Vector:
        below = False if self.lower is None else x[0] < self.lower
        above = False if self.upper is None else x[0] > self.upper
        return Vector([jnp.logical_or(below, above)])

    def conjugate(self, z: Vector, x: Vector, budget: Array) -> Array:
        slope = jnp.abs(z[0]) if jnp.iscomplexobj(z[0]) else z[0]
        zero = jnp.zeros_like(budget)
        l1, l2 = (zero if weight is None else weight for weight in (self.l1, self.l2))
        pull = soft_threshold(slope, l1)
        (best,) = self.project(Vector([jnp.where(pull == 0, 0, pull / l2)]))
        # Where nothing stops y, the budget does.
        endless = jnp.isinf(best)
        slope = jnp.where(endless, slope - pull, slope)
        (best,) = self.project(Vector([jnp.where(endless, 0, best)]))
        within = jnp.sum(slope * best - l1 * jnp.abs(best) - l2 * best**2 / 2)
        rest = jnp.where(endless, pull, 0)
        return within + over_budget(jnp.abs(rest), l1, budget)

    def is_pinned(self, x: Array) -> Array:
        corners = [x == bound for bound in (self.lower, self.upper) if bound is not None]
        corners += [] if self.l1 is None else [(x == 0) & (self.l1 > 0)]
        return functools.reduce(jnp.logical_or, corners, jnp.zeros(x.shape, bool))

    def without_bounds(self) -> "Separable":
        if self.lower is None or self.upper is None:
            return dataclasses.replace(self, lower=None, upper=None)
        is_fixed = self.lower == self.upper
        lower = jnp.where(is_fixed, self.lower, -jnp.inf)
        upper = jnp.where(is_fixed, self.upper, jnp.inf)
        return dataclasses.replace(self, lower=lower, upper=upper)

    def coupled_sum(self, x: Vector) -> Vector:
        return x

    def smooth_slope(self, x: Vector) -> Vector:
        slope = jnp.zeros_like(x[0]) if self.l2 is None else self.l2 * x[0]
        return Vector([slope if self.l1 is None else slope + self.l1 * jnp.sign(x[0])])

    def least_slope(self, x: Vector, g: Vector) -> Vector:
        """The element of g plus the subdifferential that is nearest zero."""
        slope = g[0] + self.smooth_slope(x)[0]
        if self.l1 is not None:
            slope = jnp.where(x[0] == 0, soft_threshold(slope, self.l1), slope)
        if self.lower is not None:
            slope = jnp.where(x[0] <= self.lower, jnp.minimum(slope, 0), slope)
        if self.upper is not None:
            slope = jnp.where(x[0] >= self.upper, jnp.maximum(slope, 0), slope)
        return Vector([slope])

    def within_face(self, x: Vector, slope: Vector, y: Vector) -> Vector:
        """The point nearest y on the smooth piece that x lies on, or enters down `slope`."""
        point = y[0]
        if self.l1 is not None:
            side = jnp.where(x[0] == 0, -jnp.sign(slope[0]), jnp.sign(x[0]))
            point = jnp.where((point * side > 0) | (self.l1 == 0), point, 0)
        for bound in (self.lower, self.upper):
            if bound is not None:
                point = jnp.where((x[0] == bound) & (slope[0] == 0), bound, point)
        return self.project(Vector([point]))

    def requirements(self) -> dict[str, Any]:
        lower = jax.tree.leaves(self.lower)
        upper = jax.tree.leaves(self.upper)
        conditions = {
            **finite_and_not_negative("l1" if self.l2 is not None else "weight", self.l1),
            **finite_and_not_negative("l2", self.l2),
            "`lower` must not be NaN or +inf": [bound < float("inf") for bound in lower],
            "`upper` must not be NaN or -inf": [bound > -float("inf") for bound in upper],
        }
        if len(lower) == 1 or len(upper) == 1:
            ordered = [a <= b for a in lower for b in upper]
        else:
            ordered = [a <= b for a, b in zip(lower, upper)]
        return conditions | {"`lower` must not exceed `upper`": ordered}
