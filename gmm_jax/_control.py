"""Loops and branches for carries that start as constants, under any transformation."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")


def varying_axes(tree: Any) -> frozenset[Any]:
    """The `shard_map` axes along which any leaf differs between devices."""
    types = map(jax.typeof, jax.tree.leaves(tree))
    return frozenset().union(*(t.manual_axis_type.varying for t in types))


def vary(tree: T, axes: frozenset[Any]) -> T:
    """Mark every leaf as differing between devices along `axes`."""

    def cast(leaf: Array) -> Array:
        missing = tuple(axes - varying_axes(leaf))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(cast, tree) if axes else tree


def _on_mesh(leaf: Array) -> Array:
    """A constant belongs to no mesh, so `vmap` over an Explicit axis could not batch it."""
    return jax.reshard(leaf, jax.P()) if jax.typeof(leaf).sharding.mesh.empty else leaf


def while_loop(condition: Callable[[T], Array], body: Callable[[T], T], start: T) -> T:
    """A loop whose whole carry varies between devices if any part of `start` does."""
    axes = varying_axes(start)
    if jax.sharding.get_abstract_mesh().explicit_axes:
        start = jax.tree.map(_on_mesh, start)
    return lax.while_loop(condition, lambda carry: vary(body(carry), axes), vary(start, axes))


def cond(condition: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if `condition`, else the ready value `otherwise`.

    It is a loop of at most one trip. Under `vmap`, `lax.cond` would always compute; a loop only
    does when some instance needs it.
    """
    return while_loop(
        lambda carry: carry[0], lambda _: (jnp.array(False), compute()), (condition, otherwise)
    )[1]
