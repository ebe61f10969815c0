"""The kinds of non-smooth term psi: their values and their proximal steps.

A term acts on the leaves that it covers, given as a tuple. `prox(v, h)` minimises
`psi(y) + sum((y - v)^2 / (2 h))`, where the step `h` has the shape of `v`. Every prox is
differentiable by `jax.jvp`, which the Newton steps and the derivatives of the solution rely on.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from gmm_jax import _control, _tree
from gmm_jax._tree import Vector

T = TypeVar("T")
Axis = int | tuple[int, ...] | None

# How far, in roundings, a point may lie outside a curved or summed constraint and count as inside.
_SLACK = 8.0


def pytree(cls: type[T]) -> type[T]:
    return jax.tree_util.register_dataclass(cls)


def static(default: Any = None) -> Any:
    return dataclasses.field(default=default, metadata={"static": True})


class Term(abc.ABC):
    """A term psi. The defaults suit a penalty that is finite everywhere."""

    name: str  # of the function in `gmm_jax.prox` that made it
    elementwise_steps: ClassVar[bool] = False  # whether `prox` takes an h that varies freely

    def value(self, x: Vector) -> Array:
        return jnp.zeros((), x[0].real.dtype)

    @abc.abstractmethod
    def prox(self, v: Vector, h: Vector) -> Vector: ...

    def restrict(self, h: Vector) -> Vector:
        """The nearest step that `prox` can take: by default, one number for all entries."""
        return h if self.elementwise_steps else _level(h, None)

    def project(self, x: Vector) -> Vector:
        """`x` itself if psi is finite there, else a near point where it is."""
        return x

    def requirements(self) -> dict[str, Any]:
        """Conditions on the parameters by their description, for NumPy and traced arrays alike."""
        return {}


def group_sum(x: Vector, axis: Axis) -> Vector:
    """Sums along `axis` of each leaf, or over all entries of all leaves, ready to broadcast."""
    if axis is None:
        return (_tree.sum_all(x),) * len(x)
    return tuple(jnp.sum(block, axis, keepdims=True) for block in x)


def _level(h: Vector, axis: Axis) -> Vector:
    """Replace the entries of each group by their harmonic mean, which the stiff ones govern."""
    ones = _tree.ones_like(h)
    mean = _tree.divide(group_sum(ones, axis), group_sum(_tree.divide(ones, h), axis))
    return _tree.multiply(ones, mean)


def _norms(x: Vector, axis: Axis) -> Vector:
    """Euclidean norms of groups, with a zero derivative at zero."""
    squares = group_sum(tuple((block * jnp.conj(block)).real for block in x), axis)
    return tuple(jnp.where(s == 0, 0, jnp.sqrt(jnp.where(s == 0, 1, s))) for s in squares)


def _shrink(v: Array, norm: Array, amount: Array) -> Array:
    """Shorten `v`, whose length is `norm`, by `amount`."""
    kept = (norm > amount) | (amount == 0)
    return jnp.where(kept, v - amount * (v / jnp.where(norm > 0, norm, 1)), 0)


def soft_threshold(v: Array, amount: Array) -> Array:
    if jnp.iscomplexobj(v):
        return _shrink(v, jnp.abs(v), amount)
    return jnp.where(v >= amount, v - amount, jnp.where(v <= -amount, v + amount, 0))


def _unless_close(x: Vector, projected: Vector) -> Vector:
    """Keep a point that is feasible up to rounding, so that a warm start is not disturbed."""
    slack = _SLACK * jnp.finfo(x[0].dtype).eps * _tree.max_abs(x)
    return _tree.select(_tree.max_abs(_tree.subtract(x, projected)) <= slack, x, projected)


def _finite_and_not_negative(name: str, value: Any) -> dict[str, Any]:
    checks = [(leaf >= 0) & (leaf < float("inf")) for leaf in jax.tree.leaves(value)]
    return {f"`{name}` must be finite and not negative": checks}


@pytree
@dataclasses.dataclass(frozen=True)
class Separable(Term):
    """`l1 |x| + l2 x^2 / 2` on `lower <= x <= upper`. Once bound, it covers a single block."""

    l1: Any = None
    l2: Any = None
    lower: Any = None
    upper: Any = None
    name: str = static("box")

    elementwise_steps: ClassVar[bool] = True

    def value(self, x: Vector) -> Array:
        result = super().value(x)
        if self.l1 is not None:
            result += jnp.sum(self.l1 * jnp.abs(x[0]))
        if self.l2 is not None:
            result += jnp.sum(self.l2 * (x[0] * jnp.conj(x[0])).real) / 2
        return result

    def prox(self, v: Vector, h: Vector) -> Vector:
        y = v[0]
        if self.l1 is not None:
            y = soft_threshold(y, h[0] * self.l1)
        if self.l2 is not None:
            y = y / (1 + h[0] * self.l2)
        return self.project((y,))

    def project(self, x: Vector) -> Vector:
        y = x[0]
        # Unlike `jnp.clip`, this gives the derivative 0 or 1 on a bound, never 1/2.
        if self.lower is not None:
            y = jnp.where(y < self.lower, self.lower, y)
        if self.upper is not None:
            y = jnp.where(y > self.upper, self.upper, y)
        return (y,)

    def requirements(self) -> dict[str, Any]:
        lower, upper = jax.tree.leaves(self.lower), jax.tree.leaves(self.upper)
        conditions = {
            **_finite_and_not_negative("l1" if self.l2 is not None else "weight", self.l1),
            **_finite_and_not_negative("l2", self.l2),
            "`lower` must not be NaN or +inf": [bound < float("inf") for bound in lower],
            "`upper` must not be NaN or -inf": [bound > -float("inf") for bound in upper],
        }
        if len(lower) == 1 or len(upper) == 1:
            ordered = [a <= b for a in lower for b in upper]
        else:
            ordered = [a <= b for a, b in zip(lower, upper)]
        return conditions | {"`lower` must not exceed `upper`": ordered}


def onto_simplex(v: Vector, h: Vector, totals: Vector, axis: Axis) -> Vector:
    """`max(v - h shift, 0)`, with the shift that makes each group add up to its total.

    Michelot's iteration finds the support without a sort, so it suits any h and sharded leaves.
    """

    def lowered(v: Vector, h: Vector, totals: Vector, support: Vector) -> Vector:
        mass = group_sum(_tree.each(lambda s, a: jnp.where(s, a, 0), support, v), axis)
        give = group_sum(_tree.each(lambda s, a: jnp.where(s, a, 0), support, h), axis)
        return _tree.each(lambda a, b, m, t, g: a - b * ((m - t) / g), v, h, mass, totals, give)

    frozen = lax.stop_gradient((v, h, totals))

    def narrow(carry: tuple[Vector, Array]) -> tuple[Vector, Array]:
        support, _ = carry
        kept = _tree.each(lambda s, y: s & (y > 0), support, lowered(*frozen, support))
        # Rounding can empty a group when v dwarfs the total.
        kept = _tree.each(
            lambda k, s, n: jnp.where(n > 0, k, s), kept, support, group_sum(kept, axis)
        )
        return kept, ~_tree.equal(kept, support)

    everything = tuple(block > 0 for block in _tree.ones_like(_tree.add(v, h)))
    support, _ = _control.while_loop(lambda carry: carry[1], narrow, (everything, jnp.array(True)))
    tiny = jnp.finfo(v[0].dtype).tiny ** 0.5
    y = lowered(v, h, totals, support)
    y = _tree.each(lambda s, a: jnp.where(s, jnp.where(a <= 0, tiny, a), 0), support, y)
    return _tree.each(lambda a, s, t: a / s * t, y, group_sum(y, axis), totals)


@pytree
@dataclasses.dataclass(frozen=True)
class Simplex(Term):
    total: Any
    axis: Axis = static()
    name: str = static("simplex")

    elementwise_steps: ClassVar[bool] = True

    def totals(self, x: Vector) -> Vector:
        return tuple(per_group(self.total, block, self.axis) for block in x)

    def prox(self, v: Vector, h: Vector) -> Vector:
        return onto_simplex(v, h, self.totals(v), self.axis)

    def contains(self, x: Vector) -> Array:
        slack = _SLACK * jnp.finfo(x[0].dtype).eps
        sums = zip(group_sum(x, self.axis), self.totals(x))
        adds_up = _tree.all_true(jnp.abs(s - t) <= slack * t for s, t in sums)
        return adds_up & _tree.all_true(block >= 0 for block in x)

    def project(self, x: Vector) -> Vector:
        return _tree.select(self.contains(x), x, self.prox(x, _tree.ones_like(x)))

    def requirements(self) -> dict[str, Any]:
        return {"`total` must be finite and positive": (self.total > 0) & (self.total < jnp.inf)}


def per_group(parameter: Array, block: Array, axis: Axis) -> Array:
    """Shape a parameter with one entry a group so that it broadcasts against `block`."""
    if axis is None:
        if parameter.ndim:
            raise ValueError(f"expected one number, got the shape {parameter.shape}")
        return parameter
    sums = jnp.sum(block, axis, keepdims=True)
    if parameter.ndim == block.ndim:
        return jnp.broadcast_to(parameter, sums.shape)
    return jnp.broadcast_to(parameter, jnp.squeeze(sums, axis).shape).reshape(sums.shape)


@pytree
@dataclasses.dataclass(frozen=True)
class Ball(Term):
    radius: Any
    name: str = static("l2_ball")

    def prox(self, v: Vector, h: Vector) -> Vector:
        radius, norm = per_group(self.radius, v[0], None), _norms(v, None)[0]
        outside = norm > radius
        return _tree.scale(jnp.where(outside, radius / jnp.where(outside, norm, 1), 1), v)

    def project(self, x: Vector) -> Vector:
        return _unless_close(x, self.prox(x, _tree.ones_like(x)))

    def requirements(self) -> dict[str, Any]:
        return {"`radius` must not be negative or NaN": self.radius >= 0}


@pytree
@dataclasses.dataclass(frozen=True)
class L1Ball(Ball):
    name: str = static("l1_ball")

    elementwise_steps: ClassVar[bool] = True

    def prox(self, v: Vector, h: Vector) -> Vector:
        radius, sizes = per_group(self.radius, v[0], None), _tree.absolute(v)
        mass = _tree.sum_all(sizes)
        outside = mass > radius
        shrunk = onto_simplex(sizes, h, (jnp.where(outside, radius, mass + 1),) * len(v), None)
        signed = _tree.each(lambda a, s, y: a / jnp.where(s > 0, s, 1) * y, v, sizes, shrunk)
        return _tree.select(outside, signed, v)


@pytree
@dataclasses.dataclass(frozen=True)
class GroupL1(Term):
    weight: Any
    axis: Axis = static()
    name: str = static("group_l1")

    def value(self, x: Vector) -> Array:
        norms = _norms(x, self.axis)[: 1 if self.axis is None else None]
        return _tree.sum_all(
            tuple(per_group(self.weight, b, self.axis) * n for b, n in zip(x, norms))
        )

    def prox(self, v: Vector, h: Vector) -> Vector:
        amounts = tuple(per_group(self.weight, block, self.axis) * block for block in h)
        return _tree.each(_shrink, v, _norms(v, self.axis), amounts)

    def restrict(self, h: Vector) -> Vector:
        return _level(h, self.axis)

    def requirements(self) -> dict[str, Any]:
        return _finite_and_not_negative("weight", self.weight)


@pytree
@dataclasses.dataclass(frozen=True)
class NuclearNorm(Term):
    weight: Any
    name: str = static("nuclear_norm")

    def value(self, x: Vector) -> Array:
        for block in x:
            if block.ndim != 2:
                raise ValueError(f"expected a matrix, got the shape {block.shape}")
        singular_values = tuple(jnp.linalg.svd(block, compute_uv=False) for block in x)
        return per_group(self.weight, x[0], None) * _tree.sum_all(singular_values)

    def prox(self, v: Vector, h: Vector) -> Vector:
        return _tree.each(lambda a, b: _shrink_spectrum(a, self.weight * jnp.max(b)), v, h)

    def restrict(self, h: Vector) -> Vector:
        return _level(h, (0, 1))

    def requirements(self) -> dict[str, Any]:
        return _finite_and_not_negative("weight", self.weight)


@jax.custom_jvp
def _shrink_spectrum(matrix: Array, amount: Array) -> Array:
    left, values, right = jnp.linalg.svd(matrix, full_matrices=False)
    return _tree.matmul(left * jnp.maximum(values - amount, 0)[None], right)


@_shrink_spectrum.defjvp
def _shrink_spectrum_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    """By divided differences: the derivative of the SVD itself is NaN at repeated values."""
    (matrix, amount), (change, amount_change) = primals, tangents
    if matrix.shape[0] < matrix.shape[1]:
        result, tangent = _shrink_spectrum_jvp((matrix.T, amount), (change.T, amount_change))
        return result.T, tangent.T
    left, values, right = jnp.linalg.svd(matrix, full_matrices=False)
    kept = values > amount
    shrunk = jnp.where(kept, values - amount, 0)

    def ratio(a: Array, b: Array) -> Array:
        return a / jnp.where(b == 0, 1, b)

    differences = ratio(shrunk[:, None] - shrunk[None], values[:, None] - values[None])
    symmetric = jnp.where(kept[:, None] & kept[None], 1, differences)
    skew = ratio(shrunk[:, None] + shrunk[None], values[:, None] + values[None])
    damping = ratio(shrunk, values)[None]
    turned = _tree.matmul(change, right.T)
    core = _tree.matmul(left.T, turned)
    inner = symmetric * (core + core.T) / 2 + skew * (core - core.T) / 2 - core * damping
    inner -= jnp.diag(kept.astype(values.dtype)) * amount_change
    tangent = _tree.matmul(_tree.matmul(left, inner) + turned * damping, right)
    return _tree.matmul(left * shrunk[None], right), tangent


@pytree
@dataclasses.dataclass(frozen=True)
class Custom(Term):
    """A user's prox or projection. Binding adds the structure that the user's functions expect."""

    args: tuple[Any, ...]
    prox_fn: Callable[..., Any] = static()
    value_fn: Callable[..., Array] | None = static()  # None: `prox_fn` is a projection
    name: str = static("custom")
    structure: Any = static()

    def value(self, x: Vector) -> Array:
        if self.value_fn is None:
            return super().value(x)
        result = jnp.asarray(self.value_fn(self.structure.unflatten(x), *self.args))
        if result.shape != ():
            raise ValueError(f"`value` must return a scalar, got the shape {result.shape}")
        return result.astype(x[0].real.dtype)

    def prox(self, v: Vector, h: Vector) -> Vector:
        step = () if self.value_fn is None else (_tree.max_abs(h),)
        result = jax.tree.leaves(self.prox_fn(self.structure.unflatten(v), *step, *self.args))
        if [jnp.shape(leaf) for leaf in result] != [block.shape for block in v]:
            raise ValueError("the prox or projection must return the shapes that it is given")
        return _tree.each(lambda y, block: jnp.asarray(y, block.dtype), result, v)

    def project(self, x: Vector) -> Vector:
        # As the step goes to zero, a prox becomes the projection onto the domain of psi.
        step = _tree.scale(float(jnp.finfo(x[0].dtype).tiny) ** 0.75, _tree.ones_like(x))
        return _unless_close(x, self.prox(x, step))
