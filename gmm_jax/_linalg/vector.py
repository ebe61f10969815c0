"""A vector of the solver's, with the usual operators."""

import dataclasses
import operator
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
from jax import Array

Scalar = Array | float


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, init=False)
class Vector:
    """Arrays ("blocks") of any shapes. A complex one counts as twice as many real coordinates.

    `+`, `-`, `*`, `/` and `abs` act entry by entry, with another vector or with a scalar.
    """

    blocks: tuple[Array, ...]

    __array_ufunc__ = None  # or a NumPy scalar on the left would take it for a list

    def __init__(self, blocks: Iterable[Array] = ()) -> None:
        object.__setattr__(self, "blocks", tuple(blocks))

    def __iter__(self) -> Iterator[Array]:
        return iter(self.blocks)

    def __len__(self) -> int:
        return len(self.blocks)

    def __getitem__(self, index: int) -> Array:
        return self.blocks[index]

    def _with(self, other: "Vector | Scalar", operation: Callable[[Any, Any], Array]) -> "Vector":
        others = other if isinstance(other, Vector) else [other] * len(self)
        return Vector(operation(a, b) for a, b in zip(self, others, strict=True))

    def __add__(self, other: "Vector | Scalar") -> "Vector":
        return self._with(other, operator.add)

    def __sub__(self, other: "Vector | Scalar") -> "Vector":
        return self._with(other, operator.sub)

    def __mul__(self, other: "Vector | Scalar") -> "Vector":
        return self._with(other, operator.mul)

    def __truediv__(self, other: "Vector | Scalar") -> "Vector":
        return self._with(other, operator.truediv)

    def __rmul__(self, factor: Scalar) -> "Vector":
        return Vector(factor * block for block in self)

    def __rtruediv__(self, numerator: Scalar) -> "Vector":
        return Vector(numerator / block for block in self)

    def __pow__(self, power: float) -> "Vector":
        return self._with(power, operator.pow)

    def __neg__(self) -> "Vector":
        return Vector(-block for block in self)

    def __abs__(self) -> "Vector":
        return Vector(map(abs, self))

    def joined(self, other: "Vector") -> "Vector":
        """With the blocks of `other` after its own."""
        return Vector((*self, *other))

    def split(self, count: int) -> tuple["Vector", "Vector"]:
        """The first blocks, and the others."""
        return Vector(self.blocks[:count]), Vector(self.blocks[count:])

    @property
    def real(self) -> "Vector":
        return Vector(block.real for block in self)

    def conj(self) -> "Vector":
        return Vector(block.conj() for block in self)


# A stack of vectors: each block has one more leading axis.
Rows = Vector
