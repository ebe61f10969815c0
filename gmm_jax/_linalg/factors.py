"""Triangular factors of small dense matrices.

Up to a few columns they are element-wise code, which `vmap` vectorises. A library would take one
call for each instance.
"""

import jax
import jax.numpy as jnp
from jax import Array

_UNROLLED = 9
# Beyond this length, the library is faster even so.
_SHORT = 256


def _gram_schmidt(columns: Array) -> Array:
    """The modified method. Its R is as accurate as Householder's."""
    rows = []
    for done in range(len(columns)):
        products = jnp.sum(columns * columns[0], axis=1)
        multiples = jnp.where(products[0] == 0, 0, products / products[0])
        rows.append(jnp.pad(multiples * jnp.sqrt(products[0]), (done, 0)))
        columns = columns[1:] - multiples[1:, None] * columns[0]
    return jnp.stack(rows)


def triangle(columns: Array, *, rescales: bool = True) -> Array:
    """The square R of `A = Q R`, for an A whose columns are the rows of `columns`."""
    count, length = columns.shape
    if count <= _UNROLLED and length <= _SHORT:
        # In these units no square overflows. The library sees to that by itself.
        units = jnp.max(jnp.abs(columns), axis=1) if rescales else jnp.ones(count, columns.dtype)
        units = jnp.where(units > 0, units, 1)
        return _gram_schmidt(columns / units[:, None]) * units
    return jnp.linalg.qr(jnp.pad(columns, ((0, 0), (0, max(count - length, 0)))).T, mode="r")


def column_norms(matrix: Array) -> Array:
    """Without overflow or underflow."""
    units = jnp.max(jnp.abs(matrix), axis=0)
    return units * jnp.sqrt(jnp.sum((matrix / jnp.where(units > 0, units, 1)) ** 2, axis=0))


def solve_triangular(matrix: Array, right: Array, *, transposed: bool = False) -> Array:
    """`R^-1 b` or `R^-T b`, for an upper triangle R and a vector b."""
    size = len(right)
    if size > _UNROLLED:
        return jax.scipy.linalg.solve_triangular(matrix, right, trans=int(transposed))
    matrix = matrix.T if transposed else matrix
    found: dict[int, Array] = {}
    for i in range(size) if transposed else reversed(range(size)):
        found[i] = (right[i] - sum(matrix[i, j] * known for j, known in found.items())) / matrix[
            i, i
        ]
    return jnp.stack([found[i] for i in range(size)])
