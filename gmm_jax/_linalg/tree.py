"""Products and reductions of vectors: the one place that minds precision, dtype and sharding."""

import functools
import math
import operator
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import PartitionSpec

from gmm_jax._jax import control, reduce
from gmm_jax._linalg.vector import Rows, Vector

T = TypeVar("T")

# Anything less lets a GPU round float32 products to 10 bits.
_PRECISION = lax.Precision.HIGHEST


def each(fn: Callable[..., Array], *vectors: Iterable[Any]) -> Vector:
    """Apply `fn` block by block."""
    return Vector(fn(*blocks) for blocks in zip(*vectors, strict=True))


def per_row(operation: Callable[[Array, Array], Array], rows: Rows, a: Vector) -> Rows:
    return each(lambda r, v: operation(r, v[None]), rows, a)


def total(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, terms)


def sum_all(a: Vector) -> Array:
    return total(jnp.sum(block) for block in a)


def max_abs(a: Vector) -> Array:
    return functools.reduce(jnp.maximum, (jnp.max(jnp.abs(block)) for block in a))


def measure(
    products: Mapping[str, tuple[Vector, Vector]], largest: Mapping[str, Vector] | None = None
) -> dict[str, Array]:
    """`dot` of each pair and `max_abs` of each vector, in one pass. Not for differentiating."""
    largest = largest or {}
    terms = [each(lambda u, v: (jnp.conj(u) * v).real, a, b) for a, b in products.values()]
    by_block = [
        reduce.together(blocks[: len(terms)], blocks[len(terms) :])
        for blocks in zip(*terms, *map(abs, largest.values()))
    ]
    return {
        name: functools.reduce(jnp.add if name in products else jnp.maximum, parts)
        for name, parts in zip([*products, *largest], zip(*by_block))
    }


def inner(a: Vector, b: Vector) -> Array:
    """`dot` in one kernel. Not for differentiating."""
    return measure({"product": (a, b)})["product"]


def largest(a: Vector) -> Array:
    """`max_abs` in one kernel. Not for differentiating."""
    return measure({}, {"entry": a})["entry"]


def all_true(a: Iterable[Array]) -> Array:
    return functools.reduce(operator.and_, (jnp.all(block) for block in a), jnp.array(True))


def equal(a: Vector, b: Vector) -> Array:
    return all_true(each(operator.eq, a, b))


def select(condition: Array, a: T, b: T) -> T:
    """`a` if `condition` else `b`, for any two pytrees of one structure."""
    return jax.tree.map(lambda u, v: u if u is v else jnp.where(condition, u, v), a, b)


def _merged(a: Array, rank: int) -> Array:
    """Make one axis of the last `rank`, or XLA transposes a buffer to multiply by it."""
    return a.reshape(*a.shape[: a.ndim - rank], math.prod(a.shape[a.ndim - rank :]))


def _contract(a: Array, b: Array, rank: int) -> Array:
    """The real inner product over the last `rank` axes of both arrays."""
    if rank > 1 and not control.may_be_sharded((a, b)):  # merging axes could gather a sharded array
        a = _merged(a, rank)
        b = _merged(b, rank)
        rank = 1
    axes = tuple(tuple(range(v.ndim - rank, v.ndim)) for v in (a, b))
    sharding = jax.typeof(b).sharding
    # On an Explicit mesh, JAX wants to be told that a sum over a sharded axis is replicated.
    replicated = sharding.update(spec=PartitionSpec(*[None] * (a.ndim + b.ndim - 2 * rank)))
    replicated = replicated if any(sharding.spec) else None
    if jnp.iscomplexobj(a):
        a = jnp.conj(a)
    dimensions = ((axes[0], axes[1]), ((), ()))
    return lax.dot_general(a, b, dimensions, _PRECISION, out_sharding=replicated).real


def dot(a: Vector, b: Vector) -> Array:
    return total(_contract(u, v, v.ndim) for u, v in zip(a, b))


def project(rows: Rows, a: Vector) -> Array:
    """The inner product of each row with `a`."""
    return total(_contract(r, v, v.ndim) for r, v in zip(rows, a))


def gram(left: Rows, right: Rows) -> Array:
    """The inner product of each row of `left` with each row of `right`."""
    return total(_contract(u, v, v.ndim - 1) for u, v in zip(left, right))


def mix(matrix: Array, rows: Rows) -> Rows:
    """Weighted sums of the rows. The last axis of `matrix` holds the weights of one sum."""

    def block(r: Array) -> Array:
        flat = _merged(r, r.ndim - 1) if r.ndim > 2 and not control.may_be_sharded(r) else r
        dimensions = (((matrix.ndim - 1,), (0,)), ((), ()))
        summed = lax.dot_general(matrix.astype(r.dtype), flat, dimensions, _PRECISION)
        return summed.reshape(matrix.shape[:-1] + r.shape[1:])

    return each(block, rows)


def combine(weights: Array, rows: Rows) -> Vector:
    """The weighted sum of the rows."""
    return mix(weights, rows)


def outer(weights: Array, a: Vector) -> Rows:
    """A multiple of `a` for each weight."""
    return Vector(
        jnp.expand_dims(weights, range(1, 1 + block.ndim)).astype(block.dtype) * block[None]
        for block in a
    )


def matmul(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision=_PRECISION)


def zeros_like(a: Vector) -> Vector:
    """Zeros that are computed from `a`, so that they inherit its sharding inside `jit` too."""
    return Vector(0 * jnp.where(jnp.isfinite(block), block, 0) for block in a)


def ones_like(a: Vector) -> Vector:
    return Vector(block.real + 1 for block in zeros_like(a))


def axis(i: Array, like: Array) -> Array:
    """The unit vector along entry i of a flat array."""
    return jnp.zeros_like(like) + (jnp.arange(like.size) == i)


def empty_rows(count: int, like: Vector) -> Rows:
    return Vector(jnp.broadcast_to(block, (count, *block.shape)) for block in zeros_like(like))


def set_row(rows: Rows, index: Array, a: Vector, enabled: Array | None = None) -> Rows:
    """Overwrite one row. XLA does it in place if nothing reads `rows` later, or the result soon."""

    def write(buffer: Array, row: Array) -> Array:
        if enabled is not None:
            row = jnp.where(enabled, row, reduce.entry(buffer, index)[None])
        return lax.dynamic_update_slice_in_dim(buffer, row, index, 0, allow_negative_indices=False)

    def block(buffer: Array, row: Array) -> Array:
        if control.on_a_mesh((buffer, row)):
            return write(buffer, row[None])
        return write(control.as_matrix(buffer), control.as_matrix(row[None])).reshape(buffer.shape)

    return each(block, rows, a)
