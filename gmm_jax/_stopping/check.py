"""The convergence check: it reads the outcome of a probe, and gives the next probe or a status.

Short steps prove nothing, since a nonsmooth point, a wrong gradient or a poor metric shortens them
too. They only start this check. `probes.py` has the points to try, `criteria.py` the test at a
nonsmooth point, and `newton.py` the last test at any. This file decides how long to go on:

    BEGIN -> SADDLE (if some entries never moved) -> SMOOTH -> MEASURE
                                                     SMOOTH -> NONSMOOTH (at a corner) -> MEASURE
    BEGIN_RAY -> RAY -> RAY in the longest entries alone (if x has drifted)
    BEGIN_ZERO -> ZERO (if x and F are vanishing)

A probe that lowers F across a corner sends x back to the search. So does a check that fails, once.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gmm_jax._core import tolerances
from gmm_jax._core.constants import TRIAL
from gmm_jax._core.quasi_newton import in_range
from gmm_jax._core.states import Check, Iterate, Proposal, Stage, Status, first_that_holds
from gmm_jax._jax import reduce
from gmm_jax._linalg import tree
from gmm_jax._linalg.vector import Vector
from gmm_jax._problem.problem import Problem
from gmm_jax._stopping import criteria, probes, progress
from gmm_jax._stopping.constants import CHECK, PROGRESS
from gmm_jax._stopping.criteria import Estimate


class Result(NamedTuple):
    """Why the search goes on, if the check has ended without a status."""

    improved: Array  # a probe lowered F
    failed: Array  # x did not pass, so the search should start afresh


class _Reading(enum.IntEnum):
    """What the last probe showed."""

    NOTHING = 0  # it was none of those that measure the change in the gradient
    IMPROVED = 1  # F is lower there, across a corner: the search goes on
    LOWER = 2  # F is lower there, and shows no corner: Newton's step will find the way
    TOO_FAR = 3  # f is not finite there, or it met a wall: shorten it
    CORNER = 4  # collect cuts from all sides
    SMOOTH = 5  # lengthen it until it has passed the minimiser


def _met_a_wall(state: Iterate) -> Array:
    """Whether the slope changed only at the far end of the probe."""
    last = state.outcome
    near_change = jnp.abs(last.error - last.curvature) + tolerances.noise(state)
    return near_change < (1 - CHECK.wall_shape) * last.curvature


def _read(problem: Problem, state: Iterate) -> Array:
    last = state.outcome
    noise = tolerances.noise(state)
    from_dual = state.check.stage == Stage.NONSMOOTH
    has_moved = last.serious & (last.length > tolerances.spacing(problem))
    is_sharp = problem.unless_smooth(last.error + noise < CHECK.nonsmooth_shape * last.curvature)
    return first_that_holds(
        (from_dual & progress.fell_just_now(state), _Reading.IMPROVED),
        (from_dual, _Reading.CORNER),
        (state.check.stage != Stage.SMOOTH, _Reading.NOTHING),
        (has_moved & is_sharp, _Reading.IMPROVED),
        (last.finite & (last.decrease > noise), _Reading.LOWER),
        (~last.finite | _met_a_wall(state), _Reading.TOO_FAR),
        (is_sharp, _Reading.CORNER),
        otherwise=_Reading.SMOOTH,
    )


def _is_corner(problem: Problem, reading: Array) -> Array:
    return problem.unless_smooth(reading == _Reading.CORNER)


def _with_probe_recorded(problem: Problem, state: Iterate, reading: Array) -> Iterate:
    old = state.check
    probed = reading != _Reading.NOTHING
    is_informative = state.outcome.finite & ~_met_a_wall(state)
    first = probes.first_sizes(problem, state)
    # Sizes that grew while f looked smooth would excuse a large error of the cuts.
    turns = (old.stage == Stage.SMOOTH) & _is_corner(problem, reading)

    def size(old: Array, first: Array) -> Array:
        return jnp.where(probed, jnp.where(turns, jnp.minimum(old, first), old), first)

    def change(old: Array, new: Array, g: Array) -> Array:
        # Before the first probe, the gradient itself stands in for its change.
        seen = jnp.where(is_informative, jnp.maximum(old, jnp.abs(new)), old)
        return jnp.where(probed, seen, jnp.abs(g))

    changes = tree.each(change, old.gradient_changes, state.outcome.gradient_change, state.gradient)
    sizes = tree.each(size, old.probe_sizes, first)
    return state._replace(check=old._replace(probe_sizes=sizes, gradient_changes=changes))


def _is_out_of_probes(problem: Problem, state: Iterate) -> Array:
    return state.check.idle_probes >= (
        CHECK.nonsmooth_probes + problem.cuts if problem.has_dual else 0
    )


def _has_probed_enough(problem: Problem, state: Iterate, found: Estimate) -> Array:
    """At a nonsmooth point a slight slope can hide a long way down, which only more probes find.

    They are spared if x passes by a wide margin, unless the noise in F or the rounding of x would
    have hidden that slope.
    """
    tolerance = CHECK.margin * criteria.tolerance(problem)
    finer = tolerances.short_nonsmooth_step(problem) / tolerances.short_step(problem)
    clear = criteria.is_nearly_stationary(state, found, tolerance, finer * tolerance)
    visible = 2 * CHECK.least_change * tolerances.noise(state) * problem.layout.size
    would_show = (found.curvature >= visible) & (found.rounding <= tolerance**2 * found.curvature)
    return clear & (would_show | (state.check.idle_probes >= CHECK.smooth_probes))


class _Verdict(NamedTuple):
    status: Array
    failed: Array  # this check has, and the search gets another chance
    may_hide: Array  # the jumps may still hide a slope
    is_close: Array  # x has passed, with cuts whose error is slight beside F


def _judge(problem: Problem, state: Iterate, reading: Array, found: Estimate) -> _Verdict:
    out_of_probes = _is_corner(problem, reading) & _is_out_of_probes(problem, state)
    ready = out_of_probes | _has_probed_enough(problem, state, found)
    passes = _is_corner(problem, reading) & ready & criteria.nonsmooth_test(problem, state, found)
    converged = passes & criteria.meets_tol(problem, state)
    is_new = state.check.searched_value - state.value > CHECK.worth_a_look * tolerances.height(
        state
    )
    is_new &= state.check.searched_value - state.value > 10 * tolerances.noise(state)
    may_hide = (out_of_probes | passes) & is_new & (problem.has_dual and problem.pairs > 0)

    last = state.outcome
    level = ~last.serious & (last.decrease >= -tolerances.noise(state))
    diverged = (state.check.stage == Stage.RAY) & level & (last.length > PROGRESS.drift)
    failed = (out_of_probes | passes) & ~converged & ~may_hide
    is_noisy = (state.noise > state.rounding) & (
        found.gain + found.error <= tolerances.slight_fall(state)
    )
    final = failed & (state.check.failures > 0)
    status = first_that_holds(
        (converged & ~may_hide, Status.CONVERGED),
        (diverged, Status.DIVERGED),
        (final & (passes | is_noisy), Status.PRECISION_LIMIT),
        (final, Status.STALLED),
    )
    is_close = converged & (found.error <= TRIAL.slight * tolerances.height(state))
    return _Verdict(status, failed & ~final, may_hide, is_close)


def _growth(problem: Problem, reading: Array, distance: Array) -> Array:
    """The factor for an entry's probe size, from its estimated distance in those sizes."""
    factor = jnp.where((reading == _Reading.SMOOTH) & (distance > CHECK.bracketed), CHECK.growth, 1)
    factor = jnp.where(_is_corner(problem, reading) & (distance > 1), 1.5, factor)
    return jnp.where(reading == _Reading.TOO_FAR, 0.1, factor).astype(distance.dtype)


