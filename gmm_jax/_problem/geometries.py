"""The kinds of Bregman kernel d: their Bregman distances (2) and their steps.

`step(psi, x, g, t)` is `argmin_y <g, y> + psi(y) + beta(x, y) / t`, the point `y_L^*` of (12)
with `t = 1 / L`. Where that minimum does not exist, the result is not finite.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from gmm_jax import _terms
from gmm_jax._jax import control
from gmm_jax._linalg import tree
from gmm_jax._linalg.vector import Vector
from gmm_jax._problem.composite import Composite, is_free
from gmm_jax._problem.layout import Layout, is_variable
from gmm_jax._terms import Separable, Simplex, Term, pytree, static

# An entry of x0 that is not positive starts at this fraction of the largest entry.
_INTERIOR_START = 1e-3
# A Euclidean step keeps at least this fraction of each entry, so that x stays positive.
_KEPT_FRACTION = 0.01
# Newton's method on one scalar; from the starts used here it needs far fewer.
_MAX_ROOT_STEPS = 100


class Geometry(abc.ABC):
    """A Bregman kernel. The defaults suit one whose domain is the whole space."""

    name: ClassVar[str]
    works_with: ClassVar[str]
    # Whether a Euclidean prox can keep x inside the domain, as the learned metric needs.
    has_known_domain: ClassVar[bool] = True

    def bind(self, layout: Layout) -> "Geometry":
        """The geometry as it acts on blocks."""
        if any(map(jnp.iscomplexobj, layout.variables)):
            raise ValueError(f"geometry.{self.name} needs real leaves in x0.")
        return self

    @abc.abstractmethod
    def supports(self, term: Term) -> bool: ...

    @abc.abstractmethod
    def step(self, psi: Composite, x: Vector, g: Vector, t: Array) -> Vector: ...

    @abc.abstractmethod
    def distance(self, x: Vector, y: Vector) -> Array: ...

    @property
    def gives_shape(self) -> bool:
        """Whether `diagonal` says anything of the scales of the entries."""
        return False

    def diagonal(self, x: Vector) -> Vector:
        """The inverse of the Hessian of d at x, or of its diagonal, up to a factor."""
        return tree.ones_like(x)

    def inverse(self, g: Vector) -> Vector:
        """The inverse of the operator B of Section 4, which also defines the norm of a cut."""
        return g

    def prox(self, psi: Composite, x: Vector, v: Vector, h: Vector) -> Vector:
        """The Euclidean prox of psi, for a step from x that must stay inside the domain."""
        return psi.prox(v, h)

    def enter(self, psi: Composite, x: Vector) -> Vector:
        """`x` itself if the iteration can start there, else a near point where it can."""
        return psi.map(lambda term, x: term.enter(x), x)

    def is_valid(self, psi: Composite) -> Array:
        return jnp.array(True)


@pytree
@dataclasses.dataclass(frozen=True)
class Euclidean(Geometry):
    """`<Bx, x> / 2`, with B the identity or a diagonal."""

    B: Any = None

    name: ClassVar[str] = "euclidean"
    works_with: ClassVar[str] = (
        "every prox if B is None; l1, elastic_net, box, nonnegative, simplex and l1_ball if B is "
        "a diagonal; no prox if B is a dense matrix or a function"
    )

    def bind(self, layout: Layout) -> Geometry:
        if self.B is None:
            return self
        x = layout.structure.unflatten(layout.leaves)
        size = layout.size
        is_square = getattr(self.B, "shape", None) == (size, size)
        if is_square and [leaf.shape for leaf in layout.variables] != [(size, size)]:
            return _dense(jnp.asarray(self.B, layout.dtype)).bind(layout)

        def spread(b: Any, leaf: Any) -> Any:
            return jnp.broadcast_to(b, jnp.shape(leaf)) if is_variable(leaf) else leaf

        try:
            diagonal = jax.tree.map(spread, jax.tree.broadcast(self.B, x), x)
        except ValueError as error:
            raise ValueError(
                f"geometry.euclidean: `B` must be a diagonal that broadcasts against x0, a matrix "
                f"of shape {(size, size)} or a function: {error}"
            ) from None
        return Euclidean(layout.pack(diagonal))

    def supports(self, term: Term) -> bool:
        return self.B is None or term.elementwise_steps

    @property
    def gives_shape(self) -> bool:
        return self.B is not None

    def diagonal(self, x: Vector) -> Vector:
        return self.inverse(tree.ones_like(x))

    def inverse(self, g: Vector) -> Vector:
        return g if self.B is None else g / self.B

    def step(self, psi: Composite, x: Vector, g: Vector, t: Array) -> Vector:
        h = t * self.diagonal(x)
        return psi.prox(x - h * g, h)

    def distance(self, x: Vector, y: Vector) -> Array:
        d = y - x
        return tree.dot(d, d if self.B is None else self.B * d) / 2

    def is_valid(self, psi: Composite) -> Array:
        return tree.all_true((b > 0) & (b < jnp.inf) for b in self.B or ())


@pytree
@dataclasses.dataclass(frozen=True)
class Operator(Geometry):
    """`<Bx, x> / 2`, with B known by the function that solves `B d = g`."""

    solve: Callable[[Any], Any] = static()

    name: ClassVar[str] = "euclidean"
    works_with: ClassVar[str] = Euclidean.works_with

    def bind(self, layout: Layout) -> Geometry:
        return Operator(lambda g: layout.pack(self.solve(layout.unpack(g, narrow=False))))

    def supports(self, term: Term) -> bool:
        return is_free(term)

    def inverse(self, g: Vector) -> Vector:
        return self.solve(g)

    def step(self, psi: Composite, x: Vector, g: Vector, t: Array) -> Vector:
        return x - t * self.solve(g)

    def distance(self, x: Vector, y: Vector) -> Array:
        raise AssertionError("B itself is not known: a free step gives its own distance.")


def _dense(matrix: Array) -> Operator:
    factor = jax.scipy.linalg.cho_factor(matrix)

    def solve(g: Any) -> Any:
        flat, unravel = ravel_pytree(g)
        return unravel(jax.scipy.linalg.cho_solve(factor, flat))

    return Operator(solve)


def _smallest(x: Array) -> float:
    """The floor for positive entries: 1 / x and its square must not overflow."""
    return float(jnp.finfo(x.dtype).tiny) ** 0.45


def floor_for_step(x: Vector) -> Vector:
    """The least value of each entry after one step from a positive x."""
    return Vector(jnp.maximum(_KEPT_FRACTION * block, _smallest(block)) for block in x)


class Positive(Geometry):
    """A sum of one function of each entry, on the positive orthant."""

    works_with: ClassVar[str] = "no prox, nonnegative, box, l1 and simplex"

    @property
    def gives_shape(self) -> bool:
        return True

    @abc.abstractmethod
    def _on_orthant(self, x: Array, s: Array) -> Array:
        """The y with `grad d(y) = grad d(x) - s`, or infinity."""

    @abc.abstractmethod
    def _on_simplex(self, term: Simplex, x: Vector, s: Vector) -> Vector:
        """The step on a simplex, up to a factor for each group."""

    def supports(self, term: Term) -> bool:
        return isinstance(term, Simplex) or (isinstance(term, Separable) and term.l2 is None)

    def step(self, psi: Composite, x: Vector, g: Vector, t: Array) -> Vector:
        def step_of(term: Term, x: Vector, g: Vector) -> Vector:
            if isinstance(term, Simplex):
                y = term.normalised(self._on_simplex(term, x, t * g))
                return Vector(jnp.maximum(block, _smallest(block)) for block in y)
            assert isinstance(term, Separable)
            moved = self._on_orthant(x[0], t * (g[0] if term.l1 is None else g[0] + term.l1))
            return term.project(Vector([jnp.maximum(moved, _smallest(moved))]))

        return psi.map(step_of, x, g)

    def prox(self, psi: Composite, x: Vector, v: Vector, h: Vector) -> Vector:
        def prox_of(term: Term, floor: Vector, v: Vector, h: Vector) -> Vector:
            if isinstance(term, Simplex):
                rest = term.totals(v) - _terms.group_sum(floor, term.axis)
                above = _terms.onto_simplex(v - floor, h, rest, term.axis)
                return floor + above
            y = term.prox(v, h)[0]
            return term.project(Vector([jnp.where(y < floor[0], floor[0], y)]))

        return psi.map(prox_of, floor_for_step(lax.stop_gradient(x)), v, h)

    def enter(self, psi: Composite, x: Vector) -> Vector:
        def enter_of(term: Term, x: Vector) -> Vector:
            largest = tree.max_abs(Vector(jnp.maximum(block, 0) for block in x))
            inside = jnp.where(largest > 0, _INTERIOR_START * largest, 1)
            x = Vector(jnp.where(b <= 0, inside, jnp.maximum(b, _smallest(b))) for b in x)
            if isinstance(term, Simplex):
                return tree.select(term.contains(x), x, term.normalised(x))
            return term.project(x)

        return psi.map(enter_of, x)

    def is_valid(self, psi: Composite) -> Array:
        uppers = [getattr(term, "upper", None) for term, _ in psi.parts]
        return tree.all_true(upper > 0 for upper in uppers if upper is not None)


def _group_min(x: Vector, axis: _terms.Axis) -> Vector:
    if axis is None:
        return Vector([jnp.min(jnp.stack([jnp.min(block) for block in x]))] * len(x))
    return Vector(jnp.min(block, axis, keepdims=True) for block in x)


def _log_ratio(x: Array, y: Array) -> Array:
    """`log(y / x)`, accurate when y is close to x."""
    relative = (y - x) / x
    return jnp.where(jnp.abs(relative) < 0.5, jnp.log1p(relative), jnp.log(y) - jnp.log(x))


@pytree
@dataclasses.dataclass(frozen=True)
class Entropy(Positive):
    name: ClassVar[str] = "entropy"

    def diagonal(self, x: Vector) -> Vector:
        return x

    def _on_orthant(self, x: Array, s: Array) -> Array:
        return x * jnp.exp(-s)

    def _on_simplex(self, term: Simplex, x: Vector, s: Vector) -> Vector:
        lowest = lax.stop_gradient(_group_min(s, term.axis))
        return tree.each(self._on_orthant, x, s - lowest)

    def distance(self, x: Vector, y: Vector) -> Array:
        return tree.sum_all(tree.each(lambda a, b: b * _log_ratio(a, b) - (b - a), x, y))


@pytree
@dataclasses.dataclass(frozen=True)
class Burg(Positive):
    name: ClassVar[str] = "burg"

    def diagonal(self, x: Vector) -> Vector:
        return x * x

    def _on_orthant(self, x: Array, s: Array) -> Array:
        denominator = 1 + x * s
        return jnp.where(denominator <= 0, jnp.inf, x / jnp.where(denominator <= 0, 1, denominator))

    def _on_simplex(self, term: Simplex, x: Vector, s: Vector) -> Vector:
        """`1 / (c + shift)`, where Newton's method on the reciprocal of the sum finds the shift."""
        c = 1 / x + s
        c = c - lax.stop_gradient(_group_min(c, term.axis))

        def improve(c: Vector, totals: Vector, shift: Vector) -> Vector:
            y = 1 / (c + shift)
            sums = _terms.group_sum(y, term.axis)
            squares = _terms.group_sum(y * y, term.axis)
            return shift + sums / squares * (sums / totals - 1)

        totals = term.totals(x)
        frozen = lax.stop_gradient((c, totals))
        accuracy = float(jnp.finfo(x[0].dtype).eps) ** 0.5

        def iterate(carry: tuple[Vector, Array, Array]) -> tuple[Vector, Array, Array]:
            shift, _, count = carry
            new = improve(*frozen, shift)
            change = tree.max_abs(new / shift - 1)
            return new, change > accuracy, count + 1

        # The reciprocal is concave, so the iterates rise to the root from this lower bound.
        start = 1 / frozen[1] + _group_min(frozen[0], term.axis)
        shift, _, _ = control.while_loop(
            lambda carry: carry[1] & (carry[2] < _MAX_ROOT_STEPS),
            iterate,
            (start, jnp.array(True), jnp.int32(0)),
        )
        return 1 / (c + improve(c, totals, shift))

    def distance(self, x: Vector, y: Vector) -> Array:
        return tree.sum_all(tree.each(lambda a, b: (b - a) / a - _log_ratio(a, b), x, y))


