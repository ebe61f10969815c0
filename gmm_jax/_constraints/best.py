"""The point that a failed run returns: the least violation first, and then the least F."""

import jax.numpy as jnp
from jax import Array

from gmm_jax._constraints import optimality
from gmm_jax._constraints.constants import ROUNDS
from gmm_jax._constraints.lagrangian import Lagrangian
from gmm_jax._core.round_states import Best, Rounds
from gmm_jax._core.states import Status
from gmm_jax._linalg import tree
from gmm_jax._linalg.vector import Vector
from gmm_jax._problem.problem import Problem


def remembered(problem: Problem, rounds: Rounds, x: Vector) -> Rounds:
    """With x, if that is better. A miss that is nearly allowed counts as none."""
    lagrangian = Lagrangian.of(problem)
    at = rounds.at_x
    misses = lagrangian.violations(at.values)
    sums = tree.measure(
        {}, {"miss": misses, "excess": misses / optimality.allowed(problem, rounds.units)}
    )
    new = Best(
        x=x,
        at=at,
        multipliers=rounds.multipliers,
        violation=jnp.where(sums["excess"] <= ROUNDS.nearly, 0, sums["miss"]),
        value=at.f + problem.psi.value(x) + lagrangian.penalties(at.values),
    )
    old = rounds.best
    is_lower = (new.violation == old.violation) & (new.value <= old.value)
    return rounds._replace(best=tree.select((new.violation < old.violation) | is_lower, new, old))


def in_view_of(best: Best, status: Array) -> Array:
    """A run that has seen a feasible point has only lost its way."""
    is_refuted = (status == Status.INFEASIBLE) & (best.violation == 0)
    return jnp.where(is_refuted, jnp.int32(Status.STALLED), status)
