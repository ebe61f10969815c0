"""Small symmetric linear systems, in plain XLA operations.

At these sizes elimination is about as fast as LAPACK, compiles sooner, batches on any device and
can skip the unknowns that are masked out.
"""

import jax.numpy as jnp
from jax import Array

from gmm_jax import _control


def solve_masked(matrix: Array, right: Array, mask: Array) -> Array:
    """Solve `matrix @ a = right` for the unknowns in `mask`, with the others held at zero.

    `right` is a matrix of columns. Gauss-Jordan elimination runs in index order with no pivoting,
    which is sound for definite and quasi-definite matrices.
    """
    size = mask.size
    index = jnp.arange(size, dtype=jnp.int32)
    rank = jnp.sum(mask & (index <= index[:, None]), axis=1, dtype=jnp.int32)
    order = jnp.sum(rank <= index[:, None], axis=1, dtype=jnp.int32)

    def eliminate(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        done, table = carry
        k = order[done]
        row = table[k] / table[k, k]
        reduced = table - table[:, k][:, None] * row[None]
        return done + 1, jnp.where((index == k)[:, None], row[None], reduced)

    start = (jnp.int32(0), jnp.concatenate([matrix, right], axis=1))
    _, table = _control.while_loop(lambda carry: carry[0] < rank[-1], eliminate, start)
    return jnp.where(mask[:, None], table[:, size:], 0)
