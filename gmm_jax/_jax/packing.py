"""A pytree with its small arrays joined, since dispatching a program costs time for each array."""

import dataclasses
import math
from typing import Any

import jax
from jax import Array, lax

from gmm_jax._jax import compiled, control

# Copying this many entries takes less time than passing them as an array of their own.
_SMALL = 1024


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed:
    joined: dict[str, Array]  # by dtype
    apart: list[Array]
    structure: Any = dataclasses.field(metadata={"static": True})
    # For each leaf, its dtype and shape if it is joined.
    places: tuple[tuple[str, tuple[int, ...]] | None, ...] = dataclasses.field(
        metadata={"static": True}
    )


def pack(tree: Any) -> Packed:
    leaves, structure = jax.tree.flatten(tree)
    groups: dict[str, list[Array]] = {}
    apart = []
    places: list[Any] = []
    for leaf in leaves:
        if leaf.size > _SMALL or (leaf.ndim and control.on_a_mesh(leaf)):
            apart.append(leaf)
            places.append(None)
        else:
            groups.setdefault(leaf.dtype.name, []).append(leaf.ravel())
            places.append((leaf.dtype.name, leaf.shape))
    joined = {dtype: lax.concatenate(group, 0) for dtype, group in groups.items()}
    return Packed(joined, apart, structure, tuple(places))


def _split(joined: dict[str, Array], places: tuple[Any, ...]) -> list[Array]:
    taken = dict.fromkeys(joined, 0)
    leaves = []
    for dtype, shape in filter(None, places):
        start = taken[dtype]
        taken[dtype] += math.prod(shape)
        leaves.append(lax.slice(joined[dtype], (start,), (taken[dtype],)).reshape(shape))
    return leaves


_split_eagerly = compiled.jit(
    _split, static_argnums=1, compiler_options=control.quick_to_compile(optimised=False)
)


def unpack(packed: Packed) -> Any:
    """Outside a trace it takes one program, through which the large arrays do not pass."""
    is_concrete = any(not isinstance(a, jax.core.Tracer) for a in packed.joined.values())
    small = iter((_split_eagerly if is_concrete else _split)(packed.joined, packed.places))
    large = iter(packed.apart)
    leaves = [next(large if place is None else small) for place in packed.places]
    return jax.tree.unflatten(packed.structure, leaves)
