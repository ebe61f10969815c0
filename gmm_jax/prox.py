"""The term psi of `F = f + psi`: a penalty or a simple constraint with a proximal operator.

Pass one term as `prox=` to cover all of x, or a pytree prefix of x with a term or `None` (no term)
at each position. Terms are pytrees whose numbers are leaves, so a new weight or bound compiles
nothing and can be mapped over and differentiated. Invalid numbers raise `ValueError` when they are
concrete and give `Status.INVALID_INPUT` when they are traced.
"""

import math
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from gmm_jax import _terms
from gmm_jax._problem.inputs import as_bound, as_parameter, check_requirements

__all__ = [
    "box",
    "custom",
    "elastic_net",
    "from_projection",
    "group_l1",
    "l1",
    "l1_ball",
    "l2_ball",
    "linear_equality",
    "nonnegative",
    "nuclear_norm",
    "psd",
    "simplex",
    "total_variation",
]


def _checked(term: _terms.Term) -> _terms.Term:
    check_requirements(f"prox.{term.name}", term.requirements())
    return term


def _separable(name: str, l1: Any, l2: Any, lower: Any, upper: Any) -> _terms.Term:
    bounds = as_bound(lower, -math.inf), as_bound(upper, math.inf)
    return _checked(_terms.Separable(as_parameter(l1), as_parameter(l2), *bounds, name))


def _required(function: str, name: str, value: Any) -> Any:
    if value is None:
        raise TypeError(
            f"prox.{function}: `{name}` must be a number or an array, got None. For no term at "
            "all, pass prox=None."
        )
    return as_parameter(value)


def _as_axis(axis: int | tuple[int, ...] | None) -> int | tuple[int, ...] | None:
    return tuple(axis) if isinstance(axis, list) else axis


def l1(weight: Any, *, lower: Any = None, upper: Any = None) -> _terms.Term:
    """`sum(weight * |x|)`, on `lower <= x <= upper` if bounds are given.

    The weight and each bound is a number, an array that broadcasts against every leaf covered,
    or a pytree of those that matches the leaves.

    Returns:
        A term for `prox=` or `penalty`.

    Examples:
        >>> f = lambda x: jnp.sum((x - jnp.array([3.0, 0.5])) ** 2) / 2
        >>> prox = gmm_jax.prox.l1(1.0)
        >>> print(gmm_jax.solve(f, jnp.zeros(2), prox=prox).x.round(3))
        [2. 0.]
    """
    return _separable("l1", _required("l1", "weight", weight), None, lower, upper)


def elastic_net(l1: Any, l2: Any, *, lower: Any = None, upper: Any = None) -> _terms.Term:
    """`sum(l1 * |x| + l2 * x**2 / 2)`, on `lower <= x <= upper` if bounds are given.

    Returns:
        A term for `prox=` or `penalty`.

    Examples:
        >>> f = lambda x: jnp.sum((x - jnp.array([3.0, 0.5])) ** 2) / 2
        >>> prox = gmm_jax.prox.elastic_net(1.0, 1.0)
        >>> print(gmm_jax.solve(f, jnp.zeros(2), prox=prox).x.round(3))
        [1. 0.]
    """
    return _separable("elastic_net", l1, l2, lower, upper)


def box(lower: Any, upper: Any) -> _terms.Term:
    """The constraint `lower <= x <= upper`. A bound, or an entry of one, may be `None`.

    Returns:
        A term for `prox=` or `penalty`.

    Examples:
        >>> f = lambda x: jnp.sum((x - jnp.array([3.0, -4.0])) ** 2) / 2
        >>> prox = gmm_jax.prox.box([0, None], 1)
        >>> print(gmm_jax.solve(f, jnp.zeros(2), prox=prox).x.round(3))
        [ 1. -4.]
    """
    return _separable("box", None, None, lower, upper)


def nonnegative() -> _terms.Term:
    """The constraint `x >= 0`.

    Returns:
        A term for `prox=` or `penalty`.

    Examples:
        >>> f = lambda x: jnp.sum((x - jnp.array([3.0, -4.0])) ** 2) / 2
        >>> prox = gmm_jax.prox.nonnegative()
        >>> print(gmm_jax.solve(f, jnp.zeros(2), prox=prox).x.round(3))
        [3. 0.]
    """
    return _separable("nonnegative", None, None, 0.0, None)


