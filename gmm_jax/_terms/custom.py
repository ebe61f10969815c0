"""Terms that the user gives by their prox or their projection."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from gmm_jax._linalg import tree
from gmm_jax._linalg.vector import Vector
from gmm_jax._terms.base import Term, pytree, static, unless_close


@pytree
@dataclasses.dataclass(frozen=True)
class Custom(Term):
    """A user's prox or projection. Binding adds the structure that the user's functions expect."""

    args: tuple[Any, ...]
    prox_fn: Callable[..., Any] = static()
    value_fn: Callable[..., Array] | None = static()  # None: `prox_fn` is a projection
    name: str = static("custom")
    structure: Any = static()

    def value(self, x: Vector) -> Array:
        if self.value_fn is None:
            return super().value(x)
        result = jnp.asarray(self.value_fn(self.structure.unflatten(x), *self.args))
        if result.shape != ():
            raise ValueError(f"`value` must return a scalar, got the shape {result.shape}")
        return result.astype(x[0].real.dtype)

    def prox(self, v: Vector, h: Vector) -> Vector:
        step = () if self.value_fn is None else (tree.max_abs(h),)
        result = jax.tree.leaves(self.prox_fn(self.structure.unflatten(v), *step, *self.args))
        if [jnp.shape(leaf) for leaf in result] != [block.shape for block in v]:
            raise ValueError("the prox or projection must return the shapes that it is given")
        return tree.each(lambda y, block: jnp.asarray(y, block.dtype), result, v)

    def outside(self, x: Vector, tolerance: float) -> Vector:
        """A projection is its own test: every point is one of its results, or between two."""
        return Vector([self.value(x) == jnp.inf] * len(x))

    def project(self, x: Vector) -> Vector:
        # As the step goes to zero, a prox becomes the projection onto the domain of psi.
        step = float(jnp.finfo(x[0].dtype).tiny) ** 0.75 * tree.ones_like(x)
        return unless_close(x, self.prox(x, step))
