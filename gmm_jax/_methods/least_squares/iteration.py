"""One trial: judge the step by its gain, adapt the damping, and test the undamped step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gmm_jax._core.constants import TRIAL
from gmm_jax._core.states import Iterate, Status, Task, first_that_holds, has_started
from gmm_jax._linalg import tree
from gmm_jax._methods.least_squares import model as models
from gmm_jax._methods.least_squares.constants import TUNED
from gmm_jax._methods.least_squares.model import Linearisation, Model, Step
from gmm_jax._problem.problem import Problem


class Fit(NamedTuple):
    """The method's own part of the state."""

    model: Model  # at x
    norms: Array  # of its columns
    scales: Array  # S: the largest size that each entry has had
    damping: Array  # the weight of `|d / S|^2 / 2`
    growth: Array  # its factor after a null step
    predicted: Array  # the fall in F, for the pending step
    is_correction: Array  # whether that goes on from a refused one, back to the valley's floor
    marked_fall: Array  # what the undamped step promised at the last progress
    idle: Array  # trials since


def fit_of(state: Iterate) -> Fit:
    assert isinstance(state.fit, Fit)
    return state.fit


def begin(problem: Problem, state: Iterate) -> Iterate:
    """Let a new state ask for Jacobians."""
    zeros = problem.layout.ravel(tree.zeros_like(state.x))
    zero = jnp.zeros_like(state.f)
    model = Model(jnp.diag(zeros), zeros)
    fit = Fit(
        model=model,
        norms=zeros,
        scales=zeros,
        damping=zero,
        growth=zero + 2,
        predicted=zero,
        is_correction=jnp.array(False),
        marked_fall=zero + jnp.inf,
        idle=jnp.int32(0),
    )
    return state._replace(task=jnp.int32(Task.JACOBIAN), fit=fit)


def _first(fit: Fit, x: Array, found: Linearisation) -> Fit:
    """An entry that starts at zero has the scale at which it would change r by its own size."""
    by_column = jnp.sqrt(2 * found.f) / found.norms
    by_column = jnp.where((by_column > 0) & (by_column < jnp.inf), by_column, 1)
    scales = jnp.where(x == 0, by_column, jnp.abs(x))
    # So has a stand-in for zero, up to 1: its column may be as tiny, through another such entry.
    effects = found.norms * jnp.abs(x)
    is_tiny = (effects > 0) & (jnp.maximum(jnp.abs(x), effects / jnp.max(effects)) < TUNED.tiny)
    scales = jnp.where(is_tiny, jnp.minimum(by_column, 1), scales)
    gain = jnp.minimum(found.f, jnp.max(jnp.abs(found.gradient) * scales))
    return fit._replace(scales=scales, damping=TUNED.first_damping * gain)


def _adapted(fit: Fit, length: Array, ratio: Array, serious: Array, is_hidden: Array) -> Fit:
    """Nielsen's rule."""
    least = jnp.where(length > TUNED.long, TUNED.least_factor_if_long, TUNED.least_factor)
    factor = jnp.maximum(1 - (2 * ratio - 1) ** 3, least)
    factor = jnp.where(is_hidden, TUNED.hidden_factor, factor)
    return fit._replace(
        damping=fit.damping * jnp.where(serious, factor, fit.growth),
        growth=jnp.where(serious, 2, 2 * fit.growth),
    )


def _rounding_of_r(problem: Problem, norms: Array, x: Array) -> Array:
    """The change in the residuals from rounding x. Computing them errs by about as much."""
    return problem.layout.eps * jnp.sqrt(jnp.sum((norms * x) ** 2))


def _length(fit: Fit, x: Array, move: Array) -> Array:
    """Relative to x, in the larger of two norms. The second has no units."""
    by_entries = jnp.max(jnp.abs(move)) / jnp.max(jnp.abs(x))
    by_columns = jnp.max(jnp.abs(fit.norms * move)) / jnp.max(jnp.abs(fit.norms * x))
    return jnp.where(jnp.all(move == 0), 0, jnp.fmax(by_entries, by_columns))