@pytree
@dataclasses.dataclass(frozen=True)
class Quartic(Geometry):
    name: ClassVar[str] = "quartic"
    works_with: ClassVar[str] = "no prox, and l1 without bounds"

    def supports(self, term: Term) -> bool:
        return isinstance(term, Separable) and all(
            parameter is None for parameter in (term.l2, term.lower, term.upper)
        )

    def step(self, psi: Composite, x: Vector, g: Vector, t: Array) -> Vector:
        mirrored = (1 + tree.dot(x, x)) * x - t * g
        p = psi.prox(mirrored, t * tree.ones_like(x))
        # y = p / (1 + r^2), where r = |y| is the real root of r^3 + r = |p|.
        size = jnp.sqrt(jnp.maximum(tree.dot(p, p), jnp.finfo(t.dtype).tiny))
        r = 2 / 3**0.5 * jnp.sinh(jnp.arcsinh(1.5 * 3**0.5 * size) / 3)
        r -= (r**3 + r - size) / (3 * r**2 + 1)
        return 1 / (1 + r**2) * p

    def distance(self, x: Vector, y: Vector) -> Array:
        d = y - x
        growth = tree.dot(d, x + y)
        return (1 + tree.dot(x, x)) * tree.dot(d, d) / 2 + growth**2 / 4


