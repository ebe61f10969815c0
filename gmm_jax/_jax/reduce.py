"""Reductions of small arrays, each as one kernel. They are not for code that is differentiated.

On small problems the time, and the time to compile, go by the number of kernels. XLA splits a plain
reduction of over 32 entries into three, but leaves one of several operands whole.
"""

from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gmm_jax._jax import control

T = TypeVar("T")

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


def _lowest(dtype: np.dtype) -> np.ndarray:
    if dtype.kind == "b":
        return np.array(False)
    return np.array(np.iinfo(dtype).min if dtype.kind in "iu" else -np.inf, dtype)


def once(values: T, before: Any = None) -> T:
    """The same tree, with its scalars computed in one kernel. Those of `before` are left alone.

    XLA would give each scalar a kernel, and copy its whole computation into every kernel that
    reads it. It never copies a reduction, so this takes the maximum of each scalar and itself.
    """
    leaves, structure = jax.tree.flatten(values)
    known = set(map(id, jax.tree.leaves(before)))
    scalars = [i for i, leaf in enumerate(leaves) if jnp.ndim(leaf) == 0 and id(leaf) not in known]
    scalars = [i for i in scalars if jnp.isrealobj(leaves[i])]
    if len(scalars) < 2 or control.on_a_mesh(values):
        return values
    doubled = [lax.broadcast(leaves[i], (2,)) for i in scalars]
    starts = [_lowest(array.dtype) for array in doubled]
    found = lax.reduce(doubled, starts, lambda a, b: list(map(lax.max, a, b)), (0,))
    for i, value in zip(scalars, found):
        leaves[i] = value
    return jax.tree.unflatten(structure, leaves)