def _next_probe(
    problem: Problem,
    state: Iterate,
    reading: Array,
    found: Estimate,
    stage: Array,
    escape: Vector,
) -> Proposal:
    """The probe for the next `stage`. At a nonsmooth point the dual replaces it, with its t."""
    probed = reading != _Reading.NOTHING
    # It moves each entry that has not passed by its probe size.
    passing = jnp.where(probed, criteria.tolerance(problem), problem.layout.eps)
    given = (stage == Stage.RAY) | (stage == Stage.ZERO) | (stage == Stage.SADDLE)

    def step_size(h: Array, distance: Array) -> Array:
        h = h * _growth(problem, reading, distance) / jnp.maximum(distance, passing)
        return in_range(jnp.where(given, 0, h))  # with the least step size, a prox only projects

    h = problem.psi.restrict(tree.each(step_size, found.steps, found.distances))
    downhill = -(h * state.gradient)
    move = tree.select(probed, downhill, downhill + probes.tilt(problem, state))
    move = tree.select(stage == Stage.SADDLE, escape, move)
    ray = probes.ray(state)
    ray = tree.select(state.check.stage == Stage.RAY, probes.along_longest(ray), ray)
    move = tree.select(stage == Stage.RAY, ray, move)
    move = tree.select(stage == Stage.ZERO, probes.to_zero(state), move)

    # A probe from the dual is one probe size long, or long enough for its gain to show.
    t = jnp.fmax(1 / jnp.minimum(found.mean, 1), 10 * tolerances.noise(state) / found.gain)
    return probes.proposal(problem, state, move, h)._replace(
        step_size=jnp.ones_like(t) if problem.is_smooth else jnp.fmin(t, 10 / CHECK.margin**2),
        pending=stage != Stage.NONE,
        is_probe=stage != Stage.NONE,
        stage=stage,
    )


