"""Small symmetric linear systems, in plain XLA operations.

At these sizes elimination is about as fast as LAPACK, compiles sooner, batches on any device and
can skip the unknowns that are masked out.
"""

import jax.numpy as jnp
from jax import Array

from gmm_jax import _control, _reduce
from gmm_jax._reduce import entry


def solve_masked(matrix: Array, right: Array, mask: Array) -> Array:
    """Solve `matrix @ a = right` for the unknowns in `mask`, with the others held at zero.

    `right` is a matrix of columns. Gauss-Jordan elimination runs in index order with no pivoting,
    which is sound for definite and quasi-definite matrices.
    """
    size = mask.size
    index = jnp.arange(size, dtype=jnp.int32)

    def following(k: Array | int) -> Array:
        return _reduce.argmax(jnp.pad(mask & (index > k), (0, 1), constant_values=True))

    def eliminate(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        k, table = carry
        row = entry(table, k) / entry(entry(table, k), k)
        reduced = table - entry(table, k, 1)[:, None] * row[None]
        return following(k), jnp.where((index == k)[:, None], row[None], reduced)

    start = (following(-1), jnp.concatenate([matrix, right], axis=1))
    _, table = _control.while_loop(lambda carry: carry[0] < size, eliminate, start)
    return jnp.where(mask[:, None], table[:, size:], 0)
