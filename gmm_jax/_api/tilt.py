"""The covariance of a fit under constraints, as the derivative of its solution in a tilt of f.

The minimiser of `F(x) - <t, x>` moves by `C t`, where C is the inverse Hessian of the Lagrangian
along the constraints that bind. The derivatives of `solve` thus give C, one column at a time.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from gmm_jax._api.solution import Solution
from gmm_jax._api.solve import prepare, solve
from gmm_jax._constraints import arguments, results
from gmm_jax._linalg import tree
from gmm_jax._problem import composite
from gmm_jax._problem.inputs import Filtered
from gmm_jax._problem.layout import is_variable
from gmm_jax._problem.setup import Setup
from gmm_jax._stored import conversion

# The solution may lie this fraction of a standard error from x, or of the scale of x.
_ELSEWHERE = 1e-2


def _flat(x: Any) -> Array:
    return ravel_pytree([leaf for leaf in jax.tree.leaves(x) if is_variable(leaf)])[0]


def _stays_at(x: Any, sol: Solution, errors: Array) -> Array:
    """Whether the run has found x again, and not another minimiser."""
    rounds = conversion.to_iterate(sol.state).rounds
    assert rounds is not None
    moved = jnp.abs(_flat(sol.x) - _flat(x))
    scale = tree.largest(rounds.units.scales).astype(errors.dtype)
    return sol.success & jnp.all(moved <= _ELSEWHERE * jnp.maximum(scale, errors))


def covariance(
    f: Callable[..., Any], x: Any, *, has_aux: bool, columns: int, **options: Any
) -> Array:
    """`options` go to `solve`, and `columns` of the matrix are computed together."""

    sol = solve(f, x, has_aux=has_aux, **options)
    given = Setup(x, options["prox"], fixed=options["fixed"], ignores_bounds=True)
    items = arguments.gather(options["constraints"], options["penalties"])

    def solution(tilt: Array) -> Array:
        """The same solution, with the derivatives of a problem that has no bounds."""

        def tilted(x: Any, *args: Any) -> Array:
            value = f(x, *args)[0] if has_aux else f(x, *args)
            return value - jnp.sum(tilt * _flat(x))

        job, plain, state = prepare(tilted, options["args"], given, sol.state, False, False, items)
        assert job.maps is not None and state is not None
        layout = composite.lay_out(given.prox, x)
        state = state._replace(x=layout.pack(state.x))
        found, _, _ = results.finish(
            job.setup, plain, job.maps, list(items), state, Filtered(None), traced=True
        )
        return _flat(layout.unpack(found.x))

    zero = jnp.zeros_like(_flat(x))
    _, times = jax.linearize(solution, zero)
    matrix = lax.map(lambda k: times(zero.at[k].set(1)), jnp.arange(zero.size), batch_size=columns)
    errors = jnp.sqrt(jnp.abs(jnp.diagonal(matrix)))
    return jnp.where(_stays_at(x, sol, errors), (matrix + matrix.T) / 2, jnp.nan)
