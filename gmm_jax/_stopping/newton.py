"""The last test: Newton's step is short, and promises no real fall in F.

    MEASURE -> CONJUGATE, until no direction is hidden -> DOWNHILL -> STEP, unless x has passed

`sweep.py` measures the step. If x does not pass, the step is a trial, and the search goes on with
the probes as its newest pairs.
"""

import jax.numpy as jnp
from jax import Array

from gmm_jax._core import tolerances
from gmm_jax._core.constants import TRIAL
from gmm_jax._core.states import Iterate, Proposal, Stage, Status, first_that_holds
from gmm_jax._jax import reduce
from gmm_jax._linalg import tree
from gmm_jax._linalg.vector import Vector
from gmm_jax._problem.problem import Problem
from gmm_jax._stopping import face, progress, sweep
from gmm_jax._stopping.check import Result
from gmm_jax._stopping.constants import NEWTON
from gmm_jax._stopping.face import Face
from gmm_jax._stopping.sweep import Turn


def _lengths(problem: Problem, state: Iterate, turn: Turn) -> tuple[Array, Array]:
    """Of the step: beside the sizes that tolerances refer to, and beside x.

    Each is the larger of two norms. The second has no units.
    """
    step = turn.found.step
    weights = turn.gauge.weights
    sizes = tolerances.sizes_for_steps(problem, state)
    sums = tree.measure(
        products={
            "step": (step, weights * step),
            "sizes": (sizes, weights * sizes),
            "x": (state.x, weights * state.x),
        },
        largest={"largest step": step, "largest sizes": sizes, "largest x": state.x},
    )

    def beside(name: str) -> Array:
        by_entries = sums["largest step"] / sums[f"largest {name}"]
        length = jnp.fmax(by_entries, jnp.sqrt(sums["step"] / sums[name]))
        return jnp.where(sums["largest step"] > 0, length, 0)

    return beside("sizes"), beside("x")


def _floor(problem: Problem, state: Iterate, turn: Turn) -> Array:
    """The fall in F that rounding explains. More is excused once a step has failed to gain it."""
    height = tolerances.height(state)
    # Cancellation inside f can cause this much. More than that is no rounding.
    cancelled = jnp.sqrt(height) * jnp.sqrt(problem.layout.eps * height + turn.gauge.rounding_of_x)
    # An F that is all noise is what is left of terms as large as its fall.
    is_all_noise = height <= NEWTON.excused * state.noise
    terms = NEWTON.excused**2 * (state.first_value - state.lowest_value)
    cancelled += jnp.where(is_all_noise, problem.layout.eps * terms, 0)
    noise = jnp.minimum(NEWTON.excused * tolerances.noise(state), cancelled)
    # However great the doubt, a success leaves F half its digits.
    share = min(TRIAL.slight, NEWTON.half_the_digits * problem.layout.eps**0.5)
    slight = share * height + NEWTON.excused**2 * turn.gauge.rounding_of_x
    doubt = jnp.minimum(turn.found.doubt, slight)
    excused = jnp.where(state.check.failures > 0, doubt + noise, 0)
    return state.rounding + turn.gauge.rounding_of_x + excused


def _is_drowned(problem: Problem, state: Iterate, turn: Turn) -> Array:
    """Whether x has gone so far along a valley that its rounding shows beside the whole gain."""
    way = problem.layout.eps * (state.x - state.origin)
    rounding = tree.inner(way, turn.gauge.weights * way)
    gain = state.first_value - state.lowest_value
    scale = tolerances.height(state) + gain / 10 + turn.gauge.rounding_of_x
    without_valley = 16 * problem.layout.eps**2 * gain
    return rounding > TRIAL.slight * scale + without_valley


def _is_cancelled(problem: Problem, state: Iterate, turn: Turn) -> Array:
    """Whether the entries of x cancel in f so far that their rounding shows in F.

    An exact fit also ends at the rounding of x, but there that is slight beside `<x, A x>`, the
    size of the fitted signal. The stored directions hold a sample of that.
    """
    found = turn.found
    stored = jnp.minimum(found.size, len(found.changes[0])).astype(state.f.dtype)
    spacing = tolerances.spacing(problem) * state.x
    rounding = tree.inner(spacing, turn.gauge.weights * spacing)
    signal = jnp.sum(tree.project(found.changes, state.x) ** 2)
    of_signal = max(NEWTON.cancelled_of_signal, problem.layout.eps)
    of_value = jnp.where(found.was_blocked, NEWTON.cancelled_beside_flat, NEWTON.cancelled_of_value)
    allowed = of_value * tolerances.height(state)
    allowed += of_signal * signal * problem.layout.size / stored
    # No signal shows where `A x = 0`, as for `(x[0] - x[1])**2`. After a far start, that proves
    # nothing: rounding may have drowned it.
    gain = state.first_value - state.lowest_value
    hidden = (problem.layout.eps / NEWTON.excused) ** 2 * gain
    has_signal = signal + hidden > NEWTON.excused * turn.gauge.rounding_of_x
    return (stored > 0) & has_signal & (rounding > allowed)


def _is_unbounded(problem: Problem, state: Iterate, turn: Turn) -> Array:
    """Far along a valley that falls for ever, terms of the size `<x, W x>` cancel in f."""
    sizes = tree.measure(
        products={"terms": (state.x, turn.gauge.weights * state.x)},
        largest={"x": state.x, "origin": state.origin},
    )
    error = problem.layout.eps / 10 * sizes["terms"]
    is_drowned = progress.is_drowned_far_below(state, sizes, error)
    return is_drowned & turn.is_measured & ~turn.found.is_nonsmooth


