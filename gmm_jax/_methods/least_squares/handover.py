"""From Jacobians to the learned metric, which then starts as the inverse of `J^T J`."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from gmm_jax._core.quasi_newton import CompactPairs, ExplicitPairs, in_range
from gmm_jax._core.states import Iterate, Task, has_started, new_progress
from gmm_jax._linalg import tree
from gmm_jax._methods.default.constants import STEP
from gmm_jax._methods.default.own import metric_of
from gmm_jax._methods.least_squares.iteration import fit_of
from gmm_jax._problem.problem import Problem

Pairs = CompactPairs | ExplicitPairs


def hand_over(problem: Problem, state: Iterate) -> Iterate:
    """For the damped model's R, the columns of `R^-1` and the rows of R are conjugate pairs."""
    layout = problem.layout
    fit = fit_of(state)
    old = metric_of(state)
    free = ~problem.held_entries(state.x)
    # Without this floor, a redundant direction would look far flatter than any step can show.
    ridge = jnp.sqrt(jnp.clip(fit.damping, state.rounding, state.value)) / fit.scales
    ridge = in_range(ridge + layout.eps**0.5 * fit.norms)
    stacked = jnp.vstack([jnp.where(free, fit.model.factor, 0), jnp.diag(ridge)])
    changes = jnp.linalg.qr(stacked, mode="r")
    steps = jax.scipy.linalg.solve_triangular(changes, jnp.diag(free).astype(changes.dtype)).T

    def add(k: Array, pairs: Pairs) -> Pairs:
        return pairs.add(layout.unravel(steps[k]), layout.unravel(changes[k] * free), free[k])

    assert old.pairs is not None
    metric = old._replace(
        pairs=lax.fori_loop(0, layout.size, add, old.pairs),
        diagonal=layout.unravel(in_range(jnp.hypot(fit.norms, ridge) ** -2)),
        scaling=jnp.ones_like(old.scaling),
        scales=layout.unravel(fit.scales),
        radius=jnp.full_like(old.radius, STEP.first_radius),
    )
    # If the first Jacobian was not finite, the gradient may still be.
    started = has_started(state)
    return state._replace(
        task=jnp.int32(Task.TRIALS),
        metric=tree.select(started & jnp.isfinite(jnp.sum(steps)), metric, old),
        proposal=state.proposal._replace(pending=~started),
        batch_end=state.num_evals + 1,
        progress=new_progress(state.num_evals, state.value),
    )
