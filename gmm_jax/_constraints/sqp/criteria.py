"""What the step of the model says of x, and whether the steps still make progress."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gmm_jax._constraints import optimality
from gmm_jax._constraints.constants import ROUNDS
from gmm_jax._constraints.sqp import state
from gmm_jax._constraints.sqp.constants import SQP
from gmm_jax._constraints.sqp.state import Gauge, Kind, Run, Terms
from gmm_jax._constraints.sqp.steps import Step
from gmm_jax._core.constants import TRIAL
from gmm_jax._core.states import Status, first_that_holds
from gmm_jax._linalg import factors, tree


class Tests(NamedTuple):
    length: Array  # of the step, relative to x
    fall: Array  # what it has at stake in F
    is_short: Array
    is_level: Array  # whether rounding explains its gain
    is_slight: Array  # whether cancellation could explain all that it has at stake
    is_exact: Array  # whether the rows hold to rounding
    excess: Array  # the largest miss of a row, over what is allowed


def _rounding_of_x(terms: Terms, run: Run, sizes: Gauge) -> Array:
    """Its effect on F. Where columns cancel, that must not excuse a visible share."""
    error = SQP.roundings * terms.eps
    by_entries = jnp.sum((error * run.columns * sizes.sizes) ** 2)
    without_valley = jnp.sum((4 * error * tree.matmul(run.root, run.at.x)) ** 2)
    at_zero = jnp.sum((4 * error * terms.eps**2 * run.columns * run.scales) ** 2)
    return jnp.minimum(by_entries, TRIAL.slight * sizes.height + without_valley + at_zero)


def test(terms: Terms, run: Run, sizes: Gauge, step: Step) -> Tests:
    eps = terms.eps
    error = SQP.roundings * eps
    move = jnp.abs(step.found.move)
    by_entries = jnp.max(move) / jnp.max(sizes.sizes)
    by_scales = jnp.max(move / run.scales) / jnp.max(sizes.sizes / run.scales)
    length = jnp.maximum(by_entries, by_scales)
    default = TRIAL.short_in_float64 if terms.l1.dtype == jnp.float64 else TRIAL.short_in_float32
    tol = default if terms.tol is None else terms.tol

    of_x = _rounding_of_x(terms, run, sizes)
    of_slopes = error * jnp.sqrt(sizes.height) * factors.column_norms(run.columns * move)
    rounding = sizes.rounding_of_f + of_x + jnp.minimum(of_slopes, TRIAL.slight * sizes.height)
    rounding += error * factors.column_norms(run.at.gradient * sizes.sizes)
    cancelled = jnp.sqrt(sizes.height) * jnp.sqrt(eps * sizes.height + of_x)
    fall = step.gain / 2 + step.price

    misses = terms.misses(run.at.values)
    allowed = sizes.rounding * (1 + optimality.tau(eps, terms.tol) / error)
    return Tests(
        length=length,
        fall=fall,
        is_short=jnp.maximum(length, eps / 2) <= tol,
        is_level=step.gain / 2 <= rounding,
        is_slight=fall <= rounding + cancelled,
        is_exact=jnp.all(misses <= sizes.rounding),
        excess=jnp.max(jnp.where(misses > 0, misses / allowed, 0)),
    )


def with_progress(
    terms: Terms, old: Run, run: Run, sizes: Gauge, tests: Tests, has_moved: Array
) -> Run:
    """Count the steps that have brought no progress, and those that have led further out."""
    was_step = (old.plan.kind == Kind.STEP) | (old.plan.kind == Kind.RESTORE)
    moved = run.length(run.at.x - old.at.x)
    is_long = jnp.where(has_moved, moved, run.radius) > terms.eps**0.5
    is_long &= ~(tests.is_level & (tests.excess <= ROUNDS.nearly))
    before = terms.value(old.at)
    has_fallen = (
        before - terms.value(run.at) > terms.eps**0.5 * jnp.abs(before) + sizes.rounding_of_f
    )
    is_progress = (
        is_long | (has_fallen & ~tests.is_level) | (tests.fall < SQP.progress * run.least_fall)
    )
    is_out = jnp.any(jnp.abs(run.at.x) > (1 + SQP.drift) * old.scales)
    drifts = jnp.where(has_moved, jnp.where(is_out, run.drifts + 1, 0), run.drifts)
    # The probes hold while x stays near, or only wanders along a flat direction.
    has_left = (moved > 10 * terms.eps**0.25) & ~(tests.is_level & (run.idle > 0))
    anew = state.new_sweep(run.at.x)._replace(
        longest=run.sweep.longest, is_shaken=run.sweep.is_shaken
    )
    return run._replace(
        least_fall=jnp.where(is_progress, tests.fall, run.least_fall),
        idle=jnp.where(is_progress, 0, run.idle + was_step),
        drifts=drifts,
        drift_fall=jnp.where(drifts > 0, jnp.maximum(run.drift_fall, tests.fall), 0),
        sweep=tree.select(has_left, anew, run.sweep),
    )


def _passes(terms: Terms, run: Run, tests: Tests) -> Array:
    if terms.tol is not None:
        return tests.is_short & (tests.excess <= 1)
    is_exact = tests.is_short & tests.is_level & tests.is_exact
    is_at_limit = (run.idle >= SQP.idle) & (tests.is_short | (tests.is_level & (run.drifts < 2)))
    return (is_exact | is_at_limit) & tests.is_slight & (tests.excess <= 1)


def is_blocked(terms: Terms, run: Run, step: Step, tests: Tests) -> Array:
    """Whether x misses the rows, and no step lowers the violation."""
    is_least = step.remainder >= (1 - 100 * terms.eps - SQP.least) * step.violation
    return step.restores & (is_least | (run.idle >= SQP.patience)) & (tests.excess > ROUNDS.nearly)


def status(
    terms: Terms,
    run: Run,
    sizes: Gauge,
    step: Step,
    tests: Tests,
    is_checked: Array,
    is_lost: Array,
) -> Array:
    """`is_lost` says that a step was refused on a linear f, which only rounding can cause."""
    value = terms.value(run.at)
    gain = run.first_value - value
    growth = jnp.max(jnp.abs(run.at.x) / run.first_scales)
    gives_up = (run.idle >= SQP.patience) | ~jnp.all(jnp.isfinite(step.point))
    gives_up |= run.sweep.probes > 10 * (run.at.x.size + SQP.patience)
    passes = is_checked & _passes(terms, run, tests)

    # Far along a ray, terms cancel in f until its rounding is as large as all that it has gained.
    has_fallen = (value < -jnp.abs(run.first_value)) & (step.violation < SQP.least_funnel)
    drowned = jnp.where(gain > SQP.far_below * run.first_force, terms.eps * sizes.terms / gain, 0)
    is_far = growth > jnp.where(gives_up | is_lost, 1 / terms.eps, SQP.far)
    levelled = max(SQP.levelled, terms.eps**1.4)
    has_levelled = (run.drifts >= SQP.drifts) & (tests.fall < levelled * run.drift_fall)
    is_slight = tests.is_slight | (tests.fall <= TRIAL.slight * sizes.height)
    return first_that_holds(
        (is_blocked(terms, run, step, tests), Status.INFEASIBLE),
        (has_fallen & (is_far | (drowned > SQP.drowned)), Status.UNBOUNDED),
        ((growth > SQP.lost) | (has_levelled & (tests.length > SQP.drift)), Status.DIVERGED),
        (passes & ~(has_fallen & (drowned > SQP.wet)), Status.CONVERGED),
        (passes | (gives_up & is_slight & (tests.excess <= 1)), Status.PRECISION_LIMIT),
        (gives_up, Status.STALLED),
    )
