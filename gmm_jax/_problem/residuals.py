"""A sum of losses of residuals, and their Jacobian."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gmm_jax._jax import control, keys, program
from gmm_jax._jax.program import Program
from gmm_jax._linalg import tree
from gmm_jax._linalg.vector import Vector
from gmm_jax._problem.inputs import Filtered, is_numeric
from gmm_jax._problem.layout import Layout
from gmm_jax._problem.oracle import Objective, as_pair

# Longer columns of a Jacobian are computed one at a time, which bounds the memory and is faster.
_SHORT_COLUMN = 256
# Its rows are computed in groups of about this many entries.
_ENTRIES_AT_ONCE = 2**22
# A step is worth a Jacobian of at most so many variables, passes over the residuals, and entries.
_MAX_VARIABLES = 128
_MAX_PASSES = 256
_MAX_ENTRIES = 2**26

# Each is `rho(u^2)`, and about `u^2` near zero.
_LOSSES: dict[str, Callable[[Array], Array]] = {
    "linear": jnp.square,
    "soft_l1": lambda u: 2 * u * (u / (jnp.sqrt(1 + u**2) + 1)),
    "huber": lambda u: jnp.where(jnp.abs(u) <= 1, u**2, 2 * jnp.abs(u) - 1),
    "cauchy": lambda u: jnp.log1p(u**2),
    "arctan": lambda u: jnp.arctan(u**2),
}


class Loss(NamedTuple):
    """`scale^2 rho((r / scale)^2) / 2` for each residual r. It passes `jit` as a `Filtered`."""

    name: str
    scale: Any

    @classmethod
    def named(cls, name: Any, scale: Any) -> "Loss":
        if not isinstance(name, str) or name not in _LOSSES:
            raise ValueError(
                f"`loss` must be one of {', '.join(map(repr, _LOSSES))}, got {name!r}."
            )
        return cls(name, scale if name != "linear" else None)

    @property
    def is_robust(self) -> bool:
        return self.name != "linear"

    def of(self, r: Array) -> Array:
        if not self.is_robust:
            return r**2 / 2
        scale = jnp.where(self.scale > 0, self.scale, jnp.nan).astype(r.dtype)
        return scale**2 * _LOSSES[self.name](r / scale) / 2

    def derivatives(self, r: Array) -> tuple[Array, Array]:
        """The first and the second, for each residual."""
        ones = jnp.ones_like(r)
        return jax.jvp(lambda r: jax.jvp(self.of, (r,), (ones,))[1], (r,), (ones,))


def _as_vector(result: Any) -> Array:
    """A complex residual counts as two."""
    leaves = jax.tree.leaves(result)
    if not leaves or not all(map(is_numeric, leaves)):
        raise TypeError(f"`residuals` must return an array or a pytree of arrays, got {result!r}.")
    parts = [jnp.ravel(leaf) for leaf in map(jnp.asarray, leaves)]
    parts = [half for p in parts for half in ((p.real, p.imag) if jnp.iscomplexobj(p) else (p,))]
    with control.own_rules():
        dtype = jnp.result_type(jnp.float32, *parts)
    return jnp.concatenate([part.astype(dtype) for part in parts])


def as_objective(residuals: Callable[..., Any], loss: Loss, has_aux: bool) -> Callable[..., Any]:
    """The f of `solve`. Its aux is the vector of residuals, and the user's own aux."""

    def f(x: Any, *args: Any) -> tuple[Array, tuple[Array, Any]]:
        result = residuals(x, *args)
        result, aux = as_pair(result, "has_aux", "(residuals, aux)") if has_aux else (result, None)
        r = _as_vector(result)
        with control.own_rules():
            return jnp.sum(loss.of(r)), (r, aux)

    return f


class Columns(NamedTuple):
    """The residuals at a point, to first order."""

    residuals: Array  # r
    transposed: Array  # J^T, with the variables in the order of `ravel_pytree`
    aux: Filtered  # as the objective gives it


def _columns(objective: Objective, layout: Layout, in_reverse: bool, x: Vector) -> Columns:
    def residuals(flat: Array) -> tuple[Array, Filtered]:
        aux = objective.program(layout.unravel(flat))[2]
        return aux.tree[0], aux

    flat = layout.ravel(x)
    if in_reverse:
        r, pull, aux = jax.vjp(residuals, flat, has_aux=True)
        at_once = max(_ENTRIES_AT_ONCE // max(r.size, flat.size), 1)
        rows = lax.map(lambda i: pull(tree.axis(i, r))[0], jnp.arange(r.size), batch_size=at_once)
        return Columns(r, rows.T, aux)
    r, times, aux = jax.linearize(residuals, flat, has_aux=True)

    def column(i: Array) -> Array:
        return times(tree.axis(i, flat))

    each = jax.vmap(column) if r.size <= _SHORT_COLUMN else functools.partial(lax.map, column)
    return Columns(r, each(jnp.arange(flat.size)), aux)


class Jacobian(NamedTuple):
    """Of an objective from `as_objective`, for a real x."""

    objective: Objective
    loss: Loss
    rows: int
    in_reverse: bool
    traced: Program | None  # where rules for derivatives would be missing from the objective's key

    @classmethod
    def of(cls, objective: Objective, layout: Layout, x: Vector, loss: Loss) -> "Jacobian":
        """The mode of differentiation is the one that exists, or that takes fewer passes."""
        code = objective.program.code
        rows = objective.program.shapes()[2].tree[0].size
        has_loops = any(eqn.primitive.name == "while" for eqn in keys.equations(code.jaxpr))
        found = cls(objective, loss, rows, rows < layout.size and not has_loops, None)
        if code.has_reverse_rules:
            forward = program.trace(lambda x: jax.jvp(objective.value, (x,), (x,)), (x,))
            found = found._replace(in_reverse=forward.code.lacks_forward_rule)
        if code.has_rules:
            found = found._replace(traced=program.trace(functools.partial(found.at, layout), (x,)))
        return found

    def at(self, layout: Layout, x: Vector) -> Columns:
        if self.traced is not None:
            return self.traced(x)
        return _columns(self.objective, layout, self.in_reverse, x)

    def is_affordable(self, size: int) -> bool:
        passes = self.rows if self.in_reverse else size
        return size <= _MAX_VARIABLES and passes <= _MAX_PASSES and size * self.rows <= _MAX_ENTRIES
