"""A proven bound on `F - F*` from the bundle.

For a convex f, any mix of cuts with gradient g and error e lies below f. So
`F(x) - F* <= e + <g, x> + psi(x) + psi*(-g)`. The best mixes come from the dual with long steps.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from gmm_jax._api.solution import Solution
from gmm_jax._core import bundle, steps, tolerances
from gmm_jax._core.frank_wolfe import average
from gmm_jax._core.states import Iterate
from gmm_jax._jax import compiled
from gmm_jax._linalg import tree
from gmm_jax._linalg.vector import Vector
from gmm_jax._methods.accelerated import Acceleration
from gmm_jax._methods.default import cuts as upkeep
from gmm_jax._methods.default import dual
from gmm_jax._problem import setup
from gmm_jax._problem.inputs import Filtered, as_parameter
from gmm_jax._problem.problem import Problem
from gmm_jax._problem.setup import Setup
from gmm_jax._stored import conversion, migration

# The dual is solved for this many step sizes, each this many times the last.
_ROUNDS = 12
_GROWTH = 5.0
# Roundings allowed for in each sum.
_ROUNDINGS = 16.0


def _gap(problem: Problem, state: Iterate, lower_bound: Array) -> Array:
    x = problem.layout.pack(state.x)
    eps = problem.layout.eps
    cuts = state.bundle
    if cuts.distances is not None:  # the default method leaves its bundle behind while f is smooth
        cuts = upkeep.take_in(problem, state).bundle
    if isinstance(state.own, Acceleration):  # that method keeps no cut at x
        yes = jnp.array(True)
        zero = jnp.zeros_like(state.f)
        options: Any = {"rule": "cyclic", "inverse": problem.geometry.inverse}
        cuts = bundle.insert(cuts, state.gradient, zero, is_centre=yes, enabled=yes, **options)
    psi = problem.psi.value(x)
    noise = tolerances.noise(state)
    # No term but a user's own is negative, so the minimiser has psi within this budget.
    budget = state.f + psi - lower_bound + noise
    budget = jnp.where((budget >= 0) & problem.psi.is_not_negative, budget, jnp.inf)

    # Each step that carried a cut to a new centre may have added the noise to its error.
    spans = tree.each(lambda x, start: jnp.abs(x) + jnp.abs(x - start), x, state.origin)
    variations = tree.project(abs(cuts.gradients), spans)
    carried = (4 + state.num_steps) * (
        noise + eps * jnp.abs(cuts.errors)
    ) + _ROUNDINGS * eps * variations
    vertex = bundle.centre_vertex(cuts)
    # The gradient of a null step is stored as its difference from that at x.
    carried += eps * average(vertex, variations)
    cuts = cuts._replace(errors=jnp.where(vertex > 0, 0, jnp.abs(cuts.errors) + carried))

    def bound(weights: Array) -> Array:
        weights = jnp.maximum(weights, 0) / jnp.sum(jnp.maximum(weights, 0))
        z = tree.combine(-weights, cuts.gradients)
        conjugate = problem.psi.conjugate(z, x, budget)
        terms = psi + jnp.abs(conjugate) + average(weights, variations)
        total = average(weights, cuts.errors) + psi - tree.dot(z, x) + conjugate
        return total + _ROUNDINGS * eps * terms + noise

    size = tree.largest(spans)
    shape = problem.psi.restrict(Vector((span + 1e-3 * size + (size == 0)) ** 2 for span in spans))
    shortest = 1e-2 / jnp.maximum(jnp.max(jnp.where(jnp.isinf(cuts.errors), 0, variations)), noise)

    def improve(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        h = shortest * _GROWTH ** k.astype(size.dtype) * shape
        weights = dual.solve(steps.diagonal(problem, x, h), cuts, x, carry[0])[0].weights
        weights = jnp.where(jnp.isfinite(jnp.sum(weights)), weights, carry[0])
        return weights, jnp.fmin(carry[1], bound(weights))

    last = jnp.where(jnp.isinf(cuts.errors), 0, cuts.weights)
    last = jnp.where(jnp.sum(last) > 0, last / jnp.sum(last), vertex)
    best = lax.fori_loop(0, _ROUNDS, improve, (last, jnp.fmin(bound(vertex), bound(last))))[1]
    best = jnp.fmin(best, budget)
    return jnp.where(jnp.isfinite(state.f) & problem.is_valid() & (best >= 0), best, jnp.inf)


@compiled.jit
def _compiled(inputs: Filtered) -> Array:
    given, state, lower_bound = lax.stop_gradient(inputs).tree
    return _gap(given.problem(), state, lower_bound.astype(state.f.dtype))


def optimality_gap(
    sol: Solution, *, prox: Any = None, lower_bound: ArrayLike | None = None
) -> Array:
    """A proven bound on `F(sol.x) - F*` for a convex f.

    It allows for rounding, and needs no call of f. It is finite on a box, a simplex or a ball, and
    for an elastic net. For a batch, map it with `vmap`.

    Args:
        sol: The result of `solve`, with any status.
        prox: The one that was given to `solve`.
        lower_bound: A number that f never falls below, such as 0 for most losses. It makes the
            bound finite for a norm, as in the lasso.

    Returns:
        The bound, as a scalar array. It is infinite where the cuts prove nothing.

    Examples:
        >>> f = lambda x: jnp.sum((x - jnp.array([3.0, 0.5])) ** 2) / 2
        >>> prox = gmm_jax.prox.box(0, 1)
        >>> sol = gmm_jax.solve(f, jnp.zeros(2), prox=prox)
        >>> print(gmm_jax.optimality_gap(sol, prox=prox) < 1e-3)
        True
    """
    if not isinstance(sol, Solution):
        raise TypeError("`sol` must be a result of gmm_jax.solve.")
    if jnp.ndim(sol.value):
        raise ValueError("`sol` is a batch: map optimality_gap over it with jax.vmap.")
    if migration.is_old(sol.state):
        raise ValueError("`sol` is from another release: open it with gmm_jax.migrate.")
    if sol.state.multipliers is not None:
        raise ValueError(
            "`sol` is from a fit with `constraints` or `penalties`. Its cuts are those of an "
            "augmented Lagrangian, so they give no bound on F."
        )
    if prox is None and sol.state.psi is not None:
        raise ValueError("`prox` is missing: pass the one that was given to gmm_jax.solve.")
    lower_bound = as_parameter(-jnp.inf if lower_bound is None else lower_bound)
    if jnp.shape(lower_bound):
        raise ValueError(
            f"`lower_bound` must be one number, got the shape {jnp.shape(lower_bound)}."
        )
    given = setup.on_device(Filtered(Setup(sol.x, prox))).tree.witnessed()
    state = conversion.to_iterate(sol.state)
    return _compiled(setup.on_device(Filtered((given, state._replace(metric=None), lower_bound))))
