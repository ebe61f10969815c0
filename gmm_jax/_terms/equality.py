"""A few dense linear equations with bounds."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from gmm_jax._linalg import systems, tree
from gmm_jax._linalg.tree import matmul
from gmm_jax._linalg.vector import Vector
from gmm_jax._terms import polyhedron
from gmm_jax._terms.base import FEASIBLE, Term, pytree, static
from gmm_jax._terms.polyhedron import Polyhedron
from gmm_jax._terms.separable import Separable

# Rows count as dependent if the square of the angle between them is within this many roundings.
_DEPENDENT = 16.0
# A start keeps the first of these shares of its distance to the bounds that the equations allow.
_CLEARANCES = (1e-3, 1e-9, 0.0)


@pytree
@dataclasses.dataclass(frozen=True)
class LinearEquality(Term):
    """`A x = b` on `lower <= x <= upper`, for all the leaves covered as one vector."""

    A: Any
    b: Any
    lower: Any
    upper: Any
    name: str = static("linear_equality")

    elementwise_steps: ClassVar[bool] = True
    has_equations: ClassVar[bool] = True

    @property
    def _box(self) -> Separable:
        return Separable(lower=self.lower, upper=self.upper)

    @property
    def _set(self) -> Polyhedron:
        return Polyhedron(self.A, self.b, self.lower, self.upper)

    def _flat(self, x: Vector) -> tuple[Array, Any]:
        flat, unravel = ravel_pytree(x)
        if flat.size != self.A.shape[1]:
            raise ValueError(f"`A` has {self.A.shape[1]} columns for {flat.size} entries of x")
        return flat, unravel

    def prox(self, v: Vector, h: Vector) -> Vector:
        flat, unravel = self._flat(v)
        return unravel(polyhedron.project(self._set, flat, self._flat(h)[0]))

    def along_equations(self, x: Vector, g: Vector) -> Vector:
        """The residual of a least-squares fit of the rows to g, in the entries that are free.

        They weigh by their size. Otherwise the steep slope of a small entry would swamp the rest.
        """
        point, _ = self._flat(x)
        slope, unravel = self._flat(g)
        on_bound = (point <= self.lower) | (point >= self.upper)
        sizes = jnp.where(on_bound, 0, jnp.abs(point))
        largest = jnp.max(sizes)
        weights = jnp.where(largest > 0, sizes / largest, 0) + jnp.finfo(slope.dtype).eps ** 0.5
        rows = self.A / jnp.linalg.norm(self.A, axis=1, keepdims=True)
        weighted = rows * weights
        fitted = systems.solve_dense(matmul(weighted, rows.T), matmul(weighted, slope)[:, None])
        rest = slope - matmul(fitted[:, 0], rows)
        # Rows that are nearly dependent can give a fit that adds more than it removes.
        return unravel(jnp.where(matmul(weights, rest**2 - slope**2) < 0, rest, slope))

    def outside(self, x: Vector, tolerance: float) -> Vector:
        flat, _ = self._flat(x)
        (out_of_bounds,) = self._box.outside(Vector([flat]), tolerance)
        return Vector([self._set.misses(flat, tolerance) | jnp.any(out_of_bounds)] * len(x))

    def project(self, x: Vector) -> Vector:
        outside = self.outside(x, FEASIBLE / 2 * float(jnp.finfo(x[0].dtype).eps))[0]
        return tree.select(outside, self.prox(x, tree.ones_like(x)), x)

    def enter(self, x: Vector) -> Vector:
        flat, unravel = self._flat(x)
        inside = jnp.clip(flat, self.lower, self.upper)

        def clear_by(share: Array) -> tuple[Array, Array]:
            lower, upper = (
                jnp.where(jnp.isfinite(bound), bound + share * (inside - bound), bound)
                for bound in (self.lower, self.upper)
            )
            y = dataclasses.replace(self, lower=lower, upper=upper).project(x)
            return self._flat(y)[0], self.outside(y, FEASIBLE * float(jnp.finfo(flat.dtype).eps))[0]

        points, misses = lax.map(clear_by, jnp.array(_CLEARANCES, flat.dtype))
        return unravel(points[jnp.argmin(misses.at[-1].set(False))])

    def without_bounds(self) -> "LinearEquality":
        box = self._box.without_bounds()
        return dataclasses.replace(self, lower=box.lower, upper=box.upper)

    def conjugate(self, z: Vector, x: Vector, budget: Array) -> Array:
        """Any multipliers give a bound. Those of a short step from x give a good one."""
        slope, _ = self._flat(z)
        point, _ = self._flat(x)
        length = (1 + tree.max_abs(x)) / jnp.maximum(
            tree.max_abs(z), jnp.finfo(slope.dtype).tiny ** 0.5
        )
        mu = polyhedron.multipliers(self._set, point + length * slope, jnp.full_like(slope, length))
        rest = slope - matmul(mu, self.A)
        return matmul(mu, self.b) + self._box.conjugate(Vector([rest]), Vector([point]), budget)

    def requirements(self) -> dict[str, Any]:
        finite = {"`A` and `b` must be finite": [abs(self.A) < np.inf, abs(self.b) < np.inf]}
        conditions = self._box.requirements() | finite
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(self)):
            return conditions | self._traced_requirements()
        if not all(np.all(holds) for holds in jax.tree.leaves(conditions)):
            return conditions
        return conditions | self._concrete_requirements()

    def _traced_requirements(self) -> dict[str, Any]:
        own = lax.stop_gradient(jax.tree.map(jnp.asarray, self))
        eps = float(jnp.finfo(own.A.dtype).eps)
        rows = own.A / jnp.linalg.norm(own.A, axis=1, keepdims=True)
        pivots = jnp.diagonal(jnp.linalg.cholesky(matmul(rows, rows.T)))
        # Whether any point is feasible shows when the start is projected.
        return {_RANK: pivots**2 > _DEPENDENT * eps}

    def _concrete_requirements(self) -> dict[str, Any]:
        import scipy.optimize  # slow to import, and JAX depends on it

        own = jax.tree.map(lambda leaf: np.asarray(leaf, float), self)
        norms = np.linalg.norm(own.A, axis=1)
        if not norms.all() or np.linalg.matrix_rank(own.A / norms[:, None]) < len(norms):
            return {_RANK: False}
        bounds = np.column_stack([own.lower, own.upper])
        program = scipy.optimize.linprog(
            np.zeros(len(bounds)), A_eq=own.A / norms[:, None], b_eq=own.b / norms, bounds=bounds
        )
        return {_FEASIBLE: program.status != 2}


_RANK = "the rows of `A` must be linearly independent, but `A` is rank-deficient"
_FEASIBLE = "`A x = b` is infeasible between `lower` and `upper`"
