"""The test of convergence under constraints, at the end of a round.

The convergence check has shown that x minimises the Lagrangian for the new multipliers m, which
are a subgradient of phi at z. What is left is that z is c. With p the projection of c onto the
domain of phi, and `allowed_i = tau |J_i size(x)|` plus the rounding of row i, x is feasible if

    |c_i - p_i| <= allowed_i    and    phi(p) - phi(z) - <m, p - z> <= sum(|m_i| allowed_i).

For a constraint the second condition is complementarity.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gmm_jax._constraints.constants import ROUNDS
from gmm_jax._constraints.lagrangian import Envelope, Lagrangian
from gmm_jax._core.constants import TRIAL
from gmm_jax._core.quasi_newton import in_range
from gmm_jax._core.round_states import Rounds, Units
from gmm_jax._core.states import Iterate, Status, first_that_holds, is_nonsmooth
from gmm_jax._linalg import tree
from gmm_jax._linalg.vector import Vector
from gmm_jax._problem.problem import Problem


class Report(NamedTuple):
    """On the point at which a round has ended."""

    residual: Array  # the norm of `(c - z) / r`
    fall: Array  # the factor by which the round has lowered it
    largest: Array  # the largest entry of `c - z`, over what is allowed
    is_feasible: Array
    is_nearly_feasible: Array
    is_deadlocked: Array  # whether they cancel each other


def tau(eps: float, tol: Array | None) -> Array | float:
    if tol is not None:
        return ROUNDS.share_of_tol * tol
    return ROUNDS.tau_in_float64 if eps < ROUNDS.tau_in_float64 else ROUNDS.tau_in_float32


def allowed(problem: Problem, units: Units) -> Vector:
    """By how much each row may be missed."""
    share = tau(problem.layout.eps, problem.tol)
    return tree.each(
        lambda size, error: in_range(share * size + error), units.sizes, units.rounding
    )


def _imbalance(problem: Problem, state: Iterate, scales: Vector, force: Array) -> Array:
    """The largest entry of the Lagrangian's gradient that psi does not cancel, over a force."""
    h = problem.psi.restrict(Vector(scale / force * scale for scale in scales))
    y = problem.prox(state.x, state.x - h * state.gradient, h)
    return tree.largest((state.x - y) / scales)


def report(
    problem: Problem,
    lagrangian: Lagrangian,
    state: Iterate,
    rounds: Rounds,
    units: Units,
    envelope: Envelope,
) -> Report:
    """`units` are those at x, which may be newer than the round's own."""
    values = rounds.at_x.values
    tolerances = allowed(problem, units)
    weights = abs(envelope.multipliers)
    projected = lagrangian.projected(values)
    scaled = envelope.residuals / units.rows
    as_before = envelope.residuals / rounds.units.rows
    sums = tree.measure(
        products={
            "residual": (scaled, scaled),
            "as_before": (as_before, as_before),
            "linear": (envelope.multipliers, projected - envelope.nearest),
            "allowed": (weights, tolerances),
        },
        largest={
            "largest": envelope.residuals / tolerances,
            "violation": (values - projected) / tolerances,
            "pull": weights * units.spans,
        },
    )
    penalties = lagrangian.phi.value(projected)
    error = penalties - lagrangian.phi.value(envelope.nearest) - sums["linear"]
    rounding = 4 * problem.layout.eps * jnp.abs(penalties)
    height = jnp.abs(rounds.at_x.f) + jnp.abs(penalties)
    is_visible = (penalties != 0) & (error > problem.layout.eps**0.5 * height)
    is_visible &= sums["allowed"] < ROUNDS.share_if_visible * height  # or F itself is only rounding
    allowed_error = jnp.where(is_visible, ROUNDS.share_if_visible, 1) * sums["allowed"]
    excess = jnp.where(error <= rounding, 0, error / allowed_error)
    excess = jnp.maximum(excess, sums["violation"])

    # A multiplier that is no longer needed adds a constant to F, which may have hidden all of f.
    is_plain = (envelope.energy <= TRIAL.slight * height) | (sums["largest"] <= 1)
    # A penalty that suits a far steeper place is a wall to the probes, and may have hidden a fall.
    is_plain &= rounds.units.force <= ROUNDS.stale * units.force
    pulls_cancel = _imbalance(problem, state, units.scales, sums["pull"]) < ROUNDS.least
    return Report(
        residual=jnp.sqrt(sums["residual"]),
        fall=jnp.sqrt(sums["as_before"]) / rounds.residual,
        largest=sums["largest"],
        is_feasible=(excess <= 1) & is_plain & ~rounds.is_first,
        is_nearly_feasible=excess <= ROUNDS.nearly,
        is_deadlocked=(sums["violation"] > ROUNDS.nearly) & (pulls_cancel | is_nonsmooth(state)),
    )


def status(of_round: Array, report: Report, gives_up: Array) -> Array:
    """That of the whole run."""
    is_bad_start = (of_round == Status.NONFINITE) | (of_round == Status.INVALID_INPUT)
    is_final = report.is_feasible & (of_round != Status.STOPPED)
    return first_that_holds(
        (is_bad_start | is_final, of_round),
        (gives_up & report.is_deadlocked & (report.fall > 1 - ROUNDS.least), Status.INFEASIBLE),
        (gives_up & report.is_nearly_feasible & (of_round == Status.UNBOUNDED), of_round),
        (gives_up & report.is_nearly_feasible, Status.PRECISION_LIMIT),
        (gives_up, Status.STALLED),
    )
