"""The covariance of a fit under constraints, as the derivative of its solution in a tilt of f.

The minimiser of `F(x) - <t, x>` moves by `C t`, where C is the inverse Hessian of the Lagrangian
along the constraints that bind. The derivatives of `solve` thus give C, one column at a time.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from gmm_jax._api import running
from gmm_jax._constraints import arguments, results
from gmm_jax._core.states import Iterate
from gmm_jax._jax import control
from gmm_jax._linalg import tree
from gmm_jax._problem import composite
from gmm_jax._problem.inputs import Filtered
from gmm_jax._problem.setup import Setup

# The solution may lie this fraction of a standard error from x, or of the scale of x.
_ELSEWHERE = 1e-2
# Columns of a Hessian that are computed together, which bounds the memory that f takes.
COLUMNS = 32


def along_constraints(
    given: Setup, f: Callable[..., Any], args: Any, maps: Any, state: Iterate
) -> Array:
    """C at the end of a run, as if the problem had no bounds."""
    given = given._replace(ignores_bounds=True)
    layout = composite.lay_out(given.prox, given.x)

    def solution(tilt: Array) -> Array:
        def tilted(x: Any, *args: Any) -> Array:
            with control.own_rules():
                linear = jnp.sum(tilt * layout.ravel(layout.pack(x)))
            value = f(x, *args)
            return value - linear.astype(jnp.result_type(value))

        objective, _ = given.trace(tilted, args)
        found, _, _ = results.finish(given, objective, maps, [], state, Filtered(None), traced=True)
        return layout.ravel(found.x)

    zero = jnp.zeros(layout.size, layout.dtype)
    _, times = jax.linearize(solution, zero)
    matrix = lax.map(lambda k: times(zero.at[k].set(1)), jnp.arange(zero.size), batch_size=COLUMNS)
    return (matrix + matrix.T) / 2


def covariance(f: running.Function, given: Setup, items: dict[str, arguments.Penalty]) -> Array:
    """A run from x finds the multipliers. It must find x again, and not another minimiser."""
    sol, job, state = running.to_the_end(f, given, items, None, 10_000, False, False, None)

    def value(x: Any, *args: Any) -> Array:
        return f.f(x, *args)[0] if f.has_aux else f.f(x, *args)

    matrix = along_constraints(job.setup, value, tuple(f.args), job.maps, state)
    assert state.rounds is not None
    layout = composite.lay_out(given.prox, given.x)
    moved = jnp.abs(layout.ravel(state.x - layout.pack(given.x)))
    scale = jnp.maximum(
        tree.largest(state.rounds.units.scales), jnp.sqrt(jnp.abs(jnp.diag(matrix)))
    )
    return jnp.where(sol.success & jnp.all(moved <= _ELSEWHERE * scale), matrix, jnp.nan)
