"""The upkeep of the bundle, which only runs while the dual is in use."""

import jax.numpy as jnp
from jax import Array

from gmm_jax._core import bundle, tolerances
from gmm_jax._core.quasi_newton import in_range
from gmm_jax._core.states import Iterate, Stage
from gmm_jax._jax import reduce
from gmm_jax._linalg import tree
from gmm_jax._methods.default import trial
from gmm_jax._methods.default.constants import DUAL
from gmm_jax._methods.default.own import search_of
from gmm_jax._problem.problem import Problem


def concavity_margin(concavity: Array, distance: Array) -> Array:
    """The least error of a cut from this distance."""
    return DUAL.concavity_margin * concavity * distance**2


def take_in(problem: Problem, state: Iterate) -> Iterate:
    """Bring the bundle up to date with the last trial, unless it is.

    A null step adds its cut. After a serious step s, each error becomes
    `e_i + f(x + s) - f(x) - <g_i, s>`. The products are only known for a step of the dual, so after
    any other move of x the bundle starts again from the cut at x.
    """
    old = state.bundle
    own = search_of(state)
    last = state.outcome
    assert old.distances is not None
    is_new = old.stored_at < state.num_evals
    moved = is_new & last.serious
    errors = jnp.where(moved, old.errors + last.change - state.proposal.slopes, old.errors)
    lost = old.stored_at + 1 < state.num_evals
    errors = jnp.where(lost | jnp.isnan(errors), jnp.inf, errors)
    distances = old.distances + jnp.where(moved, last.scaled_length, 0)

    # A cut that lies above f shows that f is not convex, unless it is too near for that to show.
    def concavity_of(error: Array, distance: Array) -> Array:
        above = -error - 4 * tolerances.noise(state)
        is_apart = distance**2 > problem.layout.eps
        return jnp.where(is_new & last.finite & (above > 0) & is_apart, above / distance**2, 0)

    concavity = jnp.maximum(own.concavity, concavity_of(last.error, last.scaled_length))
    concavity = in_range(jnp.maximum(concavity, reduce.largest(concavity_of(errors, distances))))

    def local(error: Array, distance: Array) -> Array:
        return jnp.maximum(jnp.abs(error), concavity_margin(concavity, distance))

    new = old._replace(errors=local(errors, distances), distances=distances)
    is_centre = moved | lost
    useful = ~trial.is_far(state, last) | (state.check.stage != Stage.NONE)
    new = bundle.insert(
        new,
        tree.select(is_centre, state.gradient, state.gradient + last.gradient_change),
        jnp.where(is_centre, 0, local(last.error, last.scaled_length)),
        is_centre=is_centre,
        enabled=is_centre | (is_new & last.finite & useful),
        distance=jnp.where(is_centre, 0, last.scaled_length),
        rule=problem.method.replacement,
        inverse=problem.geometry.inverse,
    )
    return state._replace(
        bundle=new._replace(stored_at=state.num_evals),
        proposal=state.proposal._replace(slopes=jnp.full_like(errors, -jnp.inf)),
        own=own._replace(concavity=concavity),
    )
