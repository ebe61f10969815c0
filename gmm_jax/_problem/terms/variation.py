"""Total variation along an axis, with its exact prox by the taut string."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from gmm_jax._numerics import control, tree
from gmm_jax._numerics.tree import Vector
from gmm_jax._problem.terms import base
from gmm_jax._problem.terms.base import Term, pytree, static


def _jumps(v: Array, widths: Array) -> Array:
    """The sign of the jump after each entry in the prox of one row, or zero where there is none.

    The running sums of the prox are the shortest path within `widths` of those of v. From the last
    bend, keep the range of slopes that the tube allows; when it closes, bend where it was set.
    """
    size = v.size
    inf = jnp.full((), jnp.inf, v.dtype)

    def advance(carry: Any) -> Any:
        signs, start, k, total, low, low_at, high, high_at = carry
        total += v[k] - v[start]  # about the first entry, which spares digits
        least, most = ((total + side * widths[k]) / (k - start + 1) for side in (-1, 1))
        rises = least > high
        bends = (least > high) | (most < low)
        at = jnp.where(rises, high_at, low_at)
        sign = jnp.where(rises, 1, -1).astype(v.dtype)
        bent = (at + 1, at + 1, -sign * widths[at], -inf, at, inf, at)
        lower = least >= low
        higher = most <= high
        straight = (
            *(start, k + 1, total),
            *(jnp.maximum(low, least), jnp.where(lower, k, low_at)),
            *(jnp.minimum(high, most), jnp.where(higher, k, high_at)),
        )
        signs = signs.at[jnp.where(bends, at, size)].set(sign, mode="drop")
        return signs, *tree.select(bends, bent, straight)

    first = jnp.int32(0)
    zero = jnp.zeros((), v.dtype)
    start = (tree.zeros_like((v + widths,))[0], first, first, zero, -inf, first, inf, first)
    return control.while_loop(lambda carry: carry[2] < size, advance, start)[0]


def _prox_of_row(v: Array, widths: Array) -> Array:
    """Given the jumps, each flat piece is a mean, which can be differentiated."""
    widths = jnp.pad(widths, (0, 1))
    signs = _jumps(*lax.stop_gradient((v, widths)))
    piece = jnp.cumsum(jnp.pad(signs[:-1] != 0, (1, 0)))
    pull = jnp.diff(jnp.pad(signs * widths, (1, 0)))
    sums, counts = (
        jax.ops.segment_sum(a, piece, v.size, True) for a in (v + pull, jnp.ones_like(v))
    )
    return sums[piece] / counts[piece]


@pytree
@dataclasses.dataclass(frozen=True)
class TotalVariation(Term):
    weight: Any
    l1: Any
    axis: int = static(-1)
    name: str = static("total_variation")

    def _weights(self, block: Array) -> Array:
        if not -block.ndim <= self.axis < block.ndim:
            raise ValueError(f"`axis`={self.axis} does not exist in the shape {block.shape}")
        shape = jnp.diff(block, axis=self.axis).shape
        try:
            return jnp.broadcast_to(self.weight, shape)
        except ValueError:
            raise ValueError(
                f"`weight` has the shape {self.weight.shape}, and the differences have {shape}"
            ) from None

    def value(self, x: Vector) -> Array:
        jumps = tuple(self._weights(b) * jnp.abs(jnp.diff(b, axis=self.axis)) for b in x)
        return tree.sum_all(jumps) + base.per_group(self.l1, x[0], None) * tree.sum_all(
            tree.absolute(x)
        )

    def prox(self, v: Vector, h: Vector) -> Vector:
        def of_block(v: Array, h: Array) -> Array:
            widths = self._weights(v) * lax.slice_in_dim(h, 1, None, axis=self.axis)
            rows = (jnp.moveaxis(a, self.axis, -1) for a in (v, widths))
            flat = jnp.vectorize(_prox_of_row, signature="(n),(m)->(n)")(*rows)
            # With one step size a row, shrinking keeps the pieces flat.
            return base.soft_threshold(jnp.moveaxis(flat, -1, self.axis), self.l1 * h)

        return tree.each(of_block, v, h)

    def restrict(self, h: Vector) -> Vector:
        return base.level(h, self.axis)

    def conjugate(self, z: Vector, x: Vector, budget: Array) -> Array:
        return base.over_budget(tree.max_abs(self.prox(z, tree.ones_like(z))), self.l1, budget)

    def requirements(self) -> dict[str, Any]:
        return base.finite_and_not_negative("weight", self.weight) | base.finite_and_not_negative(
            "l1", self.l1
        )