def simplex(total: ArrayLike = 1.0, *, axis: int | tuple[int, ...] | None = None) -> _terms.Term:
    """The constraint `x >= 0` and `sum(x, axis) == total`.

    With `axis=None` all entries of all the leaves covered form one simplex. With an axis, `total`
    may hold one entry a simplex.

    Returns:
        A term for `prox=` or `penalty`.

    Examples:
        >>> f = lambda x: jnp.sum((x - jnp.array([1.0, 0.5])) ** 2) / 2
        >>> prox = gmm_jax.prox.simplex()
        >>> print(gmm_jax.solve(f, jnp.zeros(2), prox=prox).x.round(3))
        [0.75 0.25]
    """
    return _checked(_terms.Simplex(_required("simplex", "total", total), _as_axis(axis)))


def l2_ball(radius: ArrayLike) -> _terms.Term:
    """The constraint `sqrt(sum(x**2)) <= radius`, over all the leaves covered.

    Returns:
        A term for `prox=` or `penalty`.

    Examples:
        >>> f = lambda x: jnp.sum((x - jnp.array([3.0, 4.0])) ** 2) / 2
        >>> prox = gmm_jax.prox.l2_ball(1.0)
        >>> print(gmm_jax.solve(f, jnp.zeros(2), prox=prox).x.round(3))
        [0.6 0.8]
    """
    return _checked(_terms.Ball(_required("l2_ball", "radius", radius)))


def l1_ball(radius: ArrayLike) -> _terms.Term:
    """The constraint `sum(|x|) <= radius`, over all the leaves covered.

    Returns:
        A term for `prox=` or `penalty`.

    Examples:
        >>> f = lambda x: jnp.sum((x - jnp.array([3.0, 4.0])) ** 2) / 2
        >>> prox = gmm_jax.prox.l1_ball(2.0)
        >>> print(gmm_jax.solve(f, jnp.zeros(2), prox=prox).x.round(3))
        [0.5 1.5]
    """
    return _checked(_terms.L1Ball(_required("l1_ball", "radius", radius)))


def group_l1(
    weight: ArrayLike,
    *,
    axis: int | tuple[int, ...] | None = -1,
    labels: ArrayLike | None = None,
    l1: ArrayLike = 0.0,
) -> _terms.Term:
    """`sum(weight * norm(group)) + l1 * sum(|x|)`: the group lasso, and with `l1` the sparse one.

    Args:
        weight: One number, or one for each group or label.
        axis: Each group lies along it, so by default each row is one. With `None`, all the leaves
            covered are one group.
        labels: Integers in the shape of x, in place of `axis`. Entries with one label from 0 up
            form a group. An entry labelled -1 is free of both penalties.
        l1: One number.

    Returns:
        A term for `prox=` or `penalty`.

    Examples:
        >>> f = lambda x: jnp.sum((x - jnp.array([[3.0, 4.0], [0.3, 0.4]])) ** 2) / 2
        >>> prox = gmm_jax.prox.group_l1(1.0)
        >>> print(gmm_jax.solve(f, jnp.zeros((2, 2)), prox=prox).x.round(3))
        [[2.4 3.2]
         [0.  0. ]]
    """
    weight = _required("group_l1", "weight", weight)
    if labels is not None:
        labels = labels if isinstance(labels, Array) else np.asarray(labels)
        if not np.issubdtype(labels.dtype, np.integer):
            raise TypeError(f"prox.group_l1: `labels` must be integers, got {labels.dtype}.")
        if np.ndim(weight) > 1:
            raise ValueError("prox.group_l1: `weight` must be one number, or one for each label.")
    return _checked(_terms.GroupL1(weight, _as_axis(axis), l1=as_parameter(l1), labels=labels))


def total_variation(weight: ArrayLike, *, axis: int = -1, l1: ArrayLike = 0.0) -> _terms.Term:
    """`sum(weight * |diff(x, axis=axis)|) + l1 * sum(|x|)`. With `l1`, the fused lasso.

    `weight` is one number, or an array that broadcasts against the differences. Neighbours that it
    fuses are exactly equal.

    Returns:
        A term for `prox=` or `penalty`.

    Examples:
        >>> f = lambda x: jnp.sum((x - jnp.array([1.0, 1.2, 5.0])) ** 2) / 2
        >>> prox = gmm_jax.prox.total_variation(1.0)
        >>> print(gmm_jax.solve(f, jnp.zeros(3), prox=prox).x.round(3))
        [1.6 1.6 4. ]
    """
    if not isinstance(axis, numbers.Integral):
        raise TypeError(f"prox.total_variation: `axis` must be one integer, got {axis!r}.")
    weight = _required("total_variation", "weight", weight)
    return _checked(_terms.TotalVariation(weight, as_parameter(l1), int(axis)))


