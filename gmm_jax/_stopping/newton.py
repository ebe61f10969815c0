"""The last test at a smooth point: Newton's step is short, and promises no real fall in F.

    MEASURE -> CONJUGATE, until no direction is hidden -> DOWNHILL -> STEP, unless x has passed

`conjugates.py` measures the step. If x does not pass, the step is a trial, and the search goes on.
"""

import jax.numpy as jnp
from jax import Array

from gmm_jax._core import tolerances
from gmm_jax._core.states import Iterate, Proposal, Stage, Status, first_that_holds
from gmm_jax._jax import reduce
from gmm_jax._linalg import tree
from gmm_jax._linalg.tree import Vector
from gmm_jax._problem.problem import Problem
from gmm_jax._stopping import conjugates, face, progress
from gmm_jax._stopping.check import Result
from gmm_jax._stopping.face import Face

# No direction is hidden once this much is left of the random right-hand side: at first, and after
# this many probes and a quarter of the run's calls.
_LEFT_AT_FIRST = 1e-6
_LEFT_AT_LAST = 0.1
_USUAL_PROBES = 30
# The probes end after this many, beside as many as the run has made calls.
_MOST_PROBES = 100
# A fall below this fraction of F may be hidden by its noise. A greater one must be found.
_SLIGHT = 1e-3
# Trials along Newton's step.
_TRIALS = 4


def _is_settled(problem: Problem, state: Iterate, on: Face, left: Array) -> Array:
    found = state.conjugates
    probes = found.probes.astype(left.dtype)
    searched = (state.num_evals - found.probes).astype(left.dtype)
    spent = jnp.minimum(probes / (_USUAL_PROBES + searched / 4), 1)
    is_explained = left <= _LEFT_AT_FIRST * (_LEFT_AT_LAST / _LEFT_AT_FIRST) ** spent
    free = tree.total(jnp.sum(f) * (1 + jnp.iscomplexobj(x)) for f, x in zip(on.free, state.x))
    return is_explained | (found.size >= free)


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
    noise = jnp.where(
        state.check.failures > 0, jnp.minimum(state.noise, problem.layout.eps**0.5 * height), 0
    )
    doubt = jnp.minimum(state.conjugates.doubt, _SLIGHT * height)
    return state.rounding + conjugates.rounding_of_x(problem, state) + doubt + noise


def _proposal(
    problem: Problem, state: Iterate, on: Face, move: Vector, is_step: Array
) -> tuple[Proposal, Array]:
    """A probe goes downhill, or the other way if only there is room. Also says if it was cut."""
    down = jnp.where(~is_step & (tree.inner(move, on.slope) > 0), -1, 1).astype(state.f.dtype)
    move = tree.scale(down, move)
    ahead = on.room(move)
    behind = on.room(tree.scale(-1, move))
    turns = ~is_step & (state.check.stage == Stage.CONJUGATE) & (ahead < 1) & (behind > ahead)
    room = jnp.where(turns, behind, ahead)
    # A step goes a little past the bound, to end exactly on it.
    fraction = jnp.minimum(room * jnp.where(is_step, 1 + 8 * problem.layout.eps, 0.9), 1)
    move = tree.scale(jnp.where(turns, -fraction, fraction), move)
    point = on.point(tree.select(is_step, tree.add(move, on.settling), move))
    s = tree.subtract(point, state.x)
    gain = -tree.inner(s, tree.add(on.slope, tree.scale(0.5, on.bend(s))))
    yes = jnp.array(True)
    proposal = state.proposal._replace(
        point=point,
        aggregate=state.gradient,
        error=jnp.zeros_like(state.f),
        gain=None if state.psi is None else gain,
        step_size=jnp.ones_like(state.f),
        pending=yes,
        from_dual=~yes,
        is_probe=yes,
    )
    return proposal, fraction < 1


