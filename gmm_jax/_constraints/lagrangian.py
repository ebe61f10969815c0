"""The augmented Lagrangian of `f(x) + psi(x) + phi(c(x))`.

For multipliers m and a penalty `rho = 1 / h` for each entry of c, it replaces phi by the smooth

    min_z  phi(z) + <m, c - z> + sum((c - z)^2 / (2 h)),        at  z = prox(c + h m).

Its gradient in c is `m + (c - z) / h`. That is a subgradient of phi at z, and the next multiplier.

References:
    Rockafellar (1976), Augmented Lagrangians and applications of the proximal point algorithm in
    convex programming.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
from jax import Array

from gmm_jax._constraints.arguments import Constraints
from gmm_jax._linalg import tree
from gmm_jax._linalg.vector import Vector
from gmm_jax._problem.composite import Composite
from gmm_jax._problem.layout import Layout


class Envelope(NamedTuple):
    nearest: Vector  # z
    residuals: Vector  # c - z
    multipliers: Vector  # the gradient in c
    value: Array
    energy: Array  # sum((c - z)^2 / (2 h)): what the next multipliers add to the dual, at least


@dataclasses.dataclass(frozen=True)
class Lagrangian:
    maps: Any
    layout: Layout  # of the results of the maps
    phi: Composite

    @classmethod
    def of(cls, constraints: Constraints) -> "Lagrangian":
        bound = constraints.phi.problem()
        return cls(constraints.maps, bound.layout, bound.psi)

    def values(self, x: Vector) -> Vector:
        """c(x), in blocks."""
        results = self.maps.values(x)
        padding = self.layout.structure.unflatten(self.layout.leaves)[len(results) :]
        return self.layout.pack(results + padding)

    def with_transpose(self, x: Vector) -> tuple[Vector, Any]:
        """c(x), and the function that multiplies by the transpose of its Jacobian."""
        values, pull = jax.vjp(self.values, x)
        return values, lambda m: pull(m.conj())[0].conj()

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
