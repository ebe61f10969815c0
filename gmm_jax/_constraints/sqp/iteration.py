"""One call of f: judge the trial, solve the model, and end the run or choose the next trial.

START -> MEASURE -> STEP or RESTORE, until the step is short -> PROBE -> STEP, until x passes
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gmm_jax._constraints.sqp import check, criteria, start, state, steps, trial
from gmm_jax._constraints.sqp.constants import SQP
from gmm_jax._constraints.sqp.quadratic import Piece
from gmm_jax._constraints.sqp.state import Gauge, Kind, Point, Run, Terms
from gmm_jax._core.states import Status, first_that_holds
from gmm_jax._linalg import tree


class Verdict(NamedTuple):
    has_moved: Array
    status: Array
    residual: Array
    multipliers: Array


def _measurement(terms: Terms, old: Run, run: Run, sizes: Gauge, at: Point) -> tuple[Array, Array]:
    """Whether the next trial measures the size of W, and its length."""
    is_first = old.plan.kind == Kind.START
    # Far from the data, a step of the scales' size changes nothing that the dtype can show.
    slope = jnp.max(jnp.abs(run.at.gradient) * run.scales)
    length = terms.eps**0.5 * jnp.where(is_first, 1, jnp.nan_to_num(sizes.height / slope, posinf=0))
    changes = jnp.abs(at.gradient - run.at.gradient)
    was_unseen = jnp.all(changes <= SQP.roundings * terms.eps * jnp.abs(at.gradient))
    was_short = run.length(old.plan.wanted) < length / 10
    repeats = (old.plan.kind == Kind.MEASURE) & was_unseen & was_short
    return (is_first & ~old.is_warm) | repeats, length


def observe(terms: Terms, old: Run, at: Point, calls: Array) -> tuple[Run, Verdict]:
    is_first = old.plan.kind == Kind.START
    run, has_moved, is_saddle = trial.judge(terms, old, at)
    run = tree.select(is_first, start.begin(terms, old, at), run)
    sizes = state.gauge(terms, run)
    step = steps.of_model(terms, run, sizes)
    tests = criteria.test(terms, run, sizes, step)
    run = criteria.with_progress(terms, old, run, sizes, tests, has_moved)
    multipliers = jnp.where(step.restores, run.multipliers, step.found.multipliers)

    key = jax.random.fold_in(jax.random.key(0), calls)
    random = jax.random.normal(key, at.x.shape, at.x.dtype)
    sweep, direction, is_hidden = check.next_direction(run, step.found.factor, random)
    is_pinned = step.found.pieces[terms.rows :] <= Piece.LOWER
    probe = check.probe(terms, run, sizes, jnp.where(is_pinned, 0, direction))
    is_near = (tests.length <= terms.eps**0.25) | (tests.is_level & tests.is_slight)
    is_near = (is_near & (run.drifts < SQP.drifts // 2)) | tests.is_short

    measures, length = _measurement(terms, old, run, sizes, at)
    kicks = criteria.is_blocked(terms, run, step, tests) & (run.escapes == 0) & ~measures
    escapes = is_saddle & (run.escapes < SQP.escapes)
    probes = is_near & is_hidden & ~(step.restores | measures | escapes)
    goes_aside = measures | kicks | escapes | probes
    kind = first_that_holds(
        (measures, Kind.MEASURE), (kicks, Kind.KICK), (escapes, Kind.STEP), otherwise=Kind.PROBE
    )
    way = jnp.where(escapes, at.x, step.point) - run.at.x
    way = jnp.where(kicks | jnp.all(way == 0), random * run.scales, way)
    move = way * jnp.where(measures, length, SQP.escape) / run.length(way)
    # Until f has shown a force, the multipliers are in no units of its own.
    known = jnp.where(measures & (run.first_force == 0), 0, multipliers)
    aside = steps.aside(terms, run, kind, jnp.where(probes, probe, move), known)

    is_checked = ~is_hidden & ~goes_aside & step.found.is_solved & ~step.restores
    is_lost = (old.plan.kind == Kind.STEP) & ~has_moved & jnp.all(at.gradient == run.at.gradient)
    status = first_that_holds(
        (is_first & ~trial.is_finite(at), Status.NONFINITE),
        (measures | kicks, Status.RUNNING),
        otherwise=criteria.status(terms, run, sizes, step, tests, is_checked, is_lost),
    )
    run = run._replace(
        plan=tree.select(goes_aside, aside, steps.within_radius(run, step)),
        multipliers=jnp.where(probes, multipliers, run.multipliers),
        sweep=sweep._replace(is_begun=run.sweep.is_begun | probes),
        was_consistent=step.remainder <= SQP.stalled * step.violation,
        escapes=run.escapes + (kicks | escapes),
        radius=jnp.where(kicks, SQP.first_radius, run.radius),
        reach=jnp.where(kicks, jnp.inf, run.reach),
        idle=jnp.where(kicks, 0, run.idle),
    )
    return run, Verdict(has_moved | is_first, status, tests.length, multipliers)
