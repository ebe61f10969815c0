"""Everything that stays fixed while the iteration runs, checked and in the solver's own terms."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from gmm_jax._linalg import tree
from gmm_jax._linalg.vector import Vector
from gmm_jax._problem import composite, geometries
from gmm_jax._problem.composite import Composite
from gmm_jax._problem.geometries import Geometry
from gmm_jax._problem.layout import Layout
from gmm_jax._problem.method import (
    FEW,
    LARGE,
    AcceleratedMethod,
    Method,
    ProxStep,
)
from gmm_jax._terms.base import FEASIBLE


@dataclasses.dataclass(frozen=True)
class Problem:
    layout: Layout
    psi: Composite
    geometry: Geometry
    method: Method
    cuts: int
    pairs: int
    prox_step: ProxStep
    tol: Array | None
    target: Array | None
    noise: Array | None  # an error in values of f that is known beforehand
    held: Vector | None  # true for each entry that must not move
    # In a user's own loop the run goes on until rounding ends it, and a zero in the gradient may
    # mean a frozen entry.
    in_user_loop: bool
    is_smooth: bool  # f is proven to be, and no code for a dual is compiled
    corners_below: Array | float  # only a step of at most this relative length can show a corner
    has_jacobian: bool  # the first steps are Levenberg and Marquardt's
    linearises: bool  # or those of sequential quadratic programming
    numbers: list[Any]  # in the user's prox and geometry
    phi: "Problem | None"  # its psi is the constraints and the penalties, as a term of their rows

    @property
    def is_euclidean(self) -> bool:
        return isinstance(self.geometry, geometries.Euclidean | geometries.Operator)

    @property
    def is_positive(self) -> bool:
        return isinstance(self.geometry, geometries.Positive)

    @property
    def in_roots(self) -> bool:
        """Whether the metric is learned in `sqrt(x)`."""
        return self.is_positive and self.pairs > 0

    @property
    def is_free(self) -> bool:
        """Whether a Euclidean step is linear in the gradient: no psi, and no domain to respect."""
        return self.psi.is_zero and not self.is_positive

    @property
    def is_small(self) -> bool:
        """Whether x is so small that the pairs are best kept multiplied out."""
        return self.layout.size <= FEW

    @property
    def runs_in_groups(self) -> bool:
        """Whether a batch of these problems is faster in lockstep than in turns, even on a CPU."""
        return self.is_small and self.pairs > 0 and (self.is_free or self.has_jacobian)

    @property
    def has_dual(self) -> bool:
        """Whether cuts can be mixed at a nonsmooth point."""
        return self.cuts > 1 and type(self.method) is Method and not self.is_smooth

    def unless_smooth(self, condition: Array) -> Array:
        """For a smooth f a constant false, so that what depends on it is not compiled."""
        return condition & (not self.is_smooth and self.corners_below > 0)

    @property
    def corrects_overshoot(self) -> bool:
        """That saves calls, but its passes over a large x would cost more than they do."""
        return self.is_free and self.pairs > 0 and self.layout.size < LARGE

    def checksum(self) -> Array:
        """Changes if a number in psi or in the geometry does."""
        total = jnp.uint32(0)
        for number in self.numbers:
            real = lax.stop_gradient(jnp.asarray(number).real.astype(self.layout.dtype))
            words = lax.bitcast_convert_type(real, jnp.uint32).ravel()
            places = 2 * jnp.arange(words.size, dtype=jnp.uint32) + 1
            total = 31 * total + jnp.sum((words ^ (words >> 15)) * places, dtype=jnp.uint32)
        return total

    def keep(self, x: Vector, y: Vector) -> Vector:
        """y, with the entries of x that are held."""
        return y if self.held is None else tree.each(jnp.where, self.held, x, y)

    def unheld(self, g: Vector) -> Vector:
        """g, with zeros in the entries that are held."""
        return self.keep(tree.each(jnp.zeros_like, g), g)

    def held_entries(self, like: Vector) -> Array:
        """Which entries are held, in the order of `ravel_pytree`."""
        return self.layout.ravel(self.unheld(tree.ones_like(like))) == 0

    @property
    def reduces(self) -> bool:
        """Whether `reduced` can change a gradient."""
        return self.held is not None or any(term.has_equations for term, _ in self.psi.parts)

    def reduced(self, x: Vector, g: Vector) -> Vector:
        """The gradient at x, without the parts that no feasible step can feel."""
        return self.unheld(self.psi.map(lambda term, x, g: term.along_equations(x, g), x, g))

    def prox(self, x: Vector, v: Vector, h: Vector) -> Vector:
        """The Euclidean prox at v, for a step from x."""
        return self.keep(x, self.geometry.prox(self.psi, x, v, h))

    def enter(self, x: Vector) -> Vector:
        """The point at which the iteration starts, given the user's."""
        inside = self.keep(x, self.layout.round(self.geometry.enter(self.psi, x)))
        # A projection would hide an infinity.
        return Vector(jnp.where(jnp.isfinite(a), b, jnp.nan) for a, b in zip(x, inside))

    def is_feasible(self, x: Vector) -> Array:
        """Whether x passes the test of each term, in the entries that are not held."""
        tolerance = self.layout.eps + FEASIBLE * float(jnp.finfo(self.layout.dtype).eps)
        outside = self.psi.map(lambda term, x: term.outside(x, tolerance), x)
        if self.held is not None:
            outside = tree.each(lambda out, held: out & ~held, outside, self.held)
        return tree.all_true(~block for block in outside)

    def is_valid(self) -> Array:
        valid = self.psi.is_valid() & self.geometry.is_valid(self.psi)
        if self.held is not None:
            valid &= tree.equal(self.held, composite.whole_groups(self.psi, self.held))
        return valid if self.tol is None else valid & (self.tol >= 0)


def check_options(geometry: Any, method: Any) -> None:
    if geometry is not None and not isinstance(geometry, Geometry):
        raise TypeError(
            "`geometry` must be None or come from gmm_jax.geometry, as in "
            f"gmm_jax.geometry.entropy(); got {geometry!r}."
        )
    if method is not None and not isinstance(method, Method):
        raise TypeError(
            "`method` must be None, gmm_jax.Method(...), gmm_jax.paper_method(...) or "
            f"gmm_jax.accelerated_method(...); got {method!r}."
        )
    euclidean = geometries.Euclidean | geometries.Operator | None
    if isinstance(method, AcceleratedMethod) and not isinstance(geometry, euclidean):
        raise ValueError(
            "accelerated_method needs the Euclidean geometry, since its proof takes the square of "
            "a norm. For another geometry, use the default method or paper_method."
        )
