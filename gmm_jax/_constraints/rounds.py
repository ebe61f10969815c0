"""The rounds of the method of multipliers: when one ends, and what the next one minimises.

    while x is not both feasible and optimal:
        minimise the augmented Lagrangian, until what is left to gain is small beside its energy
        take its gradient in c as the next multipliers
        if the residuals c - z fell slowly, stiffen the penalty

The iteration keeps its metric from round to round. A round that it has finished, or that `observe`
has cut short, has a status other than RUNNING. `advance` then ends the run or begins another round.
"""

import enum
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from gmm_jax._constraints import best, optimality, scaling
from gmm_jax._constraints.constants import ROUNDS
from gmm_jax._constraints.lagrangian import Envelope, Lagrangian, RowAnswer
from gmm_jax._constraints.scaling import Survey
from gmm_jax._core.round_states import Best, Evaluation, Rounds, Units, new_units
from gmm_jax._core.states import Iterate, Proposal, Stage, Status, first_that_holds, has_started
from gmm_jax._jax import control, reduce
from gmm_jax._linalg import tree
from gmm_jax._linalg.vector import Rows, Vector
from gmm_jax._problem.problem import Problem


def begin(problem: Problem, state: Iterate, old: Rounds | None) -> Iterate:
    """Add the first round to a new state. A warm start keeps the multipliers and the units."""
    lagrangian = Lagrangian.of(problem)
    values = lagrangian.zeros()
    no = jnp.array(False)
    valid = lagrangian.phi.is_valid()
    status = jnp.where(valid, state.status, jnp.int32(Status.INVALID_INPUT))
    is_dense = problem.is_small and problem.pairs > 0
    stiffness = problem.layout.eps**ROUNDS.first_power if is_dense else ROUNDS.first_stiffness
    unknown = Evaluation(state.f, state.gradient, jnp.nan * values)
    new = Rounds(
        multipliers=values,
        steps=tree.ones_like(values),
        stiffness=jnp.full_like(state.f, stiffness),
        units=new_units(state.x, values),
        at_x=unknown,
        is_first=~no,
        passed_at=jnp.zeros_like(state.f),
        has_ended=status != Status.RUNNING,
        began_at=state.num_evals,
        residual=state.f,
        limit=state.f,
        slow_rounds=jnp.int32(0),
        best=Best(state.x, unknown, values, violation=state.f, value=state.f),
    )
    if old is not None:
        if control.form(old._replace(linearised=None)) != control.form(new):
            raise ValueError(
                "`state` does not fit this call: it must come from `constraints` and `penalties` "
                "of the same shapes."
            )
        # After a failure the multipliers are those of no solution, and may be huge.
        usable = ~_is_stiffest(old.stiffness)
        # Along a path of problems the stiffness would otherwise only ever grow.
        relaxed = jnp.maximum(old.stiffness / ROUNDS.stiffening, new.stiffness)
        warm = new._replace(
            multipliers=old.multipliers,
            units=old.units,
            stiffness=jnp.where(old.has_ended, relaxed, old.stiffness),
        )
        new = tree.select(usable, warm, new)
    return state._replace(status=status, rounds=control.vary(new, control.varying_axes(state.x)))


def _of(state: Iterate) -> Rounds:
    assert state.rounds is not None
    return state.rounds


def reported(problem: Problem, state: Iterate) -> Iterate:
    """The state with f and the penalties at x in the place of the augmented Lagrangian."""
    at_x = _of(state).at_x
    penalties = Lagrangian.of(problem).penalties(at_x.values)
    return state._replace(f=jnp.where(jnp.isfinite(at_x.f), at_x.f + penalties, at_x.f))


def _largest_residual(envelope: Envelope, units: Units) -> Array:
    return tree.largest(envelope.residuals / units.spans)


def _has_outgrown(x: Vector, units: Units) -> Array:
    return tree.largest(x / units.scales) > ROUNDS.outgrown


def _is_stiffest(stiffness: Array) -> Array:
    return stiffness >= _greatest_stiffness(stiffness)


