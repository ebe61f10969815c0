"""`constraint` and `penalty`, and all of those of one call as one map c with one term phi."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from gmm_jax._jax import control
from gmm_jax._jax.smoothness import Smoothness
from gmm_jax._linalg import tree
from gmm_jax._linalg.vector import Vector
from gmm_jax._problem import composite, setup
from gmm_jax._problem.inputs import (
    Filtered,
    as_bound,
    as_parameter,
    check_requirements,
    refuse_masked,
)
from gmm_jax._problem.layout import is_variable
from gmm_jax._problem.oracle import Objective, smoothness_of
from gmm_jax._problem.setup import Setup
from gmm_jax._terms import Separable, Term, pytree, static


@pytree
@dataclasses.dataclass(frozen=True)
class Penalty:
    """`term(c(x))`. With neither a function nor an operand, c is the identity."""

    term: Any
    operand: Any = None  # a matrix, or a function that is a pytree
    function: Callable[..., Any] | None = static()


@pytree
@dataclasses.dataclass(frozen=True)
class Constraint(Penalty):
    """A penalty whose term is a box."""


@pytree
@dataclasses.dataclass(frozen=True)
class TracedMaps:
    """The user's maps, traced as the aux of an objective so that they have its key.

    `values(x)` is the list of their results, for the blocks of x.
    """

    objective: Objective

    @property
    def has_reverse_rules(self) -> bool:
        return self.objective.program.code.has_reverse_rules

    def values(self, x: Vector) -> list[Any]:
        return self.objective.program(x)[2].tree


def _as_map(owner: str, fun: Any) -> dict[str, Any]:
    """The fields of a `Penalty` for the user's function or matrix."""
    if hasattr(fun, "matvec"):
        raise TypeError(
            f"{owner}: JAX cannot trace a LinearOperator. Pass its matrix, or a JAX function."
        )
    if callable(fun):
        return {"function": fun} if jax.tree_util.all_leaves([fun]) else {"operand": fun}
    if np.iscomplexobj(refuse_masked(fun)):
        raise TypeError(
            f"{owner}: the matrix is complex. Pass a function, such as `lambda x, *args: A @ x`; "
            "a constraint needs its real and imaginary parts apart."
        )
    if hasattr(fun, "tocoo"):  # a sparse matrix of SciPy's
        from jax.experimental import sparse  # slow to import

        matrix = sparse.BCOO.from_scipy_sparse(fun.reshape(-1, fun.shape[-1]))
    elif hasattr(fun, "todense"):
        matrix = fun
    else:
        try:
            matrix = as_parameter(fun)
        except TypeError:
            matrix = None
    if getattr(matrix, "ndim", 0) not in (1, 2):
        raise TypeError(f"{owner}: `fun` must be a function of x or a matrix, got {fun!r}.")
    entries = getattr(matrix, "data", None) if hasattr(matrix, "todense") else matrix
    if not isinstance(entries, jax.core.Tracer) and not np.isfinite(jax.device_get(entries)).all():
        raise ValueError(f"{owner}: the matrix has an entry that is NaN or infinite.")
    return {"operand": matrix}


def constraint(
    fun: Callable[..., Any] | ArrayLike, *, lower: Any = None, upper: Any = None
) -> Constraint:
    """The constraint `lower <= fun(x, *args) <= upper`, for the `constraints` of `solve`.

    It holds at the end of a run, not at every call of f. Equal limits make an equation.

    Args:
        fun: A smooth function of `(x, *args)` that returns an array. Or a dense or sparse matrix,
            which multiplies all entries of x in the order of `ravel_pytree`. Rows may be redundant.
        lower: A number, or an array that broadcasts against the result. `None` is no limit.
        upper: Likewise.

    Returns:
        A pytree whose numbers are traced, so the limits can be mapped over and differentiated.

    Examples:
        >>> disc = gmm_jax.constraint(lambda x: x @ x, upper=2.0)
        >>> sol = gmm_jax.solve(jnp.sum, jnp.zeros(2), constraints=disc)
        >>> print(sol.x.round(3), sol.multipliers[0].round(3))
        [-1. -1.] 0.5
    """
    if lower is None and upper is None:
        raise ValueError("constraint: pass `lower`, `upper` or both. For `== 0`, pass 0 as both.")
    limits = Separable(lower=as_bound(lower, -math.inf), upper=as_bound(upper, math.inf))
    try:
        requirements = limits.requirements()
    except (TypeError, ValueError) as error:
        raise ValueError(f"constraint: the shapes of the limits do not fit: {error}") from None
    check_requirements("constraint", requirements)
    return Constraint(limits, **_as_map("constraint", fun))


