"""The map between the user's pytree x and the solver's blocks."""

import dataclasses
import math
from collections.abc import Collection, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmm_jax._jax import control, reduce
from gmm_jax._linalg.vector import Vector
from gmm_jax._problem.inputs import is_numeric

# Every block costs its own kernels, to compile and to launch. So a tree with more than this many
# small leaves keeps them in one shared block; any other leaf is a block with its own sharding.
_MANY_LEAVES = 8
_SMALL_LEAF = 16_384


def is_variable(leaf: Any) -> bool:
    """Whether the solver moves this leaf. All others pass through."""
    return (
        is_numeric(leaf)
        and jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)
        and jnp.size(leaf) > 0
    )


@dataclasses.dataclass(frozen=True)
class Layout:
    structure: Any
    leaves: list[Any]  # of the template, for their types and for those that pass through
    blocks: list[list[int]]  # the positions of the leaves in each block
    dtype: Any  # the real dtype of all arithmetic

    @classmethod
    def of(cls, x: Any, unshared: Collection[int] = ()) -> "Layout":
        """The layout for `x`, in which the leaves at the positions `unshared` stay whole."""
        leaves, structure = jax.tree.flatten(x)
        variables = [i for i, leaf in enumerate(leaves) if is_variable(leaf)]
        if not variables:
            raise ValueError("`x0` holds no numbers to optimise.")
        for i in variables:
            leaves[i] = leaves[i] if isinstance(leaves[i], Array) else jnp.asarray(leaves[i])
        small = [
            i
            for i in variables
            if leaves[i].size <= _SMALL_LEAF and i not in unshared and jnp.isrealobj(leaves[i])
        ]
        shared = small if len(small) > _MANY_LEAVES else []
        blocks = [[i] for i in variables if i not in shared] + ([shared] if shared else [])
        double = any(jnp.finfo(leaves[i].dtype).bits == 64 for i in variables)
        return cls(structure, leaves, blocks, jnp.dtype("float64" if double else "float32"))

    @property
    def _positions(self) -> list[int]:
        return sorted(i for block in self.blocks for i in block)

    @property
    def variables(self) -> list[Array]:
        return [self.leaves[i] for block in self.blocks for i in block]

    @property
    def size(self) -> int:
        """The number of real unknowns."""
        return sum(leaf.size * (2 if jnp.iscomplexobj(leaf) else 1) for leaf in self.variables)

    @property
    def eps(self) -> float:
        """The relative rounding of the coarsest leaf."""
        return max(float(jnp.finfo(leaf.dtype).eps) for leaf in self.variables)

    def leaf_sums(self, **vectors: Vector) -> list[dict[str, Array]]:
        """For each block, the sums over each entry's leaf, in shapes that broadcast against it."""

        def sums(block: list[int], *arrays: Array) -> dict[str, Array]:
            if len(block) == 1:
                return dict(zip(vectors, reduce.together(arrays)))
            owner = np.repeat(np.arange(len(block)), [self.leaves[i].size for i in block])
            table = jax.ops.segment_sum(jnp.stack(arrays, 1), owner, len(block), True)
            return dict(zip(vectors, table[owner].T))

        return list(map(sums, self.blocks, *vectors.values()))

    def _wide(self, leaf: Any) -> Any:
        return np.promote_types(self.dtype, "complex64") if jnp.iscomplexobj(leaf) else self.dtype

    def _widen(self, leaf: Any) -> Array:
        return jnp.asarray(leaf, self._wide(leaf))

    def join(self, parts: Sequence[Any]) -> Array:
        """One block from the arrays for its leaves."""
        if len(parts) == 1:
            return self._widen(parts[0])
        return jnp.concatenate([control.place(self._widen(part), None).ravel() for part in parts])

    def shapes(self) -> Vector:
        """Of the blocks."""

        def shape(block: list[int]) -> Any:
            first, *rest = (self.leaves[i] for i in block)
            joined = (sum(self.leaves[i].size for i in block),)
            return jax.ShapeDtypeStruct(joined if rest else first.shape, self._wide(first))

        return Vector(map(shape, self.blocks))

    def pack(self, tree: Any) -> Vector:
        leaves = self.structure.flatten_up_to(tree)
        return Vector(self.join([leaves[i] for i in block]) for block in self.blocks)

    def unpack(self, vector: Vector, *, narrow: bool = True) -> Any:
        """The user's pytree, in the user's dtypes if `narrow`."""
        leaves = list(self.leaves)
        for block, array in zip(self.blocks, vector):
            parts = [array]
            if len(block) > 1:
                pieces = jax.lax.split(array, [math.prod(leaves[i].shape) for i in block])
                parts = [
                    control.place(p.reshape(leaves[i].shape), leaves[i])
                    for p, i in zip(pieces, block)
                ]
            for i, part in zip(block, parts):
                leaves[i] = part.astype(leaves[i].dtype) if narrow else part
        return self.structure.unflatten(leaves)

    def ravel(self, vector: Vector) -> Array:
        """One array, in the order of `ravel_pytree`. All blocks must be real, or all complex."""
        leaves = self.structure.flatten_up_to(self.unpack(vector, narrow=False))
        return jnp.concatenate([leaves[i].ravel() for i in self._positions])

    def unravel(self, flat: Array) -> Vector:
        leaves = list(self.leaves)
        pieces = jax.lax.split(flat, [leaves[i].size for i in self._positions])
        for i, piece in zip(self._positions, pieces):
            leaves[i] = piece.reshape(leaves[i].shape)
        return self.pack(self.structure.unflatten(leaves))

    def as_changes(self, vector: Vector, *, narrow: bool = True) -> Any:
        """A tree like a gradient or an update: leaves that pass through are zeros, or None."""

        def entry(leaf: Any) -> Any:
            return leaf if is_variable(leaf) else jnp.zeros_like(leaf) if is_numeric(leaf) else None

        return jax.tree.map(entry, self.unpack(vector, narrow=narrow))

    def round(self, vector: Vector) -> Vector:
        """The nearest point that the user's dtypes can hold."""
        if self.eps == jnp.finfo(self.dtype).eps:
            return vector

        def narrow(wide: Any, leaf: Any) -> Any:
            if not is_variable(leaf) or jnp.iscomplexobj(leaf):
                return wide.astype(leaf.dtype) if is_variable(leaf) else leaf
            # XLA may skip a cast down and up again; it never skips this.
            limits = jnp.finfo(leaf.dtype)
            return jax.lax.reduce_precision(wide, limits.nexp, limits.nmant)

        wide = self.structure.flatten_up_to(self.unpack(vector, narrow=False))
        return self.pack(self.structure.unflatten(map(narrow, wide, self.leaves)))