def linear_equality(
    A: ArrayLike, b: ArrayLike, *, lower: Any = None, upper: Any = None
) -> _terms.Term:
    """The constraint `A @ x == b` for a few dense, independent rows, on `lower <= x <= upper`.

    x is all the leaves covered, in the order of `ravel_pytree`. Each bound is a number, or has one
    entry for each entry of x. A step costs the square of the number of rows.

    Returns:
        A term for `prox=` or `penalty`.

    Examples:
        >>> f = lambda x: jnp.sum((x - jnp.array([3.0, 4.0])) ** 2) / 2
        >>> prox = gmm_jax.prox.linear_equality([[1.0, 1.0]], [1.0])
        >>> print(gmm_jax.solve(f, jnp.zeros(2), prox=prox).x.round(3))
        [0. 1.]
    """
    if hasattr(A, "todense"):
        raise TypeError(
            "prox.linear_equality: `A` is sparse, and this term is for a few dense rows. Pass "
            "`A.todense()`."
        )
    matrix = _required("linear_equality", "A", A)
    right = _required("linear_equality", "b", b)
    matrix = matrix[None] if matrix.ndim == 1 else matrix
    if matrix.ndim != 2 or not matrix.size or right.shape not in ((), matrix.shape[:1]):
        raise ValueError(
            "prox.linear_equality: `A` must be a matrix with a row for each entry of `b`, got the "
            f"shapes {matrix.shape} and {right.shape}."
        )

    def flat(name: str, value: Any, size: int) -> Any:
        leaves = jax.tree.leaves(value)
        module = jnp if any(isinstance(leaf, Array) for leaf in leaves) else np
        joined = module.concatenate([leaf.ravel() for leaf in leaves])
        if joined.size not in (1, size):
            raise ValueError(
                f"prox.linear_equality: `{name}` has {joined.size} entries, not {size}."
            )
        return module.broadcast_to(joined, (size,))

    sides = (("lower", lower, -math.inf), ("upper", upper, math.inf))
    bounds = [
        flat(name, as_bound(absent if bound is None else bound, absent), matrix.shape[1])
        for name, bound, absent in sides
    ]
    return _checked(_terms.LinearEquality(matrix, flat("b", right, len(matrix)), *bounds))


def nuclear_norm(weight: ArrayLike) -> _terms.Term:
    """`weight` times the sum of the singular values of each real matrix covered.

    Returns:
        A term for `prox=` or `penalty`.

    Examples:
        >>> f = lambda x: jnp.sum((x - jnp.array([[2.0, 1.0], [1.0, 2.0]])) ** 2) / 2
        >>> prox = gmm_jax.prox.nuclear_norm(2.0)
        >>> print(gmm_jax.solve(f, jnp.zeros((2, 2)), prox=prox).x.round(3))
        [[0.5 0.5]
         [0.5 0.5]]
    """
    return _checked(_terms.NuclearNorm(_required("nuclear_norm", "weight", weight)))


def psd() -> _terms.Term:
    """The constraint that each real matrix in the last two axes is symmetric positive semidefinite.

    Symmetry is exact. An eigenvalue may be negative by a few roundings of the largest.

    Returns:
        A term for `prox=` or `penalty`.

    Examples:
        >>> f = lambda x: jnp.sum((x - jnp.array([[1.0, 2.0], [2.0, 1.0]])) ** 2) / 2
        >>> prox = gmm_jax.prox.psd()
        >>> print(gmm_jax.solve(f, jnp.zeros((2, 2)), prox=prox).x.round(3))
        [[1.5 1.5]
         [1.5 1.5]]
    """
    return _terms.Semidefinite()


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

    Returns:
        A term for `prox=` or `penalty`.

    Examples:
        >>> f = lambda x: jnp.sum((x - jnp.array([3.0, 4.0])) ** 2) / 2
        >>> prox = gmm_jax.prox.custom(lambda v, step: v / (1 + step), lambda x: x @ x / 2)
        >>> print(gmm_jax.solve(f, jnp.zeros(2), prox=prox).x.round(3))
        [1.5 2. ]
    """
    if not callable(prox) or not callable(value):
        raise TypeError("prox.custom: `prox` and `value` must be functions.")
    return _terms.Custom(tuple(args), prox, value)


def from_projection(projection: Callable[..., Any], *, args: tuple[Any, ...] = ()) -> _terms.Term:
    """The constraint that x lies in a convex set, given its Euclidean `projection(v, *args)`.

    The functions of `optax.projections` fit.

    Returns:
        A term for `prox=` or `penalty`.

    Examples:
        >>> f = lambda x: jnp.sum((x - jnp.array([3.0, 4.0])) ** 2) / 2
        >>> prox = gmm_jax.prox.from_projection(optax.projections.projection_l2_ball)
        >>> print(gmm_jax.solve(f, jnp.zeros(2), prox=prox).x.round(3))
        [0.6 0.8]
    """
    if not callable(projection):
        raise TypeError("prox.from_projection: `projection` must be a function.")
    return _terms.Custom(tuple(args), projection, None, "from_projection")
