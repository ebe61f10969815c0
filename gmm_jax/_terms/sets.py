"""Constraints to a simplex or a ball."""

import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array, lax

from gmm_jax._jax import control
from gmm_jax._linalg import tree
from gmm_jax._linalg.vector import Vector
from gmm_jax._terms.base import SLACK, Axis, Term, group_sum, norms, per_group, pytree, static


def onto_simplex(v: Vector, h: Vector, totals: Vector, axis: Axis) -> Vector:
    """`max(v - h shift, 0)`, with the shift that makes each group add up to its total.

    Michelot's iteration finds the support without a sort, so it suits any h and sharded leaves.
    """

    def lowered(v: Vector, h: Vector, totals: Vector, support: Vector) -> Vector:
        mass = group_sum(tree.each(lambda s, a: jnp.where(s, a, 0), support, v), axis)
        give = group_sum(tree.each(lambda s, a: jnp.where(s, a, 0), support, h), axis)
        return v - h * ((mass - totals) / give)

    frozen = lax.stop_gradient((v, h, totals))

    def narrow(carry: tuple[Vector, Array]) -> tuple[Vector, Array]:
        support, _ = carry
        kept = tree.each(lambda s, y: s & (y > 0), support, lowered(*frozen, support))
        # Rounding can empty a group when v dwarfs the total.
        kept = tree.each(
            lambda k, s, n: jnp.where(n > 0, k, s), kept, support, group_sum(kept, axis)
        )
        return kept, ~tree.equal(kept, support)

    everything = Vector(block > 0 for block in tree.ones_like(v + h))
    support, _ = control.while_loop(lambda carry: carry[1], narrow, (everything, jnp.array(True)))
    tiny = jnp.finfo(v[0].dtype).tiny ** 0.5
    y = lowered(v, h, totals, support)
    y = tree.each(lambda s, a: jnp.where(s, jnp.where(a <= 0, tiny, a), 0), support, y)
    return y / group_sum(y, axis) * totals


@pytree
@dataclasses.dataclass(frozen=True)
class Simplex(Term):
    total: Any
    axis: Axis = static()
    name: str = static("simplex")

    elementwise_steps: ClassVar[bool] = True
    has_equations: ClassVar[bool] = True
    has_faces: ClassVar[bool] = True

    def along_equations(self, x: Vector, g: Vector) -> Vector:
        mean = group_sum(x * g, self.axis) / self.totals(x)
        return g - mean

    def totals(self, x: Vector) -> Vector:
        return Vector(per_group(self.total, block, self.axis) for block in x)

    def normalised(self, y: Vector) -> Vector:
        """y, which is not negative, with each group scaled to its total."""
        return y / group_sum(y, self.axis) * self.totals(y)

    def enter(self, x: Vector) -> Vector:
        y = self.project(x)
        lands = tree.all_true(block > 0 for block in x) & ~tree.all_true(block > 0 for block in y)
        return tree.select(lands, self.normalised(x), y)

    def prox(self, v: Vector, h: Vector) -> Vector:
        return onto_simplex(v, h, self.totals(v), self.axis)

    def least_slope(self, x: Vector, g: Vector) -> Vector:
        """That of `f(normalised(x))` on the orthant, for a g that is `along_equations`."""
        return tree.each(lambda x, g: jnp.where(x > 0, g, jnp.minimum(g, 0)), x, g)

    def within_face(self, x: Vector, slope: Vector, y: Vector) -> Vector:
        def cut_off(x: Array, slope: Array, y: Array) -> Array:
            return jnp.where((x > 0) | (slope < 0), jnp.maximum(y, 0), 0)

        # Normalising x itself could move it by a rounding, and no step would ever be short enough.
        kept = tree.each(cut_off, x, slope, y)
        return tree.select(tree.equal(kept, x), x, self.normalised(kept))

    def conjugate(self, z: Vector, x: Vector, budget: Array) -> Array:
        if self.axis is None:
            return self.total * jnp.max(jnp.stack([jnp.max(block) for block in z]))
        tops = Vector(jnp.max(block, self.axis, keepdims=True) for block in z)
        return tree.sum_all(tops * self.totals(z))

    def outside(self, x: Vector, tolerance: float) -> Vector:
        def of_block(block: Array, mass: Array, total: Array) -> Array:
            return (block < 0) | (jnp.abs(mass - total) > tolerance * total)

        return tree.each(of_block, x, group_sum(x, self.axis), self.totals(x))

    def contains(self, x: Vector) -> Array:
        outside = self.outside(x, SLACK * float(jnp.finfo(x[0].dtype).eps))
        return tree.all_true(~block for block in outside)

    def project(self, x: Vector) -> Vector:
        return tree.select(self.contains(x), x, self.prox(x, tree.ones_like(x)))

    def requirements(self) -> dict[str, Any]:
        return {"`total` must be finite and positive": (self.total > 0) & (self.total < jnp.inf)}


@pytree
@dataclasses.dataclass(frozen=True)
class Ball(Term):
    radius: Any
    name: str = static("l2_ball")

    def prox(self, v: Vector, h: Vector) -> Vector:
        radius = per_group(self.radius, v[0], None)
        norm = norms(v, None)[0]
        outside = norm > radius
        return jnp.where(outside, radius / jnp.where(outside, norm, 1), 1) * v

    def conjugate(self, z: Vector, x: Vector, budget: Array) -> Array:
        return self.radius * norms(z, None)[0]

    def _norm(self, x: Vector) -> Array:
        return norms(x, None)[0]

    def outside(self, x: Vector, tolerance: float) -> Vector:
        return Vector([self._norm(x) > (1 + tolerance) * self.radius] * len(x))

    def project(self, x: Vector) -> Vector:
        outside = self.outside(x, SLACK * float(jnp.finfo(x[0].dtype).eps))[0]
        return tree.select(outside, self.prox(x, tree.ones_like(x)), x)

    def requirements(self) -> dict[str, Any]:
        return {"`radius` must not be negative or NaN": self.radius >= 0}


@pytree
@dataclasses.dataclass(frozen=True)
class L1Ball(Ball):
    name: str = static("l1_ball")

    elementwise_steps: ClassVar[bool] = True

    def prox(self, v: Vector, h: Vector) -> Vector:
        radius = per_group(self.radius, v[0], None)
        sizes = abs(v)
        mass = tree.sum_all(sizes)
        outside = mass > radius
        totals = Vector([jnp.where(outside, radius, mass + 1)] * len(v))
        shrunk = onto_simplex(sizes, h, totals, None)
        signed = tree.each(lambda a, s, y: a / jnp.where(s > 0, s, 1) * y, v, sizes, shrunk)
        return tree.select(outside, signed, v)

    def _norm(self, x: Vector) -> Array:
        return tree.sum_all(abs(x))

    def conjugate(self, z: Vector, x: Vector, budget: Array) -> Array:
        return self.radius * tree.max_abs(z)