def advance(problem: Problem, state: Iterate) -> tuple[Iterate, Result]:
    """End the run, send it back to the search, or set the next probe."""
    eps = problem.layout.eps
    before = state.check.stage
    begins = before == Stage.MEASURE
    stepped = before == Stage.STEP
    probed = ~begins & ~stepped
    was_last = before == Stage.DOWNHILL
    on = face.at(
        problem, state, conjugates.least_rise(problem, state.rounding) / problem.layout.size
    )
    first = conjugates.begin(problem, state, on)._replace(fall=state.conjugates.fall)
    state = state._replace(conjugates=tree.select(begins, first, state.conjugates))

    probe = conjugates.read(problem, state, on, was_last)
    has_dual = problem.cuts > 1 and state.metric is not None
    is_sharp = probed & probe.is_sharp & has_dual
    probe = reduce.once(
        probe._replace(
            is_resolved=probed & probe.is_resolved,
            is_flat=probed & probe.is_flat,
            leads_down=probed & probe.leads_down,
            is_lost=probed & probe.is_lost,
        )
    )
    found = conjugates.with_probe(state.conjugates, probe)
    state = state._replace(conjugates=found._replace(probes=found.probes + probed))
    z, left = conjugates.left_over(problem, state, on)
    level_step = conjugates.without(problem, state, probe)
    is_flat = probe.is_flat & ~was_last
    step = tree.select(is_flat, level_step, found.step)
    step = tree.select(probe.leads_down, tree.scale(-jnp.sign(probe.slope), probe.step), step)
    is_spent = found.probes > _MOST_PROBES + state.num_evals - found.probes
    is_settled = _is_settled(problem, state, on, left) | is_flat
    gives_up = probe.leads_down | probe.is_lost | is_spent
    found = state.conjugates._replace(
        left_over=z,
        step=step,
        fall=found.fall + jnp.where(probe.leads_down, jnp.abs(probe.slope), 0),
        is_resolved=found.is_resolved & ~gives_up & (probe.has_gap | ~is_flat),
    )
    state = state._replace(conjugates=found)

    repeats = probed & ~probe.is_resolved & ~probe.is_flat
    is_last = was_last | (is_settled & ~repeats)
    fresh = conjugates.direction(problem, state, on, probe, is_last)
    is_measured = ~stepped & (
        gives_up | (was_last & ~repeats) | (~repeats & ~(tree.largest(fresh) > 0))
    )

    whole_step = tree.add(step, on.settling)
    length = _length(problem, state, whole_step, tree.absolute(state.x))
    relative = _length(problem, state, whole_step, tolerances.sizes_for_steps(problem, state))
    is_level = found.is_resolved & (found.fall <= _floor(problem, state))
    last = state.outcome
    if problem.tol is None:
        passes = is_measured & is_level & ((relative <= eps**0.5) | (state.check.failures > 0))
        passes |= stepped & is_level & (~last.serious | (relative <= tolerances.probe(problem)))
    else:
        passes = (
            is_measured
            & found.is_resolved
            & (jnp.maximum(jnp.where(is_level, relative, length), eps / 2) <= problem.tol)
        )

    retries = (
        stepped
        & ~passes
        & ~last.serious
        & (found.repeats < _TRIALS)
        & (last.predicted > tolerances.noise(state))
    )
    ended = stepped & ~passes & ~retries
    improved = ended & progress.fell_just_now(state)
    failed = ended & ~improved
    final = failed & (state.check.failures > 0)
    is_slight = found.fall <= _SLIGHT * (
        tolerances.height(state) + state.first_value - state.value
    ) + _floor(problem, state)
    status = first_that_holds(
        (passes & ~is_sharp, Status.CONVERGED),
        (final & is_slight, Status.PRECISION_LIMIT),
        (final, Status.STALLED),
    )
    stage = first_that_holds(
        (is_sharp, Stage.NONSMOOTH),
        (ended, Stage.NONE),
        (is_measured | stepped, Stage.STEP),
        (is_last, Stage.DOWNHILL),
        otherwise=Stage.CONJUGATE,
    )
    is_step = stage == Stage.STEP
    move = tree.select(repeats, tree.scale(probe.stretch, probe.step), fresh)
    move = tree.select(is_measured, step, move)
    move = tree.select(
        stepped,
        tree.scale(
            tolerances.backtracking_factor(last), tree.subtract(state.proposal.point, state.x)
        ),
        move,
    )
    state = state._replace(check=state.check._replace(stage=stage))
    proposal, is_cut = _proposal(problem, state, on, move, is_step)
    again = (repeats & ~is_measured) | retries
    resumes = improved | (failed & ~final)
    state = state._replace(
        status=status,
        residual=jnp.where(is_measured, jnp.minimum(length, relative), state.residual),
        roughness=jnp.where(status == Status.RUNNING, state.roughness, 0),
        proposal=proposal._replace(pending=stage != Stage.NONE, is_probe=stage != Stage.NONE),
        batch_end=state.num_evals + 1,
        progress=progress.restarted(state, resumes),
        check=state.check._replace(failures=state.check.failures + (failed & ~final)),
        conjugates=found._replace(
            repeats=jnp.where(again, found.repeats + 1, 0),
            is_limited=is_cut
            | (again & (found.is_limited | (probe.is_too_long & (found.repeats > 0)))),
        ),
    )
    return state, Result(improved=improved, failed=failed & ~final & ~last.serious)
