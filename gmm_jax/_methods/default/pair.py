"""The pair that a trial offers the metric."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gmm_jax._core import coordinates, quasi_newton
from gmm_jax._core.measurement import Measured, weighed
from gmm_jax._core.states import Iterate, Proposal
from gmm_jax._linalg import tree
from gmm_jax._linalg.vector import Vector
from gmm_jax._methods.default import plain_step
from gmm_jax._methods.default.own import metric_of, search_of
from gmm_jax._problem.problem import Problem


class Pair(NamedTuple):
    """y is the change from the aggregate gradient.

    Both vectors start from the minimum along the last step, if that is known.
    """

    s: Vector
    y: Vector
    free_y: Vector  # without the entries that a prox holds still, whose curvature no step meets
    curvature: Array  # <s, y>
    slope: Array  # <s, aggregate>
    stiffness: Array  # <y, D y>
    energy: Array  # <s, s / D>


def of_trial(problem: Problem, state: Iterate, proposal: Proposal, seen: Measured) -> Pair:
    chart = coordinates.of(problem)
    s = chart.step(state.x, proposal.point)
    base_gradient = proposal.aggregate
    if (overshoot := search_of(state).overshoot) is not None:
        s += overshoot.point
        base_gradient -= overshoot.gradient
    y = chart.gradient_change(state.x, proposal.point, base_gradient, seen.gradient)
    if (bent := plain_step.curvature_of_psi(problem, state, proposal.point)) is not None:
        y += bent
    free_y = y
    if not problem.is_free:
        free_y = tree.each(lambda s, y: jnp.where(s == 0, 0, y), proposal.point - state.x, y)
    sums = tree.measure(
        {
            "slope": (base_gradient, s),
            "curvature": (y, s),
            "energy": (s, weighed(state, s)),
            "stiffness": (free_y, quasi_newton.apply_diagonal(problem, metric_of(state), free_y)),
        }
    )
    # A step that only returns to the minimum along the last one leaves rounding as its pair.
    has_cancelled = sums["energy"] < problem.layout.eps * seen.energy
    sums["curvature"] = jnp.where(has_cancelled, 0, sums["curvature"])
    return Pair(s, y, free_y, **sums)
