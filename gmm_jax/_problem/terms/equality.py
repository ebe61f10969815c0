"""A few dense linear equations with bounds, projected onto through their multipliers."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from gmm_jax._numerics import control, tree
from gmm_jax._numerics.tree import Vector, matmul
from gmm_jax._problem.terms.base import Term, pytree, static
from gmm_jax._problem.terms.separable import Separable

# Newton steps on the multipliers. Each ends on a new face, and a handful is the rule.
_MAX_STEPS = 100
# Points on the line of one step. Doubling and then halving this often crosses any range.
_MAX_LINE_POINTS = 100
# A line search ends once the slope has fallen to this fraction.
_LINE_ACCURACY = 1e-3
# In roundings: what keeps a face with too few free entries solvable, and what counts as solved.
_RIDGE, _SLACK = 16.0, 64.0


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

    @property
    def _box(self) -> Separable:
        return Separable(lower=self.lower, upper=self.upper)

    def _clip(self, v: Array) -> Array:
        return self._box.project((v,))[0]

    def _excess(self, y: Array) -> Array:
        return matmul(self.A, y) - self.b

    def _holds(self, y: Array, slack: float) -> Array:
        size = matmul(jnp.abs(self.A), jnp.abs(y)) + jnp.abs(self.b)
        return jnp.all(jnp.abs(self._excess(y)) <= slack * size)

    def _newton(self, give: Array, h: Array, excess: Array) -> Array:
        """The change in the multipliers that removes `excess`, if entries move by `give`."""
        own, full = (matmul(self.A**2, weights) for weights in (give, h))
        root = lax.stop_gradient(lax.rsqrt(jnp.where(own > 0, own, full)))
        rows = self.A * root[:, None]
        ridge = _RIDGE * jnp.finfo(h.dtype).eps * jnp.eye(len(root), dtype=h.dtype)
        return root * jnp.linalg.solve(matmul(rows * give[None], rows.T) + ridge, root * excess)

    def _multipliers(self, v: Array, h: Array) -> Array:
        """The mu with `A clip(v - h A^T mu) = b`, by Newton's method on the concave dual."""
        eps = float(jnp.finfo(v.dtype).eps)

        def unclipped(mu: Array) -> Array:
            return v - h * matmul(mu, self.A)

        def step(carry: Any) -> Any:
            mu, _, count = carry
            u = unclipped(mu)
            free, excess = self._clip(u) == u, self._excess(self._clip(u))
            direction = self._newton(jnp.where(free, h, 0), h, excess)
            move, slope = h * matmul(direction, self.A), matmul(direction, excess)

            def slope_at(length: Array) -> Array:
                return matmul(direction, self._excess(self._clip(u - length * move)))

            def narrow(line: Any) -> Any:
                length, here, short, long, count = line
                short, long = jnp.where(here > 0, length, short), jnp.where(here > 0, long, length)
                middle = jnp.where(short > 0, (short + long) / 2, long / 16)
                length = jnp.where(jnp.isinf(long), 2 * length, middle)
                return length, slope_at(length), short, long, count + 1

            one = jnp.ones_like(slope)
            length, *_ = control.while_loop(
                lambda c: (
                    (jnp.abs(c[1]) > _LINE_ACCURACY * slope)
                    & (c[4] < _MAX_LINE_POINTS)
                    & (c[2] < c[3] * (1 - eps))
                ),
                narrow,
                (one, slope_at(one), 0 * one, jnp.inf * one, jnp.int32(0)),
            )
            new = mu + length * direction
            u = unclipped(new)
            y = self._clip(u)
            # What is left is rounding in v, which the last step of `prox` removes.
            size = matmul(jnp.abs(self.A), jnp.abs(y) + jnp.where(y == u, jnp.abs(v), 0))
            return (
                new,
                jnp.any(jnp.abs(self._excess(y)) > _SLACK * eps * (size + jnp.abs(self.b))),
                count + 1,
            )

        start = (jnp.zeros_like(self.b), jnp.array(True), jnp.int32(0))
        axes = control.varying_axes((self, v, h))
        return control.while_loop(
            lambda c: c[1] & (c[2] < _MAX_STEPS), step, control.vary(start, axes)
        )[0]

    def _projected(self, v: Array, h: Array) -> Array:
        frozen, *inputs = lax.stop_gradient((self, v, h))
        u = v - h * matmul(frozen._multipliers(*inputs), self.A)
        y = self._clip(u)
        give = jnp.where(y == u, h, 0)
        # On that face, a Newton step gives the derivative, and one more the last digits.
        for _ in range(2):
            y -= give * matmul(self._newton(give, h, self._excess(y)), self.A)
        return y + lax.stop_gradient(self._clip(y) - y)

    def _flat(self, x: Vector) -> tuple[Array, Any]:
        flat, unravel = ravel_pytree(x)
        if flat.size != self.A.shape[1]:
            raise ValueError(f"`A` has {self.A.shape[1]} columns for {flat.size} entries of x")
        return flat, unravel

    def prox(self, v: Vector, h: Vector) -> Vector:
        flat, unravel = self._flat(v)
        return unravel(self._clip(self._projected(flat, self._flat(h)[0])))

    def project(self, x: Vector) -> Vector:
        flat, slack = self._flat(x)[0], _SLACK * float(jnp.finfo(x[0].dtype).eps)
        inside = self._holds(flat, slack) & jnp.all(self._clip(flat) == flat)
        return tree.select(inside, x, self.prox(x, tree.ones_like(x)))

    def conjugate(self, z: Vector, x: Vector, budget: Array) -> Array:
        """Any multipliers give a bound. Those of a short step from x give a good one."""
        (slope, _), (point, _) = self._flat(z), self._flat(x)
        length = (1 + tree.max_abs(x)) / jnp.maximum(
            tree.max_abs(z), jnp.finfo(slope.dtype).tiny ** 0.5
        )
        mu = self._multipliers(point + length * slope, jnp.full_like(slope, length))
        rest = slope - matmul(mu, self.A)
        return matmul(mu, self.b) + self._box.conjugate((rest,), (point,), budget)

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
        ones = jnp.ones(own.A.shape[1], own.A.dtype)
        eps = float(jnp.finfo(ones.dtype).eps)
        rows = own.A / jnp.linalg.norm(own.A, axis=1, keepdims=True)
        pivots = jnp.diagonal(jnp.linalg.cholesky(matmul(rows, rows.T)))
        nearest = own._clip(own._projected(0 * ones, ones))
        return {_RANK: pivots**2 > _RIDGE * eps, _FEASIBLE: own._holds(nearest, eps**0.5)}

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
