"""The user's f as the iteration sees it: traced once, on blocks, with its inputs made explicit."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from gmm_jax import _tree
from gmm_jax._inputs import Filtered
from gmm_jax._layout import Layout
from gmm_jax._tree import Vector

Oracle = Callable[[Vector], tuple[Array, Vector, Filtered]]


def close(fn: Callable[..., Any], *example: Any) -> Partial:
    """Trace `fn` into a function that is a pytree, whose leaves are all that `fn` captured."""
    traced, shape = jax.make_jaxpr(fn, return_shape=True)(*example)
    structure, jaxpr = jax.tree.structure(shape), traced.jaxpr

    def evaluate(captured: list[Any], *inputs: Any) -> Any:
        results = jax.core.eval_jaxpr(jaxpr, captured, *jax.tree.leaves(inputs))
        return jax.tree.unflatten(structure, map(jnp.asarray, results))

    return Partial(evaluate, list(traced.consts))


def as_value(value: Any, source: str) -> Array:
    """`value` as a real scalar."""
    if isinstance(value, tuple | list | dict) or value is None:
        raise TypeError(
            f"{source} must be a real scalar, got a {type(value).__name__}. "
            "If f returns (value, aux), pass has_aux=True to gmm_jax.solve."
        )
    value = jnp.asarray(value)
    if value.shape != () or jnp.iscomplexobj(value):
        raise TypeError(
            f"{source} must be a real scalar, got the shape {value.shape} and dtype {value.dtype}."
        )
    return value if jnp.issubdtype(value.dtype, jnp.floating) else value.astype(float)


def _pair(result: Any, option: str, form: str) -> tuple[Any, Any]:
    if not isinstance(result, tuple | list) or len(result) != 2:
        raise TypeError(f"With {option}=True, `f` must return {form}.")
    return result[0], result[1]


def as_gradient(layout: Layout, gradient: Any) -> Vector:
    """The direction of steepest ascent, from a gradient in the convention of `jax.grad`."""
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
    return _tree.each(jnp.conj, layout.pack(gradient))


def build(f: Callable[..., Any], layout: Layout, *, has_aux: bool, value_and_grad: bool) -> Oracle:
    def split(result: Any) -> tuple[Array, Filtered]:
        value, aux = _pair(result, "has_aux", "(value, aux)") if has_aux else (result, None)
        return as_value(value, "The value of `f`"), Filtered(aux)

    def oracle(x: Vector) -> tuple[Array, Vector, Filtered]:
        if value_and_grad:
            result, gradient = _pair(f(layout.unpack(x)), "value_and_grad", "(value, gradient)")
            value, aux = split(result)
            return value, as_gradient(layout, gradient), aux
        differentiate = jax.value_and_grad(lambda x: split(f(layout.unpack(x))), has_aux=True)
        (value, aux), gradient = differentiate(x)
        return value, _tree.each(jnp.conj, gradient), aux

    return oracle
