"""Symmetric linear systems: small ones by elimination, large ones by Krylov methods."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from gmm_jax._jax import control
from gmm_jax._linalg import tree
from gmm_jax._linalg.vector import Vector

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


def _budget(right: Vector) -> int:
    unknowns = sum(block.size for block in right)
    return min(_MIN_CG_STEPS + _CG_STEPS_PER_UNKNOWN * unknowns, _MAX_CG_STEPS)


def _conjugate_gradients(matrix: LinearMap, right: Vector, fall: float) -> Vector:
    """Until the squared residual has shrunk by `fall`, or only flat directions are left."""
    size = tree.dot(right, right)
    eps = float(jnp.finfo(size.dtype).eps)
    budget = _budget(right)

    def iterate(carry: Any) -> Any:
        solution, rest, direction, error, count = carry
        image = matrix(direction)
        curvature = tree.dot(direction, image)
        curved = jnp.abs(curvature) > eps**1.5 * tree.dot(direction, direction)
        length = jnp.where(curved, error / curvature, 0)
        rest = rest - length * image
        new_error = jnp.where(curved, tree.dot(rest, rest), 0)
        solution = solution + length * direction
        direction = rest + new_error / error * direction
        return solution, rest, direction, new_error, count + 1

    start = (tree.zeros_like(right), right, right, size, jnp.int32(0))
    return control.while_loop(lambda c: (c[3] > fall * size) & (c[4] < budget), iterate, start)[0]


class _Lanczos(NamedTuple):
    solution: Vector
    basis: tuple[Vector, Vector]  # the last two Lanczos vectors
    directions: tuple[Vector, Vector]  # the last two along which the solution moved
    beta: Array  # the entry of the tridiagonal matrix between those Lanczos vectors
    rotation: tuple[Array, Array]  # the cosine and the sine of the last one in its QR factors
    column: tuple[Array, Array]  # what the rotations so far have made of the next column's top
    residual: Array  # its norm
    trips: Array


def _minimal_residuals(matrix: LinearMap, right: Vector, fall: float) -> Vector:
    """The same for an indefinite matrix, by the MINRES of Paige and Saunders (1975)."""
    size = jnp.sqrt(tree.dot(right, right))
    flat = float(jnp.finfo(size.dtype).eps) ** 0.6

    def normalised(v: Vector, length: Array) -> Vector:
        return jnp.where(length > 0, 1 / length, 0) * v

    def iterate(old: _Lanczos) -> _Lanczos:
        previous, current = old.basis
        image = matrix(current) - old.beta * previous
        alpha = tree.dot(current, image)
        image = image - alpha * current
        beta = jnp.sqrt(tree.dot(image, image))

        cosine, sine = old.rotation
        top, middle = old.column
        above = cosine * middle + sine * alpha
        pivot = sine * middle - cosine * alpha
        diagonal = jnp.hypot(pivot, beta)
        # This is |A r| / |r|. Once it is tiny, the residual lies in the null space.
        curved = jnp.hypot(pivot, cosine * beta) > flat

        older, last = old.directions
        direction = current - top * older - above * last
        direction = normalised(direction, jnp.where(curved, diagonal, 0))
        length = jnp.where(curved, pivot / diagonal * old.residual, 0)
        return _Lanczos(
            solution=old.solution + length * direction,
            basis=(current, normalised(image, beta)),
            directions=(last, direction),
            beta=beta,
            rotation=(pivot / diagonal, beta / diagonal),
            column=(sine * beta, -cosine * beta),
            residual=jnp.where(curved, beta / diagonal * old.residual, 0),
            trips=old.trips + 1,
        )

    def unfinished(now: _Lanczos) -> Array:
        return (now.residual > fall**0.5 * size) & (now.trips < _budget(right))

    zeros = tree.zeros_like(right)
    zero = 0 * size
    start = _Lanczos(
        solution=zeros,
        basis=(zeros, normalised(right, size)),
        directions=(zeros, zeros),
        beta=zero,
        rotation=(zero - 1, zero),
        column=(zero, zero),
        residual=size,
        trips=jnp.int32(0),
    )
    return control.while_loop(unfinished, iterate, start).solution


class _Refined(NamedTuple):
    solution: Vector
    squares: Array  # the sum of those of the relative changes that were noise
    samples: Array  # their number
    rounds: Array
    accurate: Array


def solve_or_nan(
    matrix: LinearMap, right: Vector, onto_range: LinearMap, *, is_definite: bool
) -> Vector:
    """Solve with a matrix of entries near 1, linearly in `right`. It may be singular.

    The result is NaN if there is no solution, or if rounding does not let one be found. `matrix`
    is never transposed. `onto_range` removes rounding in its known null space.
    """

    krylov = _conjugate_gradients if is_definite else _minimal_residuals

    def solve(matrix: LinearMap, b: Vector) -> Vector:
        size = tree.max_abs(b)
        eps = float(jnp.finfo(size.dtype).eps)
        unit = jnp.where(size > 0, size, 1)
        b = 1 / unit * b

        allowed = eps**_ACCURACY

        def refine(old: _Refined) -> _Refined:
            rest = b - matrix(old.solution)
            rest = tree.select(old.rounds == 0, rest, onto_range(rest))
            change = krylov(matrix, rest, eps**1.6)
            length = tree.max_abs(change)
            size = tree.max_abs(old.solution)
            # Small changes are the rounding of the products, which averaging lessens.
            samples = jnp.where(length < _NOISE * allowed * size, old.samples + 1, 0)
            squares = jnp.where(samples > 0, old.squares + (length / size) ** 2, 0)
            error = jnp.sqrt(squares) / samples * jnp.where(samples < _ENOUGH_SAMPLES, 4, 1)
            solved = tree.max_abs(rest) <= allowed + _ROUNDINGS * eps * size
            solution = old.solution + 1 / jnp.maximum(samples, 1) * change
            return _Refined(solution, squares, samples, old.rounds + 1, solved & (error <= allowed))

        start = _Refined(tree.zeros_like(b), 0 * unit, 0 * unit, jnp.int32(0), size == 0)
        end = control.while_loop(
            lambda r: ~r.accurate & (r.rounds < _MAX_REFINEMENTS), refine, start
        )
        # A right side of zero gives zero, even beside the NaNs of a failed instance.
        found = jnp.where(end.accurate, unit, jnp.nan) * end.solution
        return Vector(jnp.where(size == 0, 0, block) for block in found)

    def conjugate(u: Vector) -> Vector:
        return u.conj()

    if all(map(jnp.isrealobj, right)):
        return lax.custom_linear_solve(matrix, right, solve, symmetric=True)
    return lax.custom_linear_solve(
        matrix, right, solve, lambda _, c: conjugate(solve(matrix, conjugate(c)))
    )
