"""Between two batches of trials: has the search run out of steps, or is x running away?

Nothing here is a test of convergence. It only decides when that test is worth its probes.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gmm_jax._core import sameness, tolerances
from gmm_jax._core.constants import TRIAL
from gmm_jax._core.states import Iterate, Progress, Stage, Status, first_that_holds
from gmm_jax._linalg import tree
from gmm_jax._problem.problem import Problem
from gmm_jax._stopping import probes
from gmm_jax._stopping.constants import PROGRESS


class Advice(NamedTuple):
    check_is_due: Array
    batch_end: Array  # the calls of f at which to look again


def _spread(state: Iterate) -> Array:
    """How far the cuts of the last step disagree on f. It is zero for a plain step."""
    return jnp.where(state.proposal.from_dual, state.proposal.spread, 0)


def _least_gain(problem: Problem, state: Iterate) -> Array:
    """What a short step is worth among the cuts, if that is slight beside F."""
    worth = tolerances.short_nonsmooth_step(problem) * _spread(state)
    slight = TRIAL.slight**2 * tolerances.height(state)
    return jnp.minimum(worth, slight) if problem.tol is None else worth


def _is_short(problem: Problem, state: Iterate) -> Array:
    """At a nonsmooth point the length of a step says little. What the cuts still promise does."""
    last = state.outcome
    least = jnp.maximum(_least_gain(problem, state), tolerances.noise(state) / 10)
    promises_little = (_spread(state) > 0) & (last.predicted <= least)
    short = last.length <= tolerances.short_step(problem)
    if problem.tol is None:  # F may still be falling towards zero
        is_slight = last.predicted <= TRIAL.slight * tolerances.height(state)
        short &= is_slight | (last.length <= tolerances.spacing(problem))
    short |= promises_little
    return short & (state.check.stage == Stage.NONE) & (state.num_evals > 1)


def _noted(problem: Problem, state: Iterate) -> tuple[Progress, Array]:
    """Progress is a visible fall in F, or steps that shorten. Also says whether F fell."""
    old = state.progress
    last = state.outcome
    noise = tolerances.noise(state)
    searching = state.check.stage == Stage.NONE
    fell = state.value < old.marked_value - noise - PROGRESS.slight_fall * _least_gain(
        problem, state
    )

    # Under a large constant in f the values show nothing, and long steps count too.
    hidden = noise > PROGRESS.negligible * (state.first_value - state.value)
    long = searching & last.serious & (last.length > tolerances.probe(problem))
    if state.psi is not None:  # around zero, a step made of rounding errors is long too
        long &= last.decrease > PROGRESS.slight_fall * problem.layout.eps * jnp.abs(state.psi)

    # Backtracking shortens a step without bringing x any closer.
    length = last.length / jnp.minimum(last.step_size, 1) if problem.pairs else state.residual
    shortened = searching & (state.num_evals > 1) & (_spread(state) == 0)
    shortened &= length < old.marked_length / 2
    regrew = fell & (length > 4 * old.marked_length)
    progress = old._replace(
        last_value=state.value,
        marked_value=jnp.where(fell, state.value, old.marked_value),
        marked_length=jnp.where(shortened | regrew, length, old.marked_length),
        fell_at=jnp.where(fell | (hidden & long), state.num_evals, old.fell_at),
        shortened_at=jnp.where(shortened, state.num_evals, old.shortened_at),
        short_steps=jnp.where(_is_short(problem, state), old.short_steps + 1, 0),
    )
    return progress, fell


def _has_run_out(problem: Problem, state: Iterate, progress: Progress) -> Array:
    """Whether the search has ended."""
    calls = state.num_evals
    plain = _spread(state) == 0
    slowness = 1 if problem.pairs else PROGRESS.without_metric
    patience = (
        slowness * PROGRESS.idle_trials + (calls >> 3) + jnp.where(plain, 0, 2 * problem.cuts)
    )
    stagnant = calls - jnp.maximum(progress.fell_at, progress.shortened_at) >= patience
    return stagnant | (progress.short_steps >= 2 * slowness)


def _is_crawling(problem: Problem, state: Iterate) -> Array:
    size = problem.layout.size
    if not problem.pairs or not state.conjugates.has_room_for(size):
        return jnp.array(False)
    due_at = jnp.maximum(
        state.progress.due_at, PROGRESS.long_search + PROGRESS.long_search_per_entry * size
    )
    return (state.num_evals >= due_at) & (state.roughness < 0.3)


class _Drift(NamedTuple):
    travel: Array  # for `Progress`
    is_some: Array  # whether it is worth a look once the search has ended
    is_far: Array  # whether it is worth one now
    status: Array


def is_drowned_far_below(state: Iterate, sizes: dict[str, Array], error: Array) -> Array:
    """Whether F has plunged until this error in it drowns the fall.

    `sizes` has the largest entries of "x" and of the "origin".
    """
    is_far_out = sizes["x"] > PROGRESS.far_out * jnp.maximum(sizes["origin"], 1)
    has_plunged = state.value < -2 * jnp.abs(state.first_value)
    return is_far_out & has_plunged & (error > PROGRESS.drowned * (state.first_value - state.value))


def _drift(problem: Problem, state: Iterate) -> _Drift:
    """How far x has gone since F levelled off."""
    eps = problem.layout.eps
    noise = tolerances.noise(state)
    moved = state.x - state.origin
    sizes = tree.measure({}, {"travel": moved, "x": state.x, "origin": state.origin})
    fall = state.first_value - state.value
    gain = state.progress.last_value - state.value
    level = gain <= max(eps**0.5, PROGRESS.negligible) * fall
    cleared = (state.check.stage == Stage.RAY) & ~state.outcome.serious
    cleared |= state.progress.travel == 0
    travel = jnp.where(level & ~cleared, state.progress.travel, sizes["travel"])
    # If F has never fallen, x has only moved by rounding errors.
    growth = jnp.where(fall > PROGRESS.slight_fall * noise, sizes["travel"] / travel, 1)
    reach = sizes["x"] / jnp.maximum(sizes["origin"], 1)
    runs_away = (state.value < 0) & (reach > PROGRESS.runaway)
    is_unbounded = runs_away | is_drowned_far_below(state, sizes, noise)
    # Entries that f hardly depends on any more have drifted to where it is mostly rounding.
    longest = probes.along_longest(moved)
    reaches = longest / sameness.step_sizes(problem, state)
    is_weak = tree.inner(longest, reaches) < jnp.minimum(fall, tolerances.height(state))
    visible = jnp.maximum(
        PROGRESS.noisy * state.rounding, TRIAL.slight**2 * tolerances.height(state)
    )
    is_noisy = (state.noise > visible) & (gain < PROGRESS.slight_fall * noise)
    has_diverged = (growth > 1 + PROGRESS.drift) & (reach > 2) & is_weak & is_noisy
    has_diverged |= jnp.minimum(growth, reach) > PROGRESS.runaway
    return _Drift(
        travel=travel,
        is_some=growth > 1 + PROGRESS.drift,
        is_far=(growth > 2) & (gain <= eps * fall + noise),
        status=first_that_holds(
            (is_unbounded, Status.UNBOUNDED),
            (has_diverged, Status.DIVERGED),
        ),
    )


def review(problem: Problem, state: Iterate) -> tuple[Iterate, Advice]:
    """Update `state.progress`, begin the check if it is due, and end the run if x has run away."""
    progress, fell = _noted(problem, state)
    ended = _has_run_out(problem, state, progress)
    drift = _drift(problem, state)
    checking = state.check.stage != Stage.NONE
    enabled = ~checking & (True if problem.tol is None else problem.tol > 0)
    is_due = _is_crawling(problem, state)
    begins = enabled & (ended | drift.is_far | is_due)

    stage = first_that_holds(
        (begins & drift.is_some & ~is_due, Stage.BEGIN_RAY),
        (begins, Stage.BEGIN),
        otherwise=state.check.stage,
    )
    advice = Advice(
        check_is_due=begins | checking,
        batch_end=state.num_evals
        + jnp.where(progress.short_steps > 0, jnp.int32(1), PROGRESS.batch),
    )
    state = state._replace(
        status=jnp.where(state.status == Status.RUNNING, drift.status, state.status),
        progress=progress._replace(
            travel=drift.travel, due_at=jnp.where(begins, 2 * state.num_evals, progress.due_at)
        ),
        check=state.check._replace(stage=stage, failures=jnp.where(fell, 0, state.check.failures)),
    )
    return state, advice


def fell_just_now(state: Iterate) -> Array:
    """Whether the last batch lowered F visibly."""
    return state.progress.fell_at == state.num_evals


def restarted(state: Iterate, enabled: Array) -> Progress:
    """The record for a search that the check has sent on again, if `enabled`."""
    old = state.progress
    return old._replace(
        marked_length=jnp.where(enabled, jnp.inf, old.marked_length),
        fell_at=jnp.where(enabled, state.num_evals, old.fell_at),
    )


def after_newton(state: Iterate, is_measured: Array, has_ended: Array) -> Progress:
    """Newton's step pays if it promises a good part of what has been gained since the last one."""
    old = restarted(state, has_ended)
    found = state.conjugates
    gained = old.measured_value - state.value
    pays = is_measured & ((found.fall > gained / 10) | (gained == jnp.inf))
    return old._replace(
        measured_value=jnp.where(is_measured, state.value, old.measured_value),
        due_at=jnp.where(pays, state.num_evals + 2 * found.probes + PROGRESS.batch, old.due_at),
    )