def _greatest_stiffness(stiffness: Array) -> float:
    """Beyond it, the rounding of c would swamp the gradient of f."""
    return float(jnp.finfo(stiffness.dtype).eps) ** -0.65


def observe(
    problem: Problem,
    state: Iterate,
    proposal: Proposal,
    inner: Callable[[Array, Vector], Iterate],
    f: Array,
    gradient: Vector,
    rows: RowAnswer,
) -> Iterate:
    """Give the augmented Lagrangian to the method's `inner` observe, and end the round if due."""
    rounds = _of(state)
    units = rounds.units
    envelope = Lagrangian.of(problem).envelope(rows.values, rounds.multipliers, rounds.steps)
    f = f.astype(state.f.dtype)
    weight = jnp.where(rounds.is_first, 0, 1).astype(f.dtype)
    starts = ~has_started(state)
    state = inner(f + weight * envelope.value, gradient + rows.pull)

    last = state.outcome
    sums = tree.measure(
        products={"noise": (abs(envelope.multipliers), units.rounding)},
        largest={"excess": envelope.residuals / optimality.allowed(problem, units)},
    )
    # Once x is feasible, the round runs on to the convergence check, unless the residuals grow.
    is_last = sums["excess"] <= rounds.passed_at
    # A round that follows slow ones must be more exact, or they may be slow for that reason.
    fraction = ROUNDS.inexactness / ROUNDS.stiffening ** rounds.slow_rounds.astype(f.dtype)
    is_exact = (last.predicted < fraction * envelope.energy) & (last.step_size > 0.5)
    is_exact &= (state.num_evals >= rounds.began_at + ROUNDS.least_calls) & ~proposal.is_probe
    is_exact &= ~is_last & ~_is_stiffest(rounds.stiffness)
    is_lost = (_largest_residual(envelope, units) > rounds.limit) | _has_outgrown(state.x, units)
    ends = last.serious & (rounds.is_first | (~starts & (is_exact | is_lost)))
    if not state.conjugates.has_room_for(problem.layout.size):
        # So large a check is only worth its calls once a round has ended feasible.
        is_early = (rounds.passed_at == 0) & ~_is_stiffest(rounds.stiffness)
        ends |= is_early & (proposal.stage == Stage.SMOOTH)

    # Steps that are short enough for x may still have to close in on the constraints.
    closes_in = (sums["excess"] > 1) & ~is_last & (last.length > problem.layout.eps**0.75)
    short_steps = jnp.where(closes_in, 0, state.progress.short_steps)
    at_x = tree.select(last.serious | starts, Evaluation(f, gradient, rows.values), rounds.at_x)
    return state._replace(
        status=jnp.where(ends & (state.status == Status.RUNNING), Status.STOPPED, state.status),
        # F may not rise above its first value, but a late round gains less than its rounding.
        first_value=state.first_value + jnp.where(starts, units.force, 0),
        noise=jnp.where(last.serious, jnp.maximum(state.noise, sums["noise"] / 8), state.noise),
        progress=state.progress._replace(short_steps=short_steps),
        rounds=rounds._replace(at_x=at_x),
    )


class _Ending(enum.IntEnum):
    """How a round has ended."""

    EARLY = 0  # it only measured the units, or x outgrew them: measure them, and go on
    STRAYED = 1  # the penalty was too soft to hold x: stiffen it
    SLOW = 2  # at its minimum, with the residual hardly lower: stiffen it, unless x is feasible
    CHEAP = 3  # likewise, if a short round has lowered the residual only somewhat
    GOOD = 4  # at its minimum, with the residual far lower


def _ending(state: Iterate, envelope: Envelope, report: optimality.Report) -> Array:
    old = _of(state)
    is_short = state.num_evals - old.began_at < ROUNDS.long_round
    return first_that_holds(
        (_largest_residual(envelope, old.units) > old.limit, _Ending.STRAYED),
        (old.is_first | _has_outgrown(state.x, old.units), _Ending.EARLY),
        (~(report.fall < ROUNDS.slow), _Ending.SLOW),
        (is_short & (report.fall > ROUNDS.fast), _Ending.CHEAP),
        otherwise=_Ending.GOOD,
    )


