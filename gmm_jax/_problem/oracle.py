"""The user's f as the iteration sees it: traced once a call, with all that it reads as data."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from gmm_jax._jax import control, program, smoothness
from gmm_jax._jax.program import Code, Program
from gmm_jax._jax.smoothness import Smoothness
from gmm_jax._linalg.vector import Vector
from gmm_jax._problem.inputs import Filtered, as_arguments, check_integers, from_table
from gmm_jax._problem.layout import Layout

# Forward derivatives are taken in this many directions at a time, which bounds their memory.
_DIRECTIONS = 64
_NEEDS_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


def as_value(value: Any, source: str) -> Array:
    """`value` as a real scalar."""
    if isinstance(value, tuple | list | dict) or value is None:
        raise TypeError(
            f"{source} must be a real scalar, got a {type(value).__name__}. "
            "If f returns (value, aux), pass has_aux=True to gmm_jax.solve."
        )
    value = value if isinstance(value, Array) else jnp.asarray(value)
    if value.size > 1:
        raise TypeError(
            f"{source} must be a real scalar, got the shape {value.shape}. For a vector r of "
            "residuals, return jnp.sum(r**2) / 2. For a batch of problems, use jax.vmap."
        )
    if value.shape != () or jnp.iscomplexobj(value):
        raise TypeError(
            f"{source} must be a real scalar, got the shape {value.shape} and dtype {value.dtype}."
        )
    return value if jnp.issubdtype(value.dtype, jnp.floating) else value.astype(float)


def as_pair(result: Any, option: str, form: str) -> tuple[Any, Any]:
    if not isinstance(result, tuple | list) or len(result) != 2:
        raise TypeError(f"With {option}=True, `f` must return {form}.")
    return result[0], result[1]


def as_gradient(layout: Layout, gradient: Any, conjugated: bool = False) -> Vector:
    """The direction of steepest ascent: the conjugate of what `jax.grad` gives."""
    try:
        leaves = layout.structure.flatten_up_to(gradient)
    except (TypeError, ValueError) as error:
        raise ValueError(f"The gradient must have the structure of x0: {error}") from None
    for i in (i for block in layout.blocks for i in block):
        if jnp.shape(leaves[i]) != layout.leaves[i].shape:
            raise ValueError(
                f"The gradient has the shape {jnp.shape(leaves[i])} where x0 has "
                f"{layout.leaves[i].shape}."
            )
    return layout.pack(gradient) if conjugated else layout.pack(gradient).conj()


def _forward_gradient(value: Callable[[Vector], Array], x: Vector) -> Vector:
    """One forward derivative for each real unknown."""
    flat, unravel = ravel_pytree([(b.real, b.imag) if jnp.iscomplexobj(b) else (b,) for b in x])

    def join(flat: Array) -> Vector:
        return Vector(lax.complex(*parts) if parts[1:] else parts[0] for parts in unravel(flat))

    def slope(i: Array) -> Array:
        direction = jnp.zeros_like(flat).at[i].set(1)
        return jax.jvp(lambda flat: value(join(flat)), (flat,), (direction,))[1]

    return join(lax.map(slope, jnp.arange(flat.size), batch_size=_DIRECTIONS).astype(flat.dtype))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Objective:
    """A function from x to the value, the gradient and aux, as a pytree."""

    # Of the blocks of x: the value, the gradient or None, and aux.
    program: Program
    # The user's `jax.debug_nans`, which the solver turns off for itself.
    hunts_nans: bool = dataclasses.field(metadata={"static": True})

    @property
    def gives_gradient(self) -> bool:
        return bool(self.program.code.results.children()[1].num_leaves)

    def value(self, x: Vector) -> Array:
        return self.program(x)[0]

    def __call__(self, x: Vector) -> tuple[Array, Vector, Filtered]:
        def split(x: Vector) -> tuple[Array, Filtered]:
            value, _, aux = self.program(x)
            return value, aux

        with jax.debug_nans(self.hunts_nans):
            if self.gives_gradient:
                return self.program(x)
            try:
                (value, aux), gradient = jax.value_and_grad(split, has_aux=True)(x)
            except (ValueError, NotImplementedError) as error:
                try:
                    value, aux = split(x)
                    forward = _forward_gradient(self.value, x)
                except (TypeError, ValueError, NotImplementedError):
                    raise error from None
                return value, forward, aux
            return value, gradient.conj(), aux

    def differentiable(self) -> "Objective":
        """The same oracle, with a key that covers its higher derivatives too."""
        return dataclasses.replace(self, program=self.program.differentiable())

    def cacheable(self, x: Vector) -> "Objective":
        """The same oracle, with a key that covers its gradient too."""
        if not self.program.code.has_rules:
            return self
        return dataclasses.replace(self, program=program.trace(self, (x,)))


def smoothness_of(plain: Objective, cacheable: Objective) -> Smoothness:
    """For the two forms of one f. It reads the numbers in the code of f, and none of its data."""
    code = plain.program.code
    return _smoothness(code, code.numbers, len(plain.program.arrays), cacheable.program.code)


@functools.lru_cache(maxsize=64)
def _smoothness(code: Code, numbers: tuple[Any, ...], arrays: int, rules: Code) -> Smoothness:
    """`rules` only completes the key."""

    def gradient(*inputs: Array) -> Vector:
        with_literals = Program([], [*numbers, *inputs[:arrays]], code)
        return Objective(with_literals, hunts_nans=False)(Vector(inputs[arrays:]))[1]

    types = [var.aval for var in code.jaxpr.invars[len(numbers) :]]
    with control.own_rules():
        return smoothness.of_gradient(jax.make_jaxpr(gradient)(*types), arrays)


def trace(
    f: Callable[..., Any],
    layout: Layout,
    x: Vector,
    args: tuple[Any, ...],
    *,
    has_aux: bool = False,
    value_and_grad: bool = False,
    keeps_ints: bool = False,
    subject: str = "`f`",
) -> Objective:
    """Trace `f(x, *args)` at points like `x`. Ints are traced too, unless it `keeps_ints`."""

    def evaluate(x: Vector, args: Filtered) -> tuple[Array, Vector | None, Filtered]:
        result = f(layout.unpack(x), *args.tree)
        gradient = None
        if value_and_grad:
            result, given = as_pair(result, "value_and_grad", "(value, gradient)")
            gradient = as_gradient(layout, given)
        value, aux = as_pair(result, "has_aux", "(value, aux)") if has_aux else (result, None)
        return as_value(value, "The value of `f`"), gradient, Filtered(aux)

    def attempt(args: tuple[Any, ...]) -> Objective:
        check_integers(args)
        traced = program.trace(evaluate, (x,), (Filtered(args),))
        return Objective(traced, jax.config.jax_debug_nans)  # type: ignore[attr-defined]

    try:
        return attempt(args if keeps_ints else as_arguments(args))
    except (TypeError, ValueError, IndexError) as error:
        # f may use an int as a shape, or a table as a matrix.
        leaves = jax.tree.leaves(args)
        arrays = jax.tree.map(from_table, args)
        if any(type(a) is int or a is not b for a, b in zip(leaves, jax.tree.leaves(arrays))):
            try:
                return _unless_misread(attempt(arrays), args, arrays)
            except _NEEDS_VALUES as again:
                raise _not_traceable(subject) from again
        if isinstance(error, _NEEDS_VALUES):
            raise _not_traceable(subject) from error
        raise


def _unless_misread(objective: Objective, tables: Any, arrays: Any) -> Objective:
    """Arithmetic on a table is that on its array. `d[0]` and `d.mean()` mean something else."""
    for table, array in zip(jax.tree.leaves(tables), jax.tree.leaves(arrays)):
        if table is array or not hasattr(table, "iloc"):
            continue
        taken = objective.program.parts_taken(
            [id(a) for a in Filtered(arrays).arrays].index(id(array))
        )
        is_relabelled = not np.array_equal(table.index, np.arange(len(table)))
        is_indexed = any("slice" in name or "gather" in name for name in taken)
        if (array.ndim > 1 and taken) or (is_relabelled and is_indexed):
            raise TypeError(
                f"`f` indexes or summarises a {type(table).__name__} in `args`, which JAX would "
                "read by position and without columns. Pass the arrays that it needs, as from "
                "`table[name].to_numpy()`."
            )
    return objective


class NotTraceableError(TypeError):
    """A function needed the values of its arguments."""


def _not_traceable(subject: str) -> TypeError:
    return NotTraceableError(
        f"{subject} must be written in JAX, which calls it with placeholders for x and for the "
        "arrays and floats in `args`. It has passed one to NumPy, pandas or a Python `if`. Use "
        "jax.numpy and jnp.where, and turn tables that it closes over into arrays. For a function "
        "in plain NumPy, use gmm_jax.minimize."
    )


def trace_varying(
    f: Callable[..., Any], layout: Layout, x: Vector, args: Any, others: Any, **options: Any
) -> tuple[Objective, Vector]:
    """`trace`, and x. Under `shard_map`, x differs between devices if anything else does."""
    x = control.vary(x, control.varying_axes(Filtered((x, args, others))))
    objective = trace(f, layout, x, args, **options)
    if control.varying_axes(x) < (axes := control.varying_axes((x, objective))):
        x = control.vary(x, axes)
        objective = trace(f, layout, x, args, **options)
    return objective, x
