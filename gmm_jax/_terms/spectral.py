"""Terms on the spectrum of a matrix: the nuclear norm, and the positive semidefinite cone."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from gmm_jax._linalg import tree
from gmm_jax._linalg.vector import Vector
from gmm_jax._terms.base import (
    Term,
    finite_and_not_negative,
    group_sum,
    level,
    over_budget,
    per_group,
    pytree,
    static,
    unless_close,
)


def _svd(matrix: Array, compute_uv: bool = True) -> Any:
    """LAPACK never returns from a matrix with an infinite entry, but it passes a NaN on."""
    matrix = jnp.where(jnp.isinf(matrix), jnp.nan, matrix)
    return jnp.linalg.svd(matrix, full_matrices=False, compute_uv=compute_uv)


@pytree
@dataclasses.dataclass(frozen=True)
class NuclearNorm(Term):
    weight: Any
    name: str = static("nuclear_norm")

    def value(self, x: Vector) -> Array:
        for block in x:
            if block.ndim != 2:
                raise ValueError(f"expected a matrix, got the shape {block.shape}")
        singular_values = Vector(_svd(block, compute_uv=False) for block in x)
        return per_group(self.weight, x[0], None) * tree.sum_all(singular_values)

    def prox(self, v: Vector, h: Vector) -> Vector:
        return tree.each(lambda a, b: _shrink_spectrum(a, self.weight * jnp.max(b)), v, h)

    def restrict(self, h: Vector) -> Vector:
        return level(h, (0, 1))

    def conjugate(self, z: Vector, x: Vector, budget: Array) -> Array:
        largest = tree.max_abs(Vector(_svd(block, compute_uv=False) for block in z))
        return over_budget(largest - self.weight, self.weight, budget)

    def coupled_sum(self, x: Vector) -> Vector:
        return group_sum(x, (0, 1))

    def requirements(self) -> dict[str, Any]:
        return finite_and_not_negative("weight", self.weight)


@jax.custom_jvp
def _shrink_spectrum(matrix: Array, amount: Array) -> Array:
    left, values, right = _svd(matrix)
    return tree.matmul(left * jnp.maximum(values - amount, 0)[None], right)


@_shrink_spectrum.defjvp
def _shrink_spectrum_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    """By divided differences: the derivative of the SVD itself is NaN at repeated values."""
    matrix, amount = primals
    change, amount_change = tangents
    if matrix.shape[0] < matrix.shape[1]:
        result, tangent = _shrink_spectrum_jvp((matrix.T, amount), (change.T, amount_change))
        return result.T, tangent.T
    left, values, right = _svd(matrix)
    kept = values > amount
    shrunk = jnp.where(kept, values - amount, 0)

    def ratio(a: Array, b: Array) -> Array:
        return a / jnp.where(b == 0, 1, b)

    differences = ratio(shrunk[:, None] - shrunk[None], values[:, None] - values[None])
    symmetric = jnp.where(kept[:, None] & kept[None], 1, differences)
    skew = ratio(shrunk[:, None] + shrunk[None], values[:, None] + values[None])
    damping = ratio(shrunk, values)[None]
    turned = tree.matmul(change, right.T)
    core = tree.matmul(left.T, turned)
    inner = symmetric * (core + core.T) / 2 + skew * (core - core.T) / 2 - core * damping
    inner -= jnp.diag(kept.astype(values.dtype)) * amount_change
    tangent = tree.matmul(tree.matmul(left, inner) + turned * damping, right)
    return tree.matmul(left * shrunk[None], right), tangent


@pytree
@dataclasses.dataclass(frozen=True)
class Semidefinite(Term):
    name: str = static("psd")

    def prox(self, v: Vector, h: Vector) -> Vector:
        for block in v:
            if block.ndim < 2 or block.shape[-1] != block.shape[-2]:
                raise ValueError(f"expected square matrices, got the shape {block.shape}")
        return Vector(_symmetric(_positive_part(_symmetric(block))) for block in v)

    def project(self, x: Vector) -> Vector:
        projected = self.prox(x, x)
        is_symmetric = tree.equal(x, Vector(block.mT for block in x))
        return tree.select(is_symmetric, unless_close(x, projected), projected)

    def outside(self, x: Vector, tolerance: float) -> Vector:
        def of_block(block: Array) -> Array:
            values = jnp.linalg.eigvalsh(block)
            negative = values[..., :1] < -tolerance * values[..., -1:]
            return negative[..., None] | (block != block.mT)

        return tree.each(of_block, x)

    def restrict(self, h: Vector) -> Vector:
        return level(h, (-2, -1))

    def coupled_sum(self, x: Vector) -> Vector:
        return group_sum(x, (-2, -1))


def _symmetric(matrices: Array) -> Array:
    return (matrices + matrices.mT) / 2


@jax.custom_jvp
def _positive_part(matrices: Array) -> Array:
    values, vectors = jnp.linalg.eigh(matrices)
    return tree.matmul(vectors * jnp.maximum(values, 0)[..., None, :], vectors.mT)


@_positive_part.defjvp
def _positive_part_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """By divided differences, as for the singular values."""
    values, vectors = jnp.linalg.eigh(primals[0])
    kept = jnp.maximum(values, 0)
    kept_sums = kept[..., None] + kept[..., None, :]
    sums = jnp.abs(values[..., None]) + jnp.abs(values[..., None, :])
    core = tree.matmul(vectors.mT, tree.matmul(tangents[0], vectors))
    core *= kept_sums / jnp.where(sums > 0, sums, 1)
    result = tree.matmul(vectors * kept[..., None, :], vectors.mT)
    return result, tree.matmul(vectors, tree.matmul(core, vectors.mT))