def _current_units(problem: Problem, state: Iterate, survey: Survey, norms: Rows) -> Units:
    rounds = _of(state)
    measured = scaling.measure(problem, survey.units, rounds.at_x, state.x, norms)
    units = tree.select(survey.is_stale, measured, rounds.units)
    slope = scaling.slope(problem, units.scales, rounds.at_x.gradient)
    return units._replace(force=jnp.maximum(units.force, slope))


def advance(
    problem: Problem, state: Iterate, fresh: Iterate, survey: Survey, norms: Rows
) -> Iterate:
    """End the run, or begin the next round from `fresh`, a restart at x."""
    lagrangian = Lagrangian.of(problem)
    old = _of(state)
    envelope = lagrangian.envelope(old.at_x.values, old.multipliers, old.steps)
    units = _current_units(problem, state, survey, norms)
    report = reduce.once(optimality.report(problem, lagrangian, state, old, units, envelope))
    ending = _ending(state, envelope, report)
    has_strayed = ending == _Ending.STRAYED

    # Only a round that has come near its minimum gives new multipliers.
    is_minimum = ending >= _Ending.SLOW
    multipliers = tree.select(is_minimum, envelope.multipliers, old.multipliers)

    is_too_soft = is_minimum & (ending != _Ending.GOOD) & ~report.is_feasible
    stiffness = jnp.where(
        has_strayed | is_too_soft, ROUNDS.stiffening * old.stiffness, old.stiffness
    )
    stiffness = jnp.minimum(stiffness, _greatest_stiffness(stiffness))

    is_stiffest = _is_stiffest(old.stiffness)
    is_slow = (ending == _Ending.SLOW) | (has_strayed & is_stiffest)
    slow_rounds = jnp.where(is_slow, old.slow_rounds + 1, 0)
    is_finished = has_strayed | (state.status != Status.STOPPED)
    gives_up = (slow_rounds >= ROUNDS.patience) & is_stiffest & is_finished
    status = best.in_view_of(old.best, optimality.status(state.status, report, gives_up))

    # While f has shown no force, any may be hidden in its curvature.
    guess = ROUNDS.stiffening ** (2 * slow_rounds).astype(stiffness.dtype)
    force = jnp.where(units.force > 0, units.force, guess)
    steps = scaling.steps(lagrangian, units, stiffness * force)
    # Units grow with x. If the penalty softened with them, nothing would hold x back.
    remembered = best.remembered(problem, old._replace(units=units), state.x).best
    holds = ~old.is_first & ~report.is_feasible & ~(remembered.violation < old.best.violation)
    as_stiff = tree.each(jnp.minimum, steps, old.stiffness / stiffness * old.steps)
    steps = tree.select(holds, lagrangian.phi.restrict(as_stiff), steps)
    at_start = lagrangian.envelope(old.at_x.values, multipliers, steps)
    following = Rounds(
        multipliers=multipliers,
        steps=steps,
        stiffness=stiffness,
        units=units,
        at_x=old.at_x,
        is_first=jnp.array(False),
        has_ended=jnp.array(False),
        began_at=state.num_evals,
        residual=jnp.where(is_minimum, report.residual, jnp.inf),
        limit=ROUNDS.strayed * jnp.maximum(_largest_residual(at_start, units), 1),
        passed_at=jnp.where(report.is_feasible, jnp.maximum(ROUNDS.strayed * report.largest, 1), 0),
        slow_rounds=slow_rounds,
        best=remembered,
        linearised=old.linearised,
    )
    going_on = fresh._replace(
        residual=state.residual,
        num_steps=state.num_steps,
        num_evals=state.num_evals,
        num_dual_steps=state.num_dual_steps,
        origin=state.origin,
        batch_end=state.num_evals + 1,
        progress=fresh.progress._replace(due_at=state.progress.due_at),
        rounds=following,
    )
    ended = state._replace(status=status, rounds=old._replace(has_ended=jnp.array(True)))
    return tree.select(status == Status.RUNNING, going_on, ended)