def penalty(term: Any, fun: Callable[..., Any] | ArrayLike | None = None) -> Penalty:
    """The term `term(fun(x, *args))` of F, for the `penalties` of `solve`.

    A term that is a set holds at the end of a run, not at every call of f.

    Args:
        term: Any term from `gmm_jax.prox`, or a pytree prefix of the result of `fun`.
        fun: As for `constraint`. With `None` the term applies to x, beside the `prox` of `solve`.

    Returns:
        A pytree whose numbers are traced, so they can be mapped over and differentiated.

    Examples:
        >>> jumps = gmm_jax.penalty(gmm_jax.prox.l1(1.0), jnp.diff)
        >>> f = lambda x: jnp.sum((x - jnp.array([1.0, 5.0])) ** 2) / 2
        >>> print(gmm_jax.solve(f, jnp.zeros(2), penalties=jumps).x.round(3))
        [2. 4.]
    """
    found = jax.tree.leaves(term, is_leaf=lambda node: isinstance(node, Term))
    if not found or not all(isinstance(node, Term) for node in found):
        raise TypeError(
            "penalty: `term` must come from gmm_jax.prox, as in "
            f"gmm_jax.penalty(gmm_jax.prox.l1(0.1), fun); got {term!r}."
        )
    return Penalty(term) if fun is None else Penalty(term, **_as_map("penalty", fun))


def gather(constraints: Any, penalties: Any) -> dict[str, Penalty]:
    """All items in the order of their multipliers, each under its name for errors."""
    items = {}
    for name, maker, kind, given in (
        ("constraints", "constraint", Constraint, constraints),
        ("penalties", "penalty", Penalty, penalties),
    ):
        listed = () if given is None else given if isinstance(given, list | tuple) else [given]
        for i, item in enumerate(listed):
            if type(item) is not kind:
                raise TypeError(
                    f"`{name}[{i}]` must come from gmm_jax.{maker}, got {type(item).__name__}."
                )
            items[f"`{name}[{i}]`"] = item
    return items


def are_functions(items: dict[str, Penalty]) -> bool:
    """Whether all are constraints, and not all are matrices."""
    has_function = any(callable(item.function or item.operand) for item in items.values())
    return has_function and all(isinstance(item, Constraint) for item in items.values())


def _product(label: str, matrix: Any, x: Any) -> Array:
    with control.own_rules():
        flat, _ = ravel_pytree([leaf for leaf in jax.tree.leaves(x) if is_variable(leaf)])
        if matrix.shape[-1] != flat.size:
            raise ValueError(
                f"{label}: the matrix has {matrix.shape[-1]} columns for {flat.size} entries of x."
            )
        dtype = jnp.promote_types(flat.dtype, jnp.float32)
        if hasattr(matrix, "todense"):
            return matrix @ flat.astype(dtype)
        return tree.matmul(matrix.astype(dtype), flat.astype(dtype))


def _evaluate(label: str, item: Penalty, x: Any, args: tuple[Any, ...]) -> Any:
    fun = item.function or item.operand
    if fun is None:
        return jax.tree.map(lambda leaf: leaf if is_variable(leaf) else None, x)
    if not callable(fun):
        return _product(label, fun, x)
    result = fun(x, *args)
    if isinstance(item, Constraint) and isinstance(result, list | tuple):
        result = jnp.asarray(result)
    leaves = jax.tree.leaves(result)
    if not leaves or not all(jnp.issubdtype(jnp.result_type(v), jnp.inexact) for v in leaves):
        raise TypeError(
            f"{label}: `fun` must return floats. For `a(x) <= b`, return a(x) and pass upper=b."
        )
    return result


def _joined(items: dict[str, Penalty], results: list[Any], dtype: Any) -> Setup:
    """Check each term against the shapes of its map's `results`, and join the terms."""

    def zeros(result: Any) -> np.ndarray:
        wide = np.promote_types(dtype, "complex64") if result.dtype.kind == "c" else dtype
        return np.zeros(result.shape, wide)

    examples = jax.tree.map(zeros, results)
    if not any(leaf.size for leaf in jax.tree.leaves(examples)):
        examples.append(np.zeros((), dtype))  # a layout needs an entry; this one is free
    terms = [item.term for item in items.values()]
    for label, term, example in zip(items, terms, examples):
        if not any(leaf.size for leaf in jax.tree.leaves(example)):
            continue
        try:
            with control.own_rules():
                jax.eval_shape(lambda term=term, c=example: composite.bind(term, c) and None)
        except ValueError as error:
            shapes = jax.tree.map(np.shape, example)
            reason = error.__cause__ or error
            raise ValueError(
                f"{label} does not fit the result of its map, of shape {shapes}: {reason}"
            ) from None
    phi = Setup(examples, terms + [None] * (len(examples) - len(terms)))
    return setup.on_device(Filtered(phi)).tree.witnessed()


def trace(
    given: Setup, items: dict[str, Penalty], args: tuple[Any, ...]
) -> tuple[TracedMaps, Setup, Smoothness]:
    """The maps as they are now, for points like those of `given`, with their terms."""

    def all_maps(x: Any, *args: Any) -> tuple[Any, list[Any]]:
        results = [_evaluate(label, item, x, args) for label, item in items.items()]
        with control.own_rules():  # the gradient of this sum shows whether they are smooth
            return sum((jnp.sum(leaf).real for leaf in jax.tree.leaves(results)), 0.0), results

    objective, cacheable = given.trace(all_maps, args, has_aux=True, subject="`fun`")
    maps = TracedMaps(setup.on_device(objective.differentiable()))
    layout = composite.lay_out(given.prox, given.x)
    phi = _joined(items, objective.program.shapes()[2].tree, layout.dtype)
    return maps, phi, smoothness_of(objective, cacheable)
