"""The last test: Newton's step is short, and promises no real fall in F.

    MEASURE -> CONJUGATE, until no direction is hidden -> DOWNHILL -> STEP, unless x has passed

`conjugates.py` measures the step. If x does not pass, the step is a trial, and the search goes on
with the probes as its newest pairs.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gmm_jax._core import tolerances
from gmm_jax._core.states import Conjugates, Iterate, Proposal, Stage, Status, first_that_holds
from gmm_jax._jax import control, reduce
from gmm_jax._linalg import tree
from gmm_jax._linalg.tree import Vector
from gmm_jax._problem.problem import Problem
from gmm_jax._stopping import bent_step, conjugates, curvature, face, progress
from gmm_jax._stopping.check import Result
from gmm_jax._stopping.curvature import Probe
from gmm_jax._stopping.face import Face

# No direction is hidden once this much is left of the random right-hand side: at first, and after
# this many probes and a quarter of the run's calls.
_LEFT_AT_FIRST = 1e-6
_LEFT_AT_LAST = 0.1
_USUAL_PROBES = 30
# The probes end after this many, beside as many as the run has made calls.
_MOST_PROBES = 100
# A nonsmooth point passes if the fall is this fraction of the rise over a probe.
_NONSMOOTH_FALL = 1e-3
# An entry is barely pinned if its slope is worth less than this many times the rounding of F.
_BARELY = 100.0
# Trials along Newton's step.
_TRIALS = 4


def _from_aggregate(state: Iterate) -> Iterate:
    """At a nonsmooth point the aggregate stands in for the gradient. Elsewhere they are equal."""
    aggregate = state.proposal.aggregate
    change = tree.add(state.outcome.gradient_change, tree.subtract(state.gradient, aggregate))
    return state._replace(
        gradient=aggregate, outcome=state.outcome._replace(gradient_change=change)
    )


def _with_probe(problem: Problem, state: Iterate, on: Face, probe: Probe) -> Conjugates:
    """The step gains a resolved direction, and a way down. It loses its part along a flat one."""
    before = state.check.stage
    slope = jnp.where(probe.is_resolved, probe.slope / jnp.sqrt(probe.curvature), 0)
    found = conjugates.add(state.conjugates, *probe.normalised, slope, probe.is_resolved)
    weighed = tree.multiply(conjugates.diagonal(problem, state), probe.step)
    sums = tree.measure({"along": (weighed, found.step), "length": (weighed, probe.step)})
    is_redundant = probe.is_flat & (before == Stage.CONJUGATE)
    multiple = jnp.where(is_redundant & (sums["length"] > 0), sums["along"] / sums["length"], 0)
    multiple = jnp.where(probe.leads_down, jnp.where(probe.slope > 0, 2, -2), multiple)
    changed = tree.subtract(found.step, tree.scale(multiple, probe.step))
    # With no gap, the direction may be flat only because the dtype cannot resolve it.
    is_open = (
        probe.leads_down | probe.is_lost | (is_redundant & ~probe.has_gap & ~found.is_nonsmooth)
    )
    return found._replace(
        probes=found.probes + ((before == Stage.CONJUGATE) | (before == Stage.DOWNHILL)),
        step=tree.select(multiple != 0, changed, found.step),
        fall=jnp.where(multiple != 0, jnp.abs(tree.inner(on.slope, changed)) / 2, found.fall),
        doubt=found.doubt + jnp.where(probe.is_resolved, probe.rounding**2 / probe.curvature, 0),
        is_resolved=found.is_resolved & ~is_open,
    )


def _is_settled(problem: Problem, state: Iterate, on: Face) -> Array:
    """Whether no direction is hidden any more."""
    found = state.conjugates
    probes = found.probes.astype(state.f.dtype)
    searched = (state.num_evals - found.probes).astype(state.f.dtype)
    spent = jnp.minimum(probes / (_USUAL_PROBES + searched / 4), 1)
    allowed = _LEFT_AT_FIRST * (_LEFT_AT_LAST / _LEFT_AT_FIRST) ** spent
    is_explained = conjugates.unexplained(problem, state, on) <= allowed
    # Whether an entry that is barely pinned can leave, only the whole face shows.
    is_explained &= (spent == 1) | ~(
        conjugates.least_hold(problem, state, on) <= _BARELY * _floor(problem, state)
    )
    is_spent = jnp.where(found.is_nonsmooth, spent == 1, probes > _MOST_PROBES + searched)
    return is_explained | (found.size >= on.dimension) | is_spent


class _Next(NamedTuple):
    """The probe that follows, unless the step has been measured."""

    move: Vector
    is_repeat: Array
    is_last: Array
    is_measured: Array


def _next_probe(problem: Problem, state: Iterate, on: Face, probe: Probe) -> _Next:
    was_last = state.check.stage == Stage.DOWNHILL
    probed = was_last | (state.check.stage == Stage.CONJUGATE)
    gives_up = probe.leads_down | probe.is_lost
    is_repeat = probed & ~probe.is_resolved & ~probe.is_flat & ~gives_up
    is_last = was_last | (~is_repeat & (probe.is_flat | _is_settled(problem, state, on)))
    fresh = conjugates.direction(problem, state, on, probe.normalised, is_last)
    is_measured = gives_up | (~is_repeat & (was_last | ~(tree.largest(fresh) > 0)))
    move = tree.select(is_repeat, tree.scale(probe.stretch, probe.step), fresh)
    return _Next(move, is_repeat, is_last, is_measured & (state.check.stage != Stage.STEP))


def _length(problem: Problem, state: Iterate, step: Vector, sizes: Vector) -> Array:
    """Relative to the sizes, in the larger of two norms. The second has no units."""
    weights = conjugates.diagonal(problem, state)
    sums = tree.measure(
        products={
            "step": (step, tree.multiply(weights, step)),
            "size": (sizes, tree.multiply(weights, sizes)),
        },
        largest={"entry": step, "largest_size": sizes},
    )
    length = jnp.fmax(sums["entry"] / sums["largest_size"], jnp.sqrt(sums["step"] / sums["size"]))
    return jnp.where(sums["entry"] > 0, length, 0)


def _floor(problem: Problem, state: Iterate) -> Array:
    """The fall in F that rounding explains. Noise only counts once a step has failed to gain it."""
    height = tolerances.height(state)
    noise = jnp.minimum(state.noise, problem.layout.eps**0.5 * height)
    noise = jnp.where(state.check.failures > 0, noise, 0)
    doubt = jnp.minimum(state.conjugates.doubt, tolerances.SLIGHT * height)
    return state.rounding + conjugates.rounding_of_x(problem, state) + doubt + noise


def _passes(problem: Problem, state: Iterate, is_measured: Array) -> tuple[Array, Array]:
    """Whether x passes, and the length of the step."""
    found = state.conjugates
    relative = _length(problem, state, found.step, tolerances.sizes_for_steps(problem, state))
    length = _length(problem, state, found.step, tree.absolute(state.x))
    is_level = found.is_resolved & (found.fall <= _floor(problem, state))
    if problem.tol is None:
        is_short = (relative <= problem.layout.eps**0.5) | (state.check.failures > 0)
        # A longer step along which F is level may still be the slope of a plateau, so it is tried.
        led_nowhere = ~state.outcome.serious | (relative <= tolerances.probe(problem))
        stepped = state.check.stage == Stage.STEP
        passes = is_level & ((is_measured & is_short) | (stepped & led_nowhere))
    else:
        error = jnp.maximum(jnp.where(is_level, relative, length), problem.layout.eps / 2)
        passes = is_measured & found.is_resolved & (error <= problem.tol)
    hides_nothing = found.fall <= _NONSMOOTH_FALL * conjugates.rise(problem, state)
    passes = jnp.where(found.is_nonsmooth, is_measured & found.is_resolved & hides_nothing, passes)
    return passes, jnp.minimum(length, relative)


def _proposal(problem: Problem, state: Iterate, on: Face, move: Vector) -> tuple[Proposal, Array]:
    """A probe goes downhill, or the other way if only there is room. Also says if it was cut."""
    stage = state.check.stage
    is_step = stage == Stage.STEP
    may_turn = stage == Stage.CONJUGATE
    is_uphill = may_turn & (tree.inner(move, on.slope) > 0)
    move = tree.select(is_uphill, tree.scale(-1, move), move)
    ahead = on.room(move)
    behind = on.room(tree.scale(-1, move))
    turns = may_turn & (ahead < 1) & (behind > ahead)
    fraction = jnp.where(is_step, 1, jnp.minimum(0.9 * jnp.where(turns, behind, ahead), 1))
    point = on.point(tree.scale(jnp.where(turns, -fraction, fraction), move))
    s = tree.subtract(point, state.x)
    gain = -tree.inner(s, tree.add(on.slope, tree.scale(0.5, on.bend(s))))
    proposal = state.proposal._replace(
        point=point,
        error=jnp.zeros_like(state.f),
        gain=None if state.psi is None else gain,
        step_size=jnp.ones_like(state.f),
        pending=stage != Stage.NONE,
        from_dual=jnp.array(False),
        is_probe=stage != Stage.NONE,
    )
    return proposal, fraction < 1


def _measure(problem: Problem, state: Iterate) -> tuple[Conjugates, Face, Probe, _Next]:
    """Take in the last probe, and find the next."""
    begins = state.check.stage == Stage.MEASURE
    slight = conjugates.least_rise(problem, state.rounding) / problem.layout.size
    found = tree.select(begins, conjugates.begin(problem, state), state.conjugates)
    on = face.at(problem, state._replace(conjugates=found), slight)
    probe = reduce.once(curvature.read(problem, state._replace(conjugates=found), on))
    found = _with_probe(problem, state._replace(conjugates=found), on, probe)
    on = face.after(on, state._replace(conjugates=found))
    following = _next_probe(problem, state._replace(conjugates=found), on, probe)

    def finish(found: Conjugates) -> Conjugates:
        found = found._replace(is_limited=jnp.array(False))
        if face.has_edges(problem):
            bent = bent_step.within(on.edges, found)
            found = bent._replace(fall=jnp.where(state.check.failures > 0, bent.fall, found.fall))
        settled = found.fall - tree.inner(on.slope, on.settling)
        return found._replace(step=tree.add(found.step, on.settling), fall=settled)

    return control.update_if(following.is_measured, finish, found), on, probe, following


def advance(problem: Problem, state: Iterate) -> tuple[Iterate, Result]:
    """End the run, send it back to the search, or set the next probe."""
    found, on, probe, following = _measure(problem, _from_aggregate(state))
    state = state._replace(conjugates=found)
    is_sharp = probe.is_sharp & problem.has_dual
    passes, length = _passes(problem, state, following.is_measured)

    last = state.outcome
    stepped = state.check.stage == Stage.STEP
    retries = stepped & ~last.serious & (found.repeats < _TRIALS)
    retries &= last.predicted > tolerances.noise(state)
    ended = stepped & ~retries
    improved = ended & (
        progress.fell_just_now(state) | found.is_nonsmooth | (found.is_limited & last.serious)
    )
    failed = ended & ~improved
    is_final = failed & (state.check.failures > 0)
    is_slight = found.fall <= tolerances.slight_fall(state) + _floor(problem, state)
    status = first_that_holds(
        (passes & ~is_sharp, Status.CONVERGED),
        (is_final & is_slight, Status.PRECISION_LIMIT),
        (is_final, Status.STALLED),
    )
    stage = first_that_holds(
        (is_sharp, Stage.NONSMOOTH),
        (ended, Stage.NONE),
        (following.is_measured | stepped, Stage.STEP),
        (following.is_last, Stage.DOWNHILL),
        otherwise=Stage.CONJUGATE,
    )
    check = state.check._replace(stage=stage, failures=state.check.failures + failed)

    shorter = tree.scale(
        tolerances.backtracking_factor(last), tree.subtract(state.proposal.point, state.x)
    )
    move = tree.select(following.is_measured, found.step, following.move)
    move = tree.select(stepped, shorter, move)
    proposal, is_cut = _proposal(problem, state._replace(check=check), on, move)
    again = (following.is_repeat & ~following.is_measured) | retries
    was_limited = found.is_limited | (probe.is_too_long & (found.repeats > 0))
    state = state._replace(
        status=status,
        residual=jnp.where(following.is_measured & ~found.is_nonsmooth, length, state.residual),
        roughness=jnp.where(ended & found.is_nonsmooth & ~passes, 1, state.roughness),
        proposal=proposal,
        batch_end=state.num_evals + 1,
        progress=progress.after_newton(state, following.is_measured, ended),
        check=check,
        conjugates=found._replace(
            repeats=jnp.where(again, found.repeats + 1, 0),
            is_limited=jnp.where(
                stage == Stage.STEP, found.is_limited & ~stepped, is_cut | (again & was_limited)
            ),
        ),
    )
    return state, Result(improved=improved, failed=failed & ~last.serious)
