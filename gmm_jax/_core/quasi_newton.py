"""The learned operator B of Section 4, kept as its inverse H: BFGS on top of a learned diagonal.

A pair is a step s and the change y of the gradient along it, scaled so that `<s, y> = 1`. The BFGS
update is then `H <- (I - s y^T) H (I - y s^T) + s s^T`. Starting from a diagonal h, it gives

    H = V h V^T + E,

where V is the product of the projections, and E holds the rest. h can change at any time.

References:
    Byrd, Nocedal and Schnabel (1994), Representations of quasi-Newton matrices and their use in
    limited memory methods. Gilbert and Lemarechal (1989), Some numerical experiments with
    variable-storage quasi-Newton algorithms, for the diagonal.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gmm_jax._jax import control
from gmm_jax._linalg import tree
from gmm_jax._linalg.vector import Rows, Vector
from gmm_jax._problem.problem import Problem

# One pair may lower an entry of the diagonal of B to this fraction; rounding could go below zero.
_DIAGONAL_FLOOR = 1e-3


class CompactPairs(NamedTuple):
    """L-BFGS in compact form, as a ring buffer.

    With `T = R S`, the operator has `V = I - T^T Y` and `E = T^T diag(w) T`. An empty slot has a
    row and a column of zeros in R.
    """

    steps: Rows  # S
    changes: Rows  # Y
    inverse: Array  # R: the inverse of the triangle of `<s_i, y_j>` in which j is the later pair
    weights: Array  # w: 1, unless H has been rescaled since the pair was stored
    following: Array  # the slot to write next

    @classmethod
    def empty(cls, count: int, like: Vector) -> "CompactPairs":
        rows = tree.empty_rows(count, like)
        ones = jnp.ones(count, like[0].real.dtype)
        return cls(rows, rows, jnp.zeros((count, count), ones.dtype), ones, jnp.int32(0))

    def along(self, g: Vector) -> Array:
        """`T g`."""
        return tree.matmul(self.inverse, tree.project(self.steps, g))

    def apply(self, initial: Callable[[Vector], Vector], g: Vector) -> Vector:
        """`H g`, where `initial` multiplies by h. It takes two passes over each buffer."""
        along = self.along(g)
        rest = initial(g - tree.combine(along, self.changes))
        correction = self.weights * along - tree.project(self.changes, rest)
        return rest + tree.combine(tree.matmul(correction, self.inverse), self.steps)

    def add(self, s: Vector, y: Vector, enabled: Array) -> "CompactPairs":
        """Write one row of each buffer, over the oldest pair. s and y are zero unless `enabled`.

        The oldest pair goes either way: a write that depends on the old row would copy the buffer.
        """
        at_slot = jnp.arange(self.weights.size, dtype=jnp.int32) == self.following
        steps = tree.set_row(self.steps, self.following, s)
        column = -tree.matmul(self.inverse, jnp.where(at_slot, 0, tree.project(steps, y)))
        row = (at_slot & enabled).astype(column.dtype)
        return CompactPairs(
            steps=steps,
            changes=tree.set_row(self.changes, self.following, y),
            inverse=_with_cross(self.inverse, at_slot, self.following, column, row),
            weights=jnp.where(at_slot, 1, self.weights),
            following=_next_slot(self, enabled),
        )

    def rescale(self, factor: Array) -> "CompactPairs":
        return self._replace(weights=in_range(factor * self.weights))

    def forget(self, enabled: Array) -> "CompactPairs":
        return self._replace(inverse=jnp.where(enabled, 0, self.inverse))

    def projected_steps(self) -> Rows:
        """T, whose rows are the steps after every later update has projected them."""
        return tree.mix(self.inverse, self.steps)


class ExplicitPairs(NamedTuple):
    """The same ring buffer for a few dozen variables, with T itself in the place of R and S.

    An update rewrites both buffers. At this size that is cheaper than R, and under `vmap` far
    cheaper than writing one row. Keeping E as a full matrix would be faster still, but its rounding
    makes H indefinite in narrow valleys, which `T^T T` never is.
    """

    steps: Rows  # T
    changes: Rows  # Y
    weights: Array
    following: Array

    @classmethod
    def empty(cls, count: int, like: Vector) -> "ExplicitPairs":
        rows = tree.empty_rows(count, like)
        return cls(rows, rows, jnp.ones(count, like[0].real.dtype), jnp.int32(0))

    def along(self, g: Vector) -> Array:
        """`T g`."""
        return tree.project(self.steps, g)

    def apply(self, initial: Callable[[Vector], Vector], g: Vector) -> Vector:
        along = self.along(g)
        rest = initial(g - tree.combine(along, self.changes))
        correction = self.weights * along - tree.project(self.changes, rest)
        return rest + tree.combine(correction, self.steps)

    def add(self, s: Vector, y: Vector, enabled: Array) -> "ExplicitPairs":
        at_slot = jnp.arange(self.weights.size, dtype=jnp.int32) == self.following
        overlap = tree.project(self.steps, y)

        def steps(old: Array, s: Array) -> Array:
            return jnp.where(_by_row(at_slot, old), s, old - _by_row(overlap, old) * s)

        def changes(old: Array, y: Array) -> Array:
            return jnp.where(_by_row(at_slot, old), y, old)

        return ExplicitPairs(
            steps=tree.each(steps, self.steps, s),
            changes=tree.each(changes, self.changes, y),
            weights=jnp.where(at_slot, 1, self.weights),
            following=_next_slot(self, enabled),
        )

    def rescale(self, factor: Array) -> "ExplicitPairs":
        return self._replace(weights=in_range(factor * self.weights))

    def forget(self, enabled: Array) -> "ExplicitPairs":
        return self._replace(steps=Vector(jnp.where(enabled, 0, block) for block in self.steps))

    def projected_steps(self) -> Rows:
        return self.steps


def _with_cross(matrix: Array, at_slot: Array, slot: Array, column: Array, row: Array) -> Array:
    """Overwrite a column, then the row. In place, that spares a pass over the matrix."""
    if control.on_a_mesh(column):
        return jnp.where(at_slot[:, None], row, jnp.where(at_slot, column[:, None], matrix))
    write = functools.partial(lax.dynamic_update_slice_in_dim, allow_negative_indices=False)
    return write(write(matrix, column[:, None], slot, 1), row[None], slot, 0)


def _next_slot(pairs: CompactPairs | ExplicitPairs, enabled: Array) -> Array:
    following = pairs.following + enabled
    return jnp.where(following == pairs.weights.size, 0, following)


def _by_row(values: Array, rows: Array) -> Array:
    return values.reshape(values.shape + (1,) * (rows.ndim - 1))


class Metric(NamedTuple):
    """H, and the trust region that bounds its steps."""

    pairs: CompactPairs | ExplicitPairs | None
    diagonal: Vector | None  # D; None where the geometry alone gives the shape of h
    scaling: Array  # h = scaling * D. It is zero until the first gradient is known.
    boost: Array  # how far the scaling exceeds the usual fit to the newest pair
    scales: Vector  # of the variables: the largest size that each has had
    radius: Array  # no step moves an entry by more than this many times its scale
    in_roots: Array  # whether H acts on sqrt(x); the scales and the radius are always those of x


def in_range(positive: Array) -> Array:
    """Away from underflow and overflow."""
    limits = jnp.finfo(positive.dtype)
    return jnp.clip(positive, 16 * limits.tiny, limits.max / 16)


def forget(metric: Metric, enabled: Array) -> Metric:
    """Drop the pairs and keep the diagonal."""
    return metric._replace(pairs=metric.pairs and metric.pairs.forget(enabled))


def rescale(metric: Metric, factor: Array) -> Metric:
    """Multiply H by `factor`."""
    return metric._replace(
        pairs=metric.pairs and metric.pairs.rescale(factor),
        scaling=in_range(factor * metric.scaling),
    )


def apply_diagonal(problem: Problem, metric: Metric, g: Vector) -> Vector:
    """`D g`."""
    if metric.diagonal is None:
        return problem.geometry.inverse(g)
    return metric.diagonal * g


def _initial(problem: Problem, metric: Metric) -> Callable[[Vector], Vector]:
    """Multiplication by h."""
    return lambda g: metric.scaling * apply_diagonal(problem, metric, g)


def apply_inverse(problem: Problem, metric: Metric, g: Vector) -> Vector:
    """`H g`."""
    initial = _initial(problem, metric)
    return initial(g) if metric.pairs is None else metric.pairs.apply(initial, g)


def gram(problem: Problem, metric: Metric, gradients: Rows) -> Array:
    """`G^T H G = G^T V h V^T G + G^T E G`. This takes half the passes of applying H to G."""
    pairs = metric.pairs
    assert pairs is not None
    along = jax.vmap(pairs.along)(gradients)
    rest = gradients - tree.mix(along, pairs.changes)
    from_diagonal = tree.gram(rest, jax.vmap(_initial(problem, metric))(rest))
    from_pairs = tree.matmul(along * pairs.weights[None], along.T)
    return from_diagonal + from_pairs


def next_diagonal(
    diagonal: Vector, s: Vector, y: Vector, stiffness: Array, energy: Array
) -> Vector:
    """Scale D to fit the pair, then take the diagonal of the BFGS update of its inverse.

    `stiffness` is `<y, D y>` and `energy` is `<s, s / D>`.
    """

    def entry(d: Array, s: Array, y: Array) -> Array:
        removed = jnp.abs(s / d * s) / energy
        fitted = d / stiffness
        added = fitted * jnp.abs(y) * jnp.abs(y)
        return in_range(fitted / jnp.maximum(1 + added - removed, _DIAGONAL_FLOOR))

    return tree.each(entry, diagonal, s, y)
