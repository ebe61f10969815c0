"""The non-smooth term psi of `F = f + psi`: penalties and constraints.

Pass one term as `prox=` to cover all of x, or a pytree prefix of x with a term or `None` (no term)
at each position. Terms are pytrees whose numbers are leaves, so a new weight or bound compiles
nothing and can be mapped over and differentiated. Invalid numbers raise `ValueError` when they are
concrete and give `Status.INVALID_INPUT` when they are traced.
"""

from collections.abc import Callable
from typing import Any

from jax import Array
from jax.typing import ArrayLike

from gmm_jax import _terms
from gmm_jax._inputs import as_parameter, check_requirements

__all__ = [
    "box",
    "custom",
    "elastic_net",
    "from_projection",
    "group_l1",
    "l1",
    "l1_ball",
    "l2_ball",
    "nonnegative",
    "nuclear_norm",
    "simplex",
]


def _checked(term: _terms.Term) -> _terms.Term:
    check_requirements(f"prox.{term.name}", term.requirements())
    return term


def _separable(name: str, *parameters: Any) -> _terms.Term:
    l1, l2, lower, upper = map(as_parameter, parameters)
    return _checked(_terms.Separable(l1, l2, lower, upper, name))


def _as_axis(axis: int | tuple[int, ...] | None) -> int | tuple[int, ...] | None:
    return tuple(axis) if isinstance(axis, list) else axis


def l1(weight: Any, *, lower: Any = None, upper: Any = None) -> _terms.Term:
    """`sum(weight * |x|)`, on `lower <= x <= upper` if bounds are given.

    The weight and each bound is a number, an array that broadcasts against every leaf covered,
    or a pytree of those that matches the leaves.
    """
    return _separable("l1", weight, None, lower, upper)


def elastic_net(l1: Any, l2: Any, *, lower: Any = None, upper: Any = None) -> _terms.Term:
    """`sum(l1 * |x| + l2 * x**2 / 2)`, on `lower <= x <= upper` if bounds are given."""
    return _separable("elastic_net", l1, l2, lower, upper)


def box(lower: Any, upper: Any) -> _terms.Term:
    """The constraint `lower <= x <= upper`. A bound may be infinite or `None`."""
    return _separable("box", None, None, lower, upper)


def nonnegative() -> _terms.Term:
    """The constraint `x >= 0`."""
    return _separable("nonnegative", None, None, 0.0, None)


def simplex(total: ArrayLike = 1.0, *, axis: int | tuple[int, ...] | None = None) -> _terms.Term:
    """The constraint `x >= 0` and `sum(x, axis) == total`.

    With `axis=None` all entries of all the leaves covered form one simplex. With an axis, `total`
    may hold one entry a simplex.
    """
    return _checked(_terms.Simplex(as_parameter(total), _as_axis(axis)))


def l2_ball(radius: ArrayLike) -> _terms.Term:
    """The constraint `sqrt(sum(x**2)) <= radius`, over all the leaves covered."""
    return _checked(_terms.Ball(as_parameter(radius)))


def l1_ball(radius: ArrayLike) -> _terms.Term:
    """The constraint `sum(|x|) <= radius`, over all the leaves covered."""
    return _checked(_terms.L1Ball(as_parameter(radius)))


def group_l1(weight: ArrayLike, *, axis: int | tuple[int, ...] | None = -1) -> _terms.Term:
    """`sum(weight * norm(x, axis))`, the group lasso. By default each row is a group.

    `weight` may hold one entry a group. With `axis=None` all the leaves covered are one group.
    """
    return _checked(_terms.GroupL1(as_parameter(weight), _as_axis(axis)))


def nuclear_norm(weight: ArrayLike) -> _terms.Term:
    """`weight` times the sum of the singular values of each real matrix covered."""
    return _checked(_terms.NuclearNorm(as_parameter(weight)))


def custom(
    prox: Callable[..., Any], value: Callable[..., Array], *, args: tuple[Any, ...] = ()
) -> _terms.Term:
    """Any convex psi, given by its proximal operator and its value.

    Args:
        prox: `prox(v, step, *args)` returns the minimiser of `psi(y) + |y - v|^2 / (2 step)` for
            a scalar `step`. `v` is the part of x that the term covers. It must work under
            `jax.jvp`.
        value: `value(x, *args)` returns `psi(x)`. It is only called where psi is finite.
        args: Arrays for both functions. Unlike values that the functions close over, they can
            change without a new compilation.
    """
    if not callable(prox) or not callable(value):
        raise TypeError("prox.custom: `prox` and `value` must be functions.")
    return _terms.Custom(tuple(args), prox, value)


def from_projection(projection: Callable[..., Any], *, args: tuple[Any, ...] = ()) -> _terms.Term:
    """The constraint that x lies in a convex set, given its Euclidean `projection(v, *args)`.

    The functions of `optax.projections` fit.
    """
    if not callable(projection):
        raise TypeError("prox.from_projection: `projection` must be a function.")
    return _terms.Custom(tuple(args), projection, None, "from_projection")
