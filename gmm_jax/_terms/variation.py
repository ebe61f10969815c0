"""Total variation along an axis, with its exact prox in linear time.

References:
    Johnson (2013), A dynamic programming algorithm for the fused lasso and L0-segmentation.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gmm_jax._jax import control, reduce
from gmm_jax._linalg import tree
from gmm_jax._linalg.vector import Vector
from gmm_jax._terms import base
from gmm_jax._terms.base import Term, pytree, static


class _Sweep(NamedTuple):
    knots: Array  # a row has the position of a knot, and the rise in the slope of m there
    limits: Array  # entry 2 k is where m_k meets -w_k, and entry 2 k + 1 where it meets w_k
    found: Array  # the number of those so far
    near: Array  # the end of the queue on the side that is being clipped
    far: Array  # its other end
    knot: Array  # the row at `near`
    point: Array  # the last knot that was dropped
    value: Array  # m there
    slope: Array  # its slope from there inwards
    trips: Array


def _limits(v: Array, widths: Array) -> Array:
    """Row k is the interval to which entry k + 1 of the prox is clipped to give entry k.

    Let m_k(z) be the derivative of the least cost of the entries up to k, with entry k at z:

        m_k(z) = clip(m_{k-1}(z), -w_{k-1}, w_{k-1}) + z - v_k.

    It is increasing and piecewise linear, and its knots are kept in a double-ended queue. Each side
    is clipped in turn. A trip either drops a knot or adds the new one, so 4 n trips are enough.
    """
    size = v.size
    entries = jnp.stack([v, widths, jnp.pad(widths[:-1], (1, 0))], 1)

    def advance(old: _Sweep) -> _Sweep:
        on_the_right = old.found & 1
        inwards = 1 - 2 * on_the_right
        sign = inwards.astype(v.dtype)
        width = reduce.entry(entries, old.found >> 1)[1]
        at_knot = old.value + old.slope * (old.knot[0] - old.point)
        # The knot that the left side has just added must stay, whatever the rounding.
        remains = inwards * (old.far - old.near) >= on_the_right
        drops = remains & (sign * at_knot < -width)
        limit = old.point - (old.value + sign * width) / old.slope

        # Both writes are harmless if a knot is dropped. The other side starts beyond all knots.
        slot = old.near - inwards
        knots = lax.dynamic_update_index_in_dim(
            old.knots, jnp.stack([limit, sign * old.slope]), slot, 0
        )
        found = jnp.minimum(old.found + ~drops, 2 * size)
        near = jnp.where(drops, old.near + inwards, old.far)
        target, _, last_width = reduce.entry(entries, found >> 1)
        return _Sweep(
            knots=knots,
            limits=lax.dynamic_update_index_in_dim(old.limits, limit, old.found, 0),
            found=found,
            near=near,
            far=jnp.where(drops, old.far, slot),
            knot=reduce.entry(knots, near),  # to read the old buffer would make XLA copy it
            point=jnp.where(drops, old.knot[0], target),
            value=jnp.where(drops, at_knot, sign * last_width),
            slope=jnp.where(drops, old.slope + sign * old.knot[1], 1),
            trips=old.trips + 1,
        )

    (zero,) = tree.zeros_like(Vector([v[0] + widths[0]]))
    start = _Sweep(
        knots=jnp.broadcast_to(zero, (2 * size + 2, 2)),
        limits=jnp.broadcast_to(zero, (2 * size + 1,)),
        found=jnp.int32(0),
        near=jnp.int32(size + 1),
        far=jnp.int32(size),
        knot=jnp.broadcast_to(zero, (2,)),
        point=v[0],
        value=zero,
        slope=zero + 1,
        trips=jnp.int32(0),
    )
    # Under `vmap`, a number of trips that differs between rows would copy the buffers on each.
    end = control.while_loop(lambda sweep: sweep.trips < 4 * size, advance, start)
    return end.limits[:-1].reshape(size, 2)


def _jumps(v: Array, widths: Array) -> Array:
    """The sign of the jump after each entry in the prox of one row, or zero where there is none."""
    # Both spare digits. No wider interval could be met.
    centred = v - jnp.mean(v)
    limits = _limits(centred, jnp.minimum(widths, jnp.sum(jnp.abs(centred))))

    def clip(following: Array, interval: Array) -> tuple[Array, Array]:
        entry = jnp.clip(following, interval[0], interval[1])
        return entry, jnp.sign(following - entry)

    return lax.scan(clip, limits[-1, 1], limits, reverse=True)[1]


def _jumps_of_rows(v: Array, widths: Array) -> Array:
    """In lockstep, XLA copies the queues of all rows on each trip. A CPU takes them in turn."""

    def in_turns(v: Array, widths: Array) -> Array:
        rows = (array.reshape(-1, v.shape[-1]) for array in (v, widths))
        return lax.map(lambda row: _jumps(*row), tuple(rows)).reshape(v.shape)

    in_lockstep = jnp.vectorize(_jumps, signature="(n),(n)->(n)")
    if v.ndim == 1 or control.on_a_mesh((v, widths)):
        return in_lockstep(v, widths)
    return lax.platform_dependent(v, widths, cpu=in_turns, default=in_lockstep)


def _prox_of_row(v: Array, widths: Array, signs: Array) -> Array:
    """Given the jumps, each flat piece is a mean, which can be differentiated."""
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
        jumps = Vector(self._weights(b) * jnp.abs(jnp.diff(b, axis=self.axis)) for b in x)
        return tree.sum_all(jumps) + base.per_group(self.l1, x[0], None) * tree.sum_all(abs(x))

    def prox(self, v: Vector, h: Vector) -> Vector:
        def of_block(v: Array, h: Array) -> Array:
            widths = self._weights(v) * lax.slice_in_dim(h, 1, None, axis=self.axis)
            rows = jnp.moveaxis(v, self.axis, -1)
            last_axis = [(0, 0)] * (v.ndim - 1) + [(0, 1)]
            widths = jnp.pad(jnp.moveaxis(widths, self.axis, -1), last_axis)
            signs = _jumps_of_rows(*lax.stop_gradient((rows, widths)))
            flat = jnp.vectorize(_prox_of_row, signature="(n),(n),(n)->(n)")(rows, widths, signs)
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