def _test(problem: Problem, state: Iterate, turn: Turn) -> tuple[Array, Array]:
    """Whether x passes, and the residual."""
    found = turn.found
    relative, length = _lengths(problem, state, turn)
    is_level = found.fall <= _floor(problem, state, turn)
    if problem.tol is None:
        is_short = (relative <= problem.layout.eps**0.75) & ~found.is_limited
        is_short |= state.check.failures > 0
        # A longer step along which F is level may still lead off a plateau, so it is tried.
        led_nowhere = ~state.outcome.serious | (relative <= tolerances.probe(problem))
        stepped = state.check.stage == Stage.STEP
        passes = is_level & ((turn.is_measured & is_short) | (stepped & led_nowhere))
    else:
        error = jnp.maximum(jnp.where(is_level, relative, length), problem.layout.eps / 2)
        passes = turn.is_measured & (error <= problem.tol)
    hides_nothing = turn.is_measured & (found.fall <= NEWTON.nonsmooth_fall * turn.gauge.rise)
    passes = found.is_resolved & jnp.where(found.is_nonsmooth, hides_nothing, passes)
    is_beyond_dtype = _is_drowned(problem, state, turn) | _is_cancelled(problem, state, turn)
    passes &= found.is_nonsmooth | ~is_beyond_dtype
    is_news = turn.is_measured & ~found.is_nonsmooth
    return passes, jnp.where(is_news, jnp.minimum(length, relative), state.residual)


def _within_bounds(on: Face, move: Vector, stage: Array) -> tuple[Vector, Array]:
    """A probe goes the other way if only there is room. Also says if it was cut short."""
    if not face.has_edges(on.problem):
        return move, jnp.array(False)
    ahead = on.room(move)
    behind = on.room(-move)
    turns = (stage == Stage.CONJUGATE) & (ahead < 1) & (behind > ahead)
    fraction = jnp.minimum(NEWTON.clear_of_bound * jnp.where(turns, behind, ahead), 1)
    fraction = jnp.where(stage == Stage.STEP, 1, fraction)
    return jnp.where(turns, -fraction, fraction) * move, fraction < 1


def _proposal(state: Iterate, on: Face, move: Vector, stage: Array) -> Proposal:
    point = on.point(move)
    s = point - state.x
    gain = -tree.inner(s, on.slope + 0.5 * on.bend(s))
    return state.proposal._replace(
        point=point,
        error=jnp.zeros_like(state.f),
        gain=None if state.psi is None else gain,
        step_size=jnp.ones_like(state.f),
        pending=stage != Stage.NONE,
        from_dual=jnp.array(False),
        is_probe=stage != Stage.NONE,
        stage=stage,
    )


def advance(problem: Problem, state: Iterate) -> tuple[Iterate, Result]:
    """End the run, send it back to the search, or set the next probe."""
    turn = sweep.turn(problem, state)
    found = turn.found
    passes, residual = _test(problem, state, turn)
    is_sharp = problem.unless_smooth(turn.probe.is_sharp & problem.has_dual)

    last = state.outcome
    stepped = state.check.stage == Stage.STEP
    retries = stepped & ~last.serious & (found.repeats < NEWTON.trials)
    retries &= last.predicted > tolerances.noise(state)
    ended = stepped & ~retries
    changed_face = found.is_limited & last.serious
    improved = ended & (progress.fell_just_now(state) | changed_face | found.is_nonsmooth)
    failed = ended & ~improved
    is_final = failed & (state.check.failures > 0)
    is_slight = found.fall <= tolerances.slight_fall(state) + _floor(problem, state, turn)
    status = first_that_holds(
        (_is_unbounded(problem, state, turn), Status.UNBOUNDED),
        (passes & ~is_sharp, Status.CONVERGED),
        (is_final & is_slight, Status.PRECISION_LIMIT),
        (is_final, Status.STALLED),
    )
    stage = first_that_holds(
        (is_sharp, Stage.NONSMOOTH),
        (ended, Stage.NONE),
        (turn.is_measured | stepped, Stage.STEP),
        (turn.is_last, Stage.DOWNHILL),
        otherwise=Stage.CONJUGATE,
    )
    result = Result(improved=improved, failed=failed & ~last.serious)
    factor = tolerances.backtracking_factor(last)
    status, stage, residual, factor, result = reduce.once((status, stage, residual, factor, result))

    shorter = factor * (state.proposal.point - state.x)
    move = tree.select(stepped, shorter, tree.select(turn.is_measured, found.step, turn.move))
    move, is_cut = _within_bounds(turn.face, move, stage)
    again = (turn.is_repeat & ~turn.is_measured) | retries
    was_limited = found.is_limited | (turn.probe.is_too_long & (found.repeats > 0))
    is_limited = is_cut | (again & was_limited)
    found = found._replace(
        repeats=jnp.where(again, found.repeats + 1, 0),
        is_limited=jnp.where(stage == Stage.STEP, found.is_limited & ~stepped, is_limited),
    )
    state = state._replace(conjugates=found)
    state = state._replace(
        status=status,
        residual=residual,
        roughness=jnp.where(ended & found.is_nonsmooth, 1, state.roughness),
        proposal=_proposal(state, turn.face, move, stage),
        batch_end=state.num_evals + 1,
        progress=progress.after_newton(state, turn.is_measured, ended),
        check=state.check._replace(stage=stage, failures=state.check.failures + failed),
    )
    return state, result
