"""Symmetric linear systems: small ones by elimination, large ones by conjugate gradients."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from gmm_jax._numerics import control, tree
from gmm_jax._numerics.tree import Vector

LinearMap = Callable[[Vector], Vector]

# Exact arithmetic needs n steps at most; rounding can multiply that.
_CG_STEPS_PER_UNKNOWN = 10
_MIN_CG_STEPS = 100
_MAX_CG_STEPS = 50_000
# A solution is accepted if refining shows a relative error below this power of the rounding.
_ACCURACY = 0.36
_MAX_REFINEMENTS = 30
# Changes below this many times that error are noise, and this many of them measure it well.
_NOISE = 10.0
_ENOUGH_SAMPLES = 3
# Roundings of the solution that a product with the matrix may be off by.
_ROUNDINGS = 100.0


def solve_dense(matrix: Array, right: Array) -> Array:
    """For several columns."""

    def together(matrix: Array, right: Array) -> Array:
        """Factoring the columns along with `matrix` spares a CPU the loop that pivots them."""
        size = len(matrix)
        factors = lax.linalg.lu(jnp.concatenate([matrix, right], axis=1))[0]
        return lax.linalg.triangular_solve(factors[:, :size], factors[:, size:], left_side=True)

    # CUDA factors a batch in one call only if the matrices are square.
    return lax.platform_dependent(matrix, right, cpu=together, default=jnp.linalg.solve)


def _conjugate_gradients(matrix: LinearMap, right: Vector, fall: float) -> Vector:
    """Until the squared residual has shrunk by `fall`, or only flat directions are left."""
    size = tree.dot(right, right)
    unknowns = sum(block.size for block in right)
    eps = float(jnp.finfo(size.dtype).eps)
    budget = min(_MIN_CG_STEPS + _CG_STEPS_PER_UNKNOWN * unknowns, _MAX_CG_STEPS)

    def iterate(carry: Any) -> Any:
        solution, rest, direction, error, count = carry
        image = matrix(direction)
        curvature = tree.dot(direction, image)
        curved = jnp.abs(curvature) > eps**1.5 * tree.dot(direction, direction)
        length = jnp.where(curved, error / curvature, 0)
        rest = tree.subtract(rest, tree.scale(length, image))
        new_error = jnp.where(curved, tree.dot(rest, rest), 0)
        solution = tree.add(solution, tree.scale(length, direction))
        direction = tree.add(rest, tree.scale(new_error / error, direction))
        return solution, rest, direction, new_error, count + 1

    start = (tree.zeros_like(right), right, right, size, jnp.int32(0))
    return control.while_loop(lambda c: (c[3] > fall * size) & (c[4] < budget), iterate, start)[0]


class _Refined(NamedTuple):
    solution: Vector
    squares: Array  # the sum of those of the relative changes that were noise
    samples: Array  # their number
    rounds: Array
    accurate: Array


def solve_or_nan(matrix: LinearMap, right: Vector, onto_range: LinearMap) -> Vector:
    """Solve with a positive semidefinite matrix whose diagonal is near 1, linearly in `right`.

    The result is NaN if there is no solution, or if rounding does not let one be found. `matrix`
    is never transposed. `onto_range` removes rounding in its known null space.
    """

    def solve(matrix: LinearMap, b: Vector) -> Vector:
        size = tree.max_abs(b)
        eps = float(jnp.finfo(size.dtype).eps)
        unit = jnp.where(size > 0, size, 1)
        b = tree.scale(1 / unit, b)

        allowed = eps**_ACCURACY

        def refine(old: _Refined) -> _Refined:
            rest = tree.subtract(b, matrix(old.solution))
            rest = tree.select(old.rounds == 0, rest, onto_range(rest))
            change = _conjugate_gradients(matrix, rest, eps**1.6)
            length = tree.max_abs(change)
            size = tree.max_abs(old.solution)
            # Small changes are the rounding of the products, which averaging lessens.
            samples = jnp.where(length < _NOISE * allowed * size, old.samples + 1, 0)
            squares = jnp.where(samples > 0, old.squares + (length / size) ** 2, 0)
            error = jnp.sqrt(squares) / samples * jnp.where(samples < _ENOUGH_SAMPLES, 4, 1)
            solved = tree.max_abs(rest) <= allowed + _ROUNDINGS * eps * size
            solution = tree.add(old.solution, tree.scale(1 / jnp.maximum(samples, 1), change))
            return _Refined(solution, squares, samples, old.rounds + 1, solved & (error <= allowed))

        start = _Refined(tree.zeros_like(b), 0 * unit, 0 * unit, jnp.int32(0), size == 0)
        end = control.while_loop(
            lambda r: ~r.accurate & (r.rounds < _MAX_REFINEMENTS), refine, start
        )
        # A right side of zero gives zero, even beside the NaNs of a failed instance.
        found = tree.scale(jnp.where(end.accurate, unit, jnp.nan), end.solution)
        return tuple(jnp.where(size == 0, 0, block) for block in found)

    def conjugate(u: Vector) -> Vector:
        return tree.each(jnp.conj, u)

    if all(map(jnp.isrealobj, right)):
        return lax.custom_linear_solve(matrix, right, solve, symmetric=True)
    return lax.custom_linear_solve(
        matrix, right, solve, lambda _, c: conjugate(solve(matrix, conjugate(c)))
    )
