"""Reductions of small arrays, each as one kernel. They are not for code that is differentiated.

On small problems the time, and the time to compile, go by the number of kernels. XLA splits a plain
reduction of over 32 entries into three, but leaves one of several operands whole.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# Above this, XLA's own tree of partial sums is both faster and more accurate.
_SMALL = 16_384


def together(sums: Sequence[Array] = (), maxima: Sequence[Array] = ()) -> list[Array]:
    """The sum of each of `sums`, then the maximum of each of `maxima`. All have one shape."""
    arrays = [*sums, *maxima]
    if arrays[0].size > _SMALL:
        return [*map(jnp.sum, sums), *map(jnp.max, maxima)]
    if len(arrays) == 1:
        # XLA drops an operand whose result is not used, so this one passes its NaNs on.
        result, other = together(sums, [*maxima, -arrays[0]])
        return [jnp.where(jnp.isnan(other), other, result)]
    rules = [(lax.add, 0.0)] * len(sums) + [(lax.max, -np.inf)] * len(maxima)
    starts = [np.array(start, array.dtype) for (_, start), array in zip(rules, arrays)]

    def merge(left: list[Array], right: list[Array]) -> list[Array]:
        return [rule(a, b) for (rule, _), a, b in zip(rules, left, right)]

    return lax.reduce(arrays, starts, merge, range(arrays[0].ndim))


def total(values: Array) -> Array:
    return together(sums=[values])[0]


def largest(values: Array) -> Array:
    return together(maxima=[values])[0]


def smallest(values: Array) -> Array:
    return -largest(-values)


def argmax(values: Array) -> Array:
    return lax.argmax(values, 0, jnp.int32)


def entry(values: Array, index: Array, axis: int = 0) -> Array:
    """`values[index]` along `axis`, without the kernel that would wrap a negative index."""
    if jax.sharding.get_abstract_mesh().explicit_axes:
        # Under vmap over an Explicit mesh, the values must be batched wherever the index is.
        values = jnp.where(index < 0, 0, values)
    return lax.dynamic_index_in_dim(values, index, axis, False, allow_negative_indices=False)
