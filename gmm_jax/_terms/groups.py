"""Sums of the norms of groups, which lie along an axis or share a label."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from gmm_jax._linalg import tree
from gmm_jax._linalg.vector import Vector
from gmm_jax._terms.base import (
    Axis,
    Term,
    finite_and_not_negative,
    group_sum,
    over_budget,
    per_group,
    pytree,
    shrink,
    soft_threshold,
    static,
)


@pytree
@dataclasses.dataclass(frozen=True)
class GroupL1(Term):
    weight: Any
    axis: Axis = static()
    name: str = static("group_l1")
    l1: Any = None
    labels: Any = None  # integers like each leaf, with -1 for an entry that is free

    has_faces: ClassVar[bool] = True
    is_curved: ClassVar[bool] = True

    def _count(self) -> int:
        """Of the labels, at most."""
        return len(self.weight) if self.weight.ndim else self.labels.size

    def coupled_sum(self, x: Vector) -> Vector:
        if self.labels is None:
            return group_sum(x, self.axis)

        def of_block(block: Array) -> Array:
            if block.shape != self.labels.shape:
                raise ValueError(
                    f"`labels` has the shape {self.labels.shape}, and x has {block.shape}"
                )
            block = block.astype(jnp.result_type(block, jnp.int32))
            sums = jax.ops.segment_sum(block.ravel(), self.labels.ravel(), self._count())
            return jnp.where(self.labels < 0, block, sums[jnp.maximum(self.labels, 0)])

        return tree.each(of_block, x)

    def _norms(self, x: Vector) -> Vector:
        squares = self.coupled_sum(Vector((block * jnp.conj(block)).real for block in x))
        return Vector(jnp.where(s == 0, 0, jnp.sqrt(jnp.where(s == 0, 1, s))) for s in squares)

    def _weights(self, block: Array) -> tuple[Array, Array]:
        """Of the groups and of the entries, ready to broadcast."""
        l1 = per_group(
            jnp.zeros((), self.weight.dtype) if self.l1 is None else self.l1, block, None
        )
        if self.labels is None:
            return per_group(self.weight, block, self.axis), l1
        weight = self.weight[jnp.maximum(self.labels, 0)] if self.weight.ndim else self.weight
        return jnp.where(self.labels < 0, 0, weight), jnp.where(self.labels < 0, 0, l1)

    def _sparse(self, v: Vector, h: Vector) -> Vector:
        return tree.each(lambda v, h: soft_threshold(v, self._weights(v)[1] * h), v, h)

    def value(self, x: Vector) -> Array:
        costs = tree.each(lambda block, norm: self._weights(block)[0] * norm, x, self._norms(x))
        if self.labels is not None:
            # Each entry holds the norm of its group, and so pays an equal share of it.
            costs = costs / self.coupled_sum(tree.ones_like(x))
        elif self.axis is None:
            costs = Vector([costs[0]])  # every block holds the norm of the one group
        if self.l1 is not None:
            costs = costs.joined(Vector(self._weights(block)[1] * jnp.abs(block) for block in x))
        return tree.sum_all(costs)

    def prox(self, v: Vector, h: Vector) -> Vector:
        v = self._sparse(v, h)
        amounts = Vector(self._weights(block)[0] * block for block in h)
        return tree.each(shrink, v, self._norms(v), amounts)

    def smooth_slope(self, x: Vector) -> Vector:
        def of_block(block: Array, norm: Array) -> Array:
            weight, l1 = self._weights(block)
            return weight * block / jnp.where(norm > 0, norm, 1) + l1 * jnp.sign(block)

        return tree.each(of_block, x, self._norms(x))

    def least_slope(self, x: Vector, g: Vector) -> Vector:
        slope = self._sparse(g + self.smooth_slope(x), Vector(b == 0 for b in x))
        amounts = Vector(self._weights(b)[0] * (n == 0) for b, n in zip(x, self._norms(x)))
        return tree.each(shrink, slope, self._norms(slope), amounts)

    def within_face(self, x: Vector, slope: Vector, y: Vector) -> Vector:
        """A group that would turn round stops at zero, and so does an entry under `l1`."""
        side = tree.each(lambda x, slope, n: jnp.where(n > 0, x, -slope), x, slope, self._norms(x))

        def cut_off(x: Array, slope: Array, y: Array, overlap: Array) -> Array:
            weight, l1 = self._weights(x)
            keeps_sign = y * jnp.where(x == 0, -jnp.sign(slope), jnp.sign(x)) > 0
            return jnp.where(((overlap > 0) | (weight == 0)) & (keeps_sign | (l1 == 0)), y, 0)

        return tree.each(cut_off, x, slope, y, self.coupled_sum(side * y))

    def restrict(self, h: Vector) -> Vector:
        ones = tree.ones_like(h)
        return ones * (self.coupled_sum(ones) / self.coupled_sum(ones / h))

    def conjugate(self, z: Vector, x: Vector, budget: Array) -> Array:
        def of_block(block: Array, norm: Array) -> Array:
            weight, l1 = self._weights(block)
            return over_budget(norm - weight, weight + l1, budget)

        return tree.max_abs(tree.each(of_block, z, self._norms(self._sparse(z, tree.ones_like(z)))))

    def requirements(self) -> dict[str, Any]:
        conditions = finite_and_not_negative("weight", self.weight) | finite_and_not_negative(
            "l1", self.l1
        )
        if self.labels is None:
            return conditions
        known = (self.labels >= -1) & (self.labels < self._count())
        return conditions | {f"`labels` must lie between -1 and {self._count() - 1}": known}