def _is_level(problem: Problem, state: Iterate, x: Array, whole: Step, rows: Array) -> Array:
    """Whether rounding explains the fall that the undamped step promises."""
    fit = fit_of(state)
    eps = problem.layout.eps
    height = jnp.abs(state.value)
    # Where columns cancel, the rounding of x could excuse a visible share of F.
    without_valley = jnp.sum((16 * eps * fit.model.times(x)) ** 2)
    of_x = (2 * _rounding_of_r(problem, fit.norms, x)) ** 2
    of_x = jnp.minimum(of_x, TRIAL.slight * height + without_valley)
    return whole.fall <= eps * height * jnp.minimum(TUNED.usual_rows / rows, 1) + of_x


def _is_regular(problem: Problem, state: Iterate, x: Array, free: Array, whole: Step) -> Array:
    """Otherwise x may be a saddle: the model misses curvature, and symmetry can keep an entry."""
    eps = problem.layout.eps
    moved = jnp.abs(x - problem.layout.ravel(state.origin)) / fit_of(state).scales
    has_stayed = free & (moved <= eps**0.5 * jnp.max(moved))
    return (whole.independence > TUNED.independent * eps) & ~jnp.any(has_stayed)


def _has_settled(state: Iterate, step: Step, whole: Step) -> Array:
    """Whether the model needs no damping any more, and will hardly change."""
    is_undamped = step.fall > (1 - TUNED.progress) * whole.fall
    is_near = whole.fall <= TUNED.settled * state.value
    return is_undamped & is_near & (whole.independence > TUNED.well_posed)


def _is_worth_trying(
    problem: Problem, state: Iterate, found: Linearisation, correction: Step
) -> Array:
    """Whether a short move from the refused trial would make up for the bend of a valley."""
    fit = fit_of(state)
    point = state.proposal.point
    step = problem.layout.ravel(point - state.x)
    lengths = jnp.max(jnp.abs(jnp.stack([correction.move, step])) / fit.scales, axis=1)
    promised = found.f + problem.psi.value(point) - correction.fall
    return (
        ~fit.is_correction
        & (fit.predicted > state.rounding)
        & (lengths[1] < TUNED.long)
        & (lengths[0] < TUNED.correction_length * lengths[1])
        & (promised < state.value - TUNED.correction_gain * fit.predicted)
    )


def _moved(problem: Problem, state: Iterate, found: Linearisation) -> Iterate:
    """The state after the trial, with the model at its x."""
    layout = problem.layout
    fit = fit_of(state)
    point = state.proposal.point
    y = layout.ravel(point)
    f = found.f.astype(layout.dtype)
    psi = None if state.psi is None else problem.psi.value(point)
    value = f if psi is None else f + psi
    is_finite = jnp.isfinite(value) & jnp.isfinite(jnp.sum(found.norms))

    is_first = ~has_started(state)
    ratio = (state.value - value) / fit.predicted
    is_hidden = fit.predicted <= state.rounding
    is_lower = ratio > TRIAL.sufficient_decrease
    is_no_higher = value <= jnp.minimum(state.lowest_value + state.rounding, state.first_value)
    serious = is_finite & ~is_first & jnp.where(is_hidden, is_no_higher, is_lower)
    length = jnp.max(jnp.abs(y - layout.ravel(state.x)) / fit.scales)
    serious &= length <= TUNED.longest
    moves = serious | (is_first & is_finite)

    adapted = _adapted(fit, length, ratio, serious, is_hidden)
    fit = tree.select(is_first, _first(fit, y, found), adapted)
    # The errors of the rows are independent, so they mostly cancel in F.
    of_r = jnp.sqrt(2 * f / found.rows) * _rounding_of_r(problem, found.norms, y)
    at_y = state._replace(
        x=point,
        f=f,
        psi=psi,
        gradient=problem.unheld(layout.unravel(found.gradient)),
        first_value=jnp.where(is_first, value, state.first_value),
        lowest_value=jnp.minimum(state.lowest_value, value),
        rounding=4 * (layout.eps * value + of_r / 2),
        fit=fit._replace(
            model=found.model, norms=found.norms, scales=jnp.maximum(fit.scales, jnp.abs(y))
        ),
    )
    state = tree.select(moves, at_y, state._replace(fit=fit))
    return state._replace(
        num_steps=state.num_steps + serious,
        num_evals=state.num_evals + 1,
        outcome=state.outcome._replace(serious=moves, step_size=jnp.ones_like(f)),
    )


