"""What every term psi offers, and the helpers that the kinds share.

A term acts on the leaves that it covers, given as a tuple. `prox(v, h)` minimises
`psi(y) + sum((y - v)^2 / (2 h))`, where the step `h` has the shape of `v`. Every prox is
differentiable by `jax.jvp`, which the Newton steps and the derivatives of the solution rely on.
"""

import abc
import dataclasses
from typing import Any, ClassVar, NoReturn, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from gmm_jax._linalg import tree
from gmm_jax._linalg.vector import Vector

T = TypeVar("T")
Axis = int | tuple[int, ...] | None

# How far, in roundings, a point may lie outside a curved or summed constraint and count as inside.
SLACK = 8.0
# The same for the solver's own points, which are never passed to f if they lie further out.
FEASIBLE = 64.0

HOW_TO_COMBINE = (
    "For bounds with a penalty, pass `lower=` and `upper=` to l1 or elastic_net. group_l1 and "
    "total_variation take `l1=`. A smooth penalty belongs in f."
)


def pytree(cls: type[T]) -> type[T]:
    return jax.tree_util.register_dataclass(cls)


def static(default: Any = None) -> Any:
    return dataclasses.field(default=default, metadata={"static": True})


class Term(abc.ABC):
    """A term psi. The defaults suit a penalty that is finite everywhere."""

    name: str  # of the function in `gmm_jax.prox` that made it
    elementwise_steps: ClassVar[bool] = False  # whether `prox` takes an h that varies freely
    has_equations: ClassVar[bool] = False
    has_faces: ClassVar[bool] = False  # whether it has `least_slope` and `within_face`

    @property
    def is_curved(self) -> bool:
        """Whether `smooth_slope` changes within a face."""
        return False

    def value(self, x: Vector) -> Array:
        return jnp.zeros((), x[0].real.dtype)

    @abc.abstractmethod
    def prox(self, v: Vector, h: Vector) -> Vector: ...

    def restrict(self, h: Vector) -> Vector:
        """The nearest step that `prox` can take: by default, one number for all entries."""
        return h if self.elementwise_steps else level(h, None)

    def project(self, x: Vector) -> Vector:
        """`x` itself if psi is finite there, else a near point where it is."""
        return x

    def enter(self, x: Vector) -> Vector:
        """A feasible start. It keeps off a bound that x is clear of, since f may be NaN there."""
        return self.project(x)

    def outside(self, x: Vector, tolerance: float) -> Vector:
        """The feasibility test: which entries break a constraint, in shapes that broadcast.

        A sum or a norm may be off by the relative `tolerance`. A bound must hold exactly.
        """
        return Vector([jnp.array(False)] * len(x))

    def along_equations(self, x: Vector, g: Vector) -> Vector:
        """The gradient g at x, less a multiple of the normals of the term's linear equations.

        No feasible step feels that part, but it can dwarf the rest. Any multiple is valid.
        """
        return g

    def smooth_slope(self, x: Vector) -> Vector:
        """The gradient of psi within the face that x lies on, if the term has faces."""
        return tree.each(jnp.zeros_like, x)

    def conjugate(self, z: Vector, x: Vector, budget: Array) -> Array:
        """At least `<z, y> - psi(y)` for every y with psi within `budget`. The best y is near x."""
        return jnp.full_like(budget, jnp.inf)

    def coupled_sum(self, x: Vector) -> Vector:
        """For each entry, the sum over the entries that the prox couples it to."""
        return group_sum(x, getattr(self, "axis", None))

    def without_bounds(self) -> "Term":
        """The term without its `lower` and `upper`, except where they are equal."""
        return self

    def requirements(self) -> dict[str, Any]:
        """Conditions on the parameters by their description, for NumPy and traced arrays alike."""
        return {}

    def __add__(self, other: Any) -> NoReturn:
        raise TypeError(f"Terms of gmm_jax.prox cannot be added. {HOW_TO_COMBINE}")

    __radd__ = __add__


def group_sum(x: Vector, axis: Axis) -> Vector:
    """Sums along `axis` of each leaf, or over all entries of all leaves, ready to broadcast."""
    if axis is None:
        return Vector([tree.sum_all(x)] * len(x))
    return Vector(jnp.sum(block, axis, keepdims=True) for block in x)


def level(h: Vector, axis: Axis) -> Vector:
    """Replace the entries of each group by their harmonic mean, which the stiff ones govern."""
    ones = tree.ones_like(h)
    mean = group_sum(ones, axis) / group_sum(ones / h, axis)
    return ones * mean


def norms(x: Vector, axis: Axis) -> Vector:
    """Euclidean norms of groups, with a zero derivative at zero."""
    squares = group_sum(Vector((block * jnp.conj(block)).real for block in x), axis)
    return Vector(jnp.where(s == 0, 0, jnp.sqrt(jnp.where(s == 0, 1, s))) for s in squares)


def shrink(v: Array, norm: Array, amount: Array) -> Array:
    """Shorten `v`, whose length is `norm`, by `amount`."""
    kept = (norm > amount) | (amount == 0)
    return jnp.where(kept, v - amount * (v / jnp.where(norm > 0, norm, 1)), 0)


def soft_threshold(v: Array, amount: Array) -> Array:
    if jnp.iscomplexobj(v):
        return shrink(v, jnp.abs(v), amount)
    return jnp.where(v >= amount, v - amount, jnp.where(v <= -amount, v + amount, 0))


def unless_close(x: Vector, projected: Vector) -> Vector:
    """Keep a point that is feasible up to rounding, so that a warm start is not disturbed."""
    slack = SLACK * jnp.finfo(x[0].dtype).eps * tree.max_abs(x)
    return tree.select(tree.max_abs(x - projected) <= slack, x, projected)


def finite_and_not_negative(name: str, value: Any) -> dict[str, Any]:
    checks = [(leaf >= 0) & (leaf < float("inf")) for leaf in jax.tree.leaves(value)]
    return {f"`{name}` must be finite and not negative": checks}


def per_group(parameter: Array, block: Array, axis: Axis) -> Array:
    """Shape a parameter with one entry a group so that it broadcasts against `block`."""
    if axis is None:
        if parameter.ndim:
            raise ValueError(f"expected one number, got the shape {parameter.shape}")
        return parameter
    sums = jnp.sum(block, axis, keepdims=True)
    groups = jnp.squeeze(sums, axis).shape
    try:
        shape = sums.shape if parameter.ndim == block.ndim else groups
        return jnp.broadcast_to(parameter, shape).reshape(sums.shape)
    except (TypeError, ValueError):
        raise ValueError(
            f"a leaf of shape {block.shape} has groups of shape {groups}, which do not fit numbers "
            f"of shape {parameter.shape}. For a number a leaf, give each leaf a term of its "
            "own, in a pytree like x0"
        ) from None


def over_budget(excess: Array, weight: Array, budget: Array) -> Array:
    """The most that `excess |y|` can be where `weight |y|` is within `budget`."""
    return jnp.max(jnp.where(excess > 0, excess / weight * budget, 0))