def _next_check(
    problem: Problem, state: Iterate, reading: Array, found: Estimate, stage: Array
) -> Check:
    old = state.check
    probed = reading != _Reading.NOTHING
    widened = probes.widened(problem, state, found.curvature)
    sizes = tree.select(problem.unless_smooth(stage == Stage.NONSMOOTH), widened, old.probe_sizes)
    growth = Vector(_growth(problem, reading, distance) for distance in found.distances)
    sizes = tree.select((stage == Stage.NONE) | (stage == Stage.MEASURE), sizes, sizes * growth)
    distance = jnp.where(_is_corner(problem, reading), found.mean, found.farthest)
    closer = probed & (distance < old.closest / 2)
    idle = ~closer & (probed | (stage == old.stage))
    return old._replace(
        stage=stage,
        probe_sizes=sizes,
        gradient_changes=Vector(jnp.where(probed, b, 0) for b in old.gradient_changes),
        closest=jnp.where(closer, distance, jnp.where(probed, old.closest, jnp.inf)),
        idle_probes=jnp.where(idle, old.idle_probes + 1, 0),
    )


def advance(problem: Problem, state: Iterate) -> tuple[Iterate, Result]:
    """End the run, send it back to the search, or set the next probe."""
    old_stage = state.check.stage
    reading = _read(problem, state)
    improved = reading == _Reading.IMPROVED
    state = _with_probe_recorded(problem, state, reading)
    mixed = problem.unless_smooth(old_stage == Stage.NONSMOOTH)
    aggregate = tree.select(mixed, state.proposal.aggregate, state.gradient)
    found = criteria.estimate(problem, state, aggregate, jnp.where(mixed, state.proposal.error, 0))
    status, failed, may_hide, is_close = _judge(problem, state, reading, found)
    is_idle = state.check.idle_probes >= CHECK.smooth_probes

    first = old_stage == Stage.BEGIN
    on_saddle = old_stage == Stage.SADDLE
    escape, can_escape = probes.towards_negative_curvature(problem, state, first)
    stage = first_that_holds(
        (improved | failed, Stage.NONE),
        (
            (old_stage == Stage.RAY) & ~state.outcome.serious & (state.check.idle_probes == 0),
            Stage.RAY,
        ),
        ((old_stage == Stage.RAY) | (old_stage == Stage.ZERO), Stage.NONE),
        (on_saddle & state.outcome.serious, Stage.NONE),
        (old_stage == Stage.BEGIN_RAY, Stage.RAY),
        (old_stage == Stage.BEGIN_ZERO, Stage.ZERO),
        (may_hide, Stage.MEASURE),
        (can_escape & (first | (on_saddle & (state.check.idle_probes < 2))), Stage.SADDLE),
        (_is_corner(problem, reading), Stage.NONSMOOTH),
        (reading == _Reading.LOWER, Stage.MEASURE),
        ((reading == _Reading.SMOOTH) & (found.is_bracketed | is_idle), Stage.MEASURE),
        ((reading == _Reading.TOO_FAR) & is_idle, Stage.MEASURE),
        otherwise=Stage.SMOOTH,
    )
    stage, status, failed = reduce.once((stage, status, failed))
    check = _next_check(problem, state, reading, found, stage)
    # Derivatives of the solution, and warm starts, need to know at what kind of point x ended.
    disagreement = tolerances.probe(problem) * state.proposal.spread
    needed_cuts = mixed & (disagreement > CHECK.slight_jump * found.curvature)
    proposal = _next_probe(problem, state, reading, found, stage, escape)
    measures = stage == Stage.MEASURE
    is_nonsmooth = jnp.where(measures, may_hide, state.conjugates.is_nonsmooth)
    state = state._replace(
        status=status,
        roughness=jnp.where((status == Status.RUNNING) & ~measures, state.roughness, needed_cuts),
        proposal=proposal._replace(aggregate=tree.select(measures, aggregate, state.gradient)),
        conjugates=state.conjugates._replace(
            is_nonsmooth=is_nonsmooth, is_resolved=is_close | ~may_hide
        ),
        batch_end=state.num_evals + 1,
        progress=progress.restarted(state, improved | failed),
        check=check._replace(
            failures=check.failures + failed,
            searched_value=jnp.where(may_hide, state.value, check.searched_value),
        ),
    )
    return state, Result(improved=improved, failed=failed)