def observe(problem: Problem, old: Iterate, found: Linearisation) -> Iterate:
    """Take in the linearisation at the proposed point, and propose the next one."""
    layout = problem.layout
    state = _moved(problem, old, found)
    moved = state.outcome.serious
    fit = fit_of(state)
    x = layout.ravel(state.x)
    term = models.flat_term(problem)
    held = problem.held_entries(state.x)

    def step_for(model: Model, norms: Array, start: Array, damping: Array) -> Step:
        return models.minimise(model, norms, term, start, held, jnp.sqrt(damping) / fit.scales)

    # From the trial: the undamped step if x has moved there, and else a correction.
    stiff = jnp.where(moved, 0, TUNED.correction_damping * fit_of(old).damping)
    from_x = (fit.model, fit.norms, x, fit.damping)
    from_trial = (found.model, found.norms, layout.ravel(old.proposal.point), stiff)
    both = jax.vmap(step_for)(*jax.tree.map(lambda *two: jnp.stack(two), from_x, from_trial))
    step = Step(*(field[0] for field in both))
    whole = Step(*(field[1] for field in both))
    corrects = ~moved & _is_worth_trying(problem, old, found, whole)

    residual = _length(fit, x, whole.move)
    is_level = _is_level(problem, state, x, whole, found.rows)
    is_short = jnp.max(jnp.abs(whole.move) / fit.scales) <= TUNED.short
    is_close = is_level & is_short
    if problem.tol is not None:
        is_close = jnp.maximum(residual, layout.eps / 2) <= problem.tol
    is_close &= moved
    is_regular = _is_regular(problem, state, x, ~held & ~term.is_pinned(x), whole)
    target = -jnp.inf if problem.target is None else problem.target
    status = first_that_holds(
        (has_started(state) & (state.value <= target), Status.TARGET_REACHED),
        (has_started(state) & is_close & is_regular, Status.CONVERGED),
    )

    has_progressed = moved & (whole.fall < TUNED.progress * fit.marked_fall)
    idle = jnp.where(has_progressed, 0, fit.idle + 1)
    is_near = (
        jnp.fmin(jnp.where(moved, whole.fall, fit.marked_fall), step.fall * 1e6)
        <= TUNED.near_the_end * state.value
    )
    is_slow = idle >= jnp.where(is_near, TUNED.patience_near_the_end, TUNED.patience)
    is_stuck = ~jnp.isfinite(step.fall) | jnp.all(step.point == x) & (
        ~moved | jnp.all(whole.point == x)
    )
    hands_over = ~has_started(state) | is_close | is_slow | is_stuck
    if layout.size > TUNED.many and problem.is_free:
        hands_over |= moved & _has_settled(state, step, whole)
    point = problem.keep(state.x, layout.unravel(jnp.where(corrects, whole.point, step.point)))
    return state._replace(
        status=status,
        residual=jnp.where(moved & ~jnp.isnan(residual), residual, state.residual),
        task=jnp.where(hands_over, jnp.int32(Task.HAND_OVER), state.task),
        proposal=state.proposal._replace(point=tree.select(hands_over, state.x, point)),
        fit=fit._replace(
            damping=jnp.where(corrects, fit_of(old).damping, fit.damping),
            growth=jnp.where(corrects, fit_of(old).growth, fit.growth),
            predicted=jnp.where(corrects, fit.predicted, step.fall),
            is_correction=corrects,
            marked_fall=jnp.where(has_progressed, whole.fall, fit.marked_fall),
            idle=idle,
        ),
    )