@pytree
@dataclasses.dataclass(frozen=True)
class Custom(Geometry):
    function: Callable[[Any], Array] = static()
    inverse_gradient: Callable[[Any], Any] = static()

    name: ClassVar[str] = "custom"
    works_with: ClassVar[str] = "no prox"
    has_known_domain: ClassVar[bool] = False

    def bind(self, layout: Layout) -> Geometry:
        super().bind(layout)
        return Custom(
            lambda x: jnp.asarray(self.function(layout.unpack(x, narrow=False)), layout.dtype),
            lambda s: layout.pack(self.inverse_gradient(layout.unpack(s, narrow=False))),
        )

    def supports(self, term: Term) -> bool:
        return is_free(term)

    def step(self, psi: Composite, x: Vector, g: Vector, t: Array) -> Vector:
        mirror = jax.grad(self.function)
        y = self.inverse_gradient(mirror(x) - t * g)
        return Vector(jnp.where(self._contains(lax.stop_gradient(y)), b, jnp.nan) for b in y)

    def _contains(self, x: Vector) -> Array:
        value, slope = jax.value_and_grad(self.function)(x)
        return tree.all_true(map(jnp.isfinite, (value, *slope)))

    def enter(self, psi: Composite, x: Vector) -> Vector:
        return Vector(jnp.where(self._contains(x), block, jnp.nan) for block in x)

    def distance(self, x: Vector, y: Vector) -> Array:
        (at_x, slope_x), (at_y, slope_y) = map(jax.value_and_grad(self.function), (x, y))
        d = y - x
        measured = at_y - at_x - tree.dot(slope_x, d)
        # Close to x the values cancel, and the trapezoid rule is the more accurate.
        trapezoid = tree.dot(slope_y - slope_x, d) / 2
        rounding = 4 * jnp.finfo(measured.dtype).eps * (jnp.abs(at_x) + jnp.abs(at_y))
        return jnp.where(jnp.abs(measured - trapezoid) <= rounding, trapezoid, measured)
