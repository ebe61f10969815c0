"""The augmented Lagrangian of `f(x) + psi(x) + phi(c(x))`.

For multipliers m and a penalty `rho = 1 / h` for each entry of c, it replaces phi by the smooth

    min_z  phi(z) + <m, c - z> + sum((c - z)^2 / (2 h)),        at  z = prox(c + h m).

Its gradient in c is `m + (c - z) / h`. That is a subgradient of phi at z, and the next multiplier.

References:
    Rockafellar (1976), Augmented Lagrangians and applications of the proximal point algorithm in
    convex programming.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from gmm_jax._core.round_states import Rounds
from gmm_jax._derivatives import hessian
from gmm_jax._linalg import tree
from gmm_jax._linalg.vector import Rows, Vector
from gmm_jax._problem.composite import Composite
from gmm_jax._problem.layout import Layout
from gmm_jax._problem.problem import Problem


class Envelope(NamedTuple):
    nearest: Vector  # z
    residuals: Vector  # c - z
    multipliers: Vector  # the gradient in c
    value: Array
    energy: Array  # sum((c - z)^2 / (2 h)): what the next multipliers add to the dual, at least


class RowAnswer(NamedTuple):
    values: Vector  # c
    pull: Vector  # the gradient in x of the smooth stand-in for phi


@dataclasses.dataclass(frozen=True)
class Lagrangian:
    """Only the methods that take `maps` evaluate c."""

    layout: Layout  # of the results of the maps
    phi: Composite

    @classmethod
    def of_terms(cls, phi: Problem) -> "Lagrangian":
        return cls(phi.layout, phi.psi)

    @classmethod
    def of(cls, problem: Problem) -> "Lagrangian":
        assert problem.phi is not None
        return cls.of_terms(problem.phi)

    def zeros(self) -> Vector:
        """Like c."""
        return self.layout.pack(self.layout.structure.unflatten(self.layout.leaves))

    def values(self, maps: Any, x: Vector) -> Vector:
        """c(x), in blocks."""
        results = maps.values(x)
        padding = self.layout.structure.unflatten(self.layout.leaves)[len(results) :]
        return self.layout.pack(results + padding)

    def with_transpose(self, maps: Any, x: Vector) -> tuple[Vector, Any]:
        """c(x), and the function that multiplies by the transpose of its Jacobian."""
        values, pull = jax.vjp(functools.partial(self.values, maps), x)
        return values, lambda m: pull(m.conj())[0].conj()

    def answer(self, maps: Any, rounds: Rounds, point: Vector) -> RowAnswer:
        values, transpose = self.with_transpose(maps, point)
        multipliers = self.envelope(values, rounds.multipliers, rounds.steps).multipliers
        # The first round has no penalty yet. A product with zero still shows what is not finite.
        weight = jnp.where(rounds.is_first, 0, 1).astype(self.layout.dtype)
        return RowAnswer(values, transpose(weight * multipliers))

    def row_norms(self, maps: Any, x: Vector, sizes: Rows) -> Rows:
        """`|J_i s|` for each row i of the Jacobian, and each s of `sizes`."""

        def by_columns(s: Vector) -> Vector:
            values, times = jax.linearize(functools.partial(self.values, maps), x)
            return hessian.row_norms(times, x, s, values)

        def by_rows(s: Vector) -> Vector:
            values, transpose = self.with_transpose(maps, x)
            flat, unravel = ravel_pytree(values)

            def norm(i: Array) -> Array:
                row = transpose(unravel(jnp.zeros_like(flat).at[i].set(1))) * s
                return jnp.sqrt(tree.dot(row, row)).astype(flat.dtype)

            return abs(unravel(lax.map(norm, jnp.arange(flat.size))))

        return lax.map(by_rows if maps.has_reverse_rules else by_columns, sizes)

    def envelope(self, values: Vector, multipliers: Vector, h: Vector) -> Envelope:
        shifted = values + h * multipliers
        nearest = self.phi.prox(shifted, h)
        residuals = values - nearest
        sums = tree.measure(
            {"linear": (multipliers, residuals), "square": (residuals, residuals / h)}
        )
        return Envelope(
            nearest=nearest,
            residuals=residuals,
            multipliers=(shifted - nearest) / h,
            value=self.phi.value(nearest) + sums["linear"] + sums["square"] / 2,
            energy=sums["square"] / 2,
        )

    def projected(self, values: Vector) -> Vector:
        """The nearest values at which phi is finite."""
        return self.phi.map(lambda term, c: term.project(c), values)

    def penalties(self, values: Vector) -> Array:
        """What the penalties add to F. A set adds nothing."""
        return self.phi.value(self.projected(values))

    def violations(self, values: Vector) -> Vector:
        return abs(values - self.projected(values))
