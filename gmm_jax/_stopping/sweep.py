"""One turn of the measurement of Newton's step: take in the last probe, and find the next."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gmm_jax._core import tolerances
from gmm_jax._core.constants import TRIAL
from gmm_jax._core.states import Conjugates, Iterate, Stage
from gmm_jax._jax import control, reduce
from gmm_jax._linalg import tree
from gmm_jax._linalg.vector import Vector
from gmm_jax._problem.problem import Problem
from gmm_jax._stopping import bent_step, conjugates, curvature, face
from gmm_jax._stopping.conjugates import Gauge, Preconditioner
from gmm_jax._stopping.constants import NEWTON
from gmm_jax._stopping.curvature import Probe
from gmm_jax._stopping.face import Face


class Turn(NamedTuple):
    found: Conjugates
    face: Face
    gauge: Gauge
    probe: Probe  # the last
    move: Vector  # the next
    is_repeat: Array
    is_last: Array
    is_measured: Array  # then there is no next


def _from_aggregate(state: Iterate) -> Iterate:
    """At a nonsmooth point the aggregate stands in for the gradient. Elsewhere they are equal."""
    aggregate = state.proposal.aggregate
    offset = state.gradient - aggregate
    change = state.outcome.gradient_change + offset
    outcome = state.outcome._replace(gradient_change=change)
    return state._replace(gradient=aggregate, outcome=outcome)


def _with_probe(state: Iterate, probe: Probe) -> Conjugates:
    """The step gains a resolved direction, and a way down. It loses its part along a flat one."""
    stage = state.check.stage
    s, c = probe.normalised
    found = conjugates.store(state.conjugates, s, c, probe.is_resolved)
    is_flat = probe.is_flat & (stage == Stage.CONJUGATE)
    multiple = jnp.where(probe.is_resolved, probe.slope * probe.unit * probe.unit, 0)
    multiple = jnp.where(is_flat, probe.along, multiple)
    multiple = jnp.where(probe.leads_down, jnp.where(probe.slope > 0, 2, -2), multiple)
    change = Vector(jnp.where(multiple != 0, multiple * block, 0) for block in probe.step)
    gain = jnp.where(multiple != 0, multiple * probe.slope / 2, 0)
    # A real slope that no probe can follow may hide any fall.
    gain = jnp.where(probe.is_lost, tolerances.slight_fall(state) / TRIAL.slight, gain)
    share = jnp.where(probe.is_resolved, probe.share * probe.unit, 0)
    doubt = jnp.where(probe.is_resolved, probe.rounding * probe.unit, 0)
    # A direction may be flat only because the dtype cannot resolve it.
    is_unclear = is_flat & ~probe.is_redundant & ~found.is_nonsmooth
    is_unclear |= probe.is_on_wall
    return found._replace(
        probes=found.probes + ((stage == Stage.CONJUGATE) | (stage == Stage.DOWNHILL)),
        left_over=found.left_over - share * c,
        step=found.step - change,
        fall=found.fall + gain,
        doubt=found.doubt + doubt**2,
        is_resolved=found.is_resolved & ~(probe.leads_down | probe.is_lost | is_unclear),
    )


def _is_barely_pinned(state: Iterate, on: Face, gauge: Gauge) -> Array:
    """Whether that holds for any entry. Only the whole face shows if such an entry can leave."""

    def weakness(way: Array, slope: Array, weight: Array) -> Array:
        hold = jnp.maximum((jnp.conj(way) * slope).real, 0)
        return jnp.where((way != 0) & (weight > 0), jnp.sqrt(weight) / hold, 0)

    weakest = tree.largest(tree.each(weakness, on.exits, on.slope, gauge.weights))
    rounding = tolerances.noise(state) + gauge.rounding_of_x
    return weakest**-2 <= NEWTON.barely * rounding


def _is_settled(state: Iterate, on: Face, gauge: Gauge, inverse: Preconditioner) -> Array:
    """Whether no direction is hidden any more. Each began with a share of 1 in what is left."""
    found = state.conjugates
    on_face = on.pull(found.left_over)
    sums = tree.measure(
        products={"left": (on_face, inverse.diagonal * on_face)},
        largest={"slope": on.slope},
    )
    probes = found.probes.astype(state.f.dtype)
    # Earlier probes do not count as search, or each measurement could double the last.
    searched = jnp.minimum(state.num_evals - found.probes, 2 * state.num_steps).astype(probes.dtype)
    spent = jnp.minimum(probes / (NEWTON.usual_probes + searched / 4), 1)
    is_explained = (
        sums["left"] <= NEWTON.left_at_first * (NEWTON.left_at_last / NEWTON.left_at_first) ** spent
    )
    if face.has_edges(on.problem):
        is_explained &= (spent == 1) | ~_is_barely_pinned(state, on, gauge)
    is_spent = jnp.where(found.is_nonsmooth, spent == 1, probes > NEWTON.most_probes + searched)
    return is_explained | (found.size >= on.dimension) | is_spent | (sums["slope"] == 0)


def _direction(turn: Turn, z: Vector, inverse: Preconditioner) -> tuple[Vector, Array]:
    """A new direction down z, and the length of a probe along it. The last may leave the face."""
    on = turn.face
    weights = turn.gauge.weights
    d = on.push(inverse.apply(on.pull(z)))
    d = Vector(jnp.where(turn.found.size < on.dimension, block, 0) for block in d)
    if face.has_edges(on.problem):
        h = tree.each(lambda weight, h: jnp.where(weight > 0, 1 / weight, h), weights, on.h)
        leaves = Vector(block & turn.is_last for block in on.released(z))
        d = tree.each(jnp.where, leaves, h * z, d)
    new = conjugates.new_direction(turn.found, turn.probe.normalised, d)
    sums = tree.measure(
        products={
            "by_metric": (d, z),
            "by_diagonal": (new, weights * new),
            "slope": (new, on.slope),
        },
        largest={"entry": new},
    )
    # The curvature is hardly more than that of the diagonal.
    at_most = jnp.where(sums["by_diagonal"] > 0, NEWTON.aim * sums["by_diagonal"], jnp.inf)
    expected = jnp.minimum(jnp.abs(sums["by_metric"]), at_most)
    length = jnp.sqrt(NEWTON.aim * turn.gauge.rise) / jnp.sqrt(expected)
    length = jnp.where((expected > 0) & (sums["entry"] > 0), length, 0)
    return new, jnp.where(turn.is_last | (sums["slope"] > 0), -length, length)


def _within_edges(state: Iterate, on: Face, found: Conjugates) -> Conjugates:
    """A bend may hide a fall beyond it, so the first bent step is always taken."""
    bent = bent_step.within(on.edges, found)
    fall = jnp.where(state.check.failures > 0, bent.fall, found.fall)
    step = bent.step + on.settling
    pinned = tree.each(lambda free, step: jnp.where(free, 0, step), on.free, step)
    return bent._replace(
        step=step,
        fall=fall - tree.inner(on.slope, on.settling),
        is_limited=bent.is_limited | (tree.largest(pinned) > 0),
    )


def turn(problem: Problem, state: Iterate) -> Turn:
    stage = state.check.stage
    state = _from_aggregate(state) if problem.has_dual else state
    inverse = conjugates.preconditioner(problem, state)
    found = tree.select(stage == Stage.MEASURE, conjugates.begin(state, inverse), state.conjugates)
    state = state._replace(conjugates=found)
    on = face.at(problem, state)
    gauge = conjugates.gauge(problem, state)
    probe = curvature.read(problem, state, on, gauge)
    found = _with_probe(state, probe)
    state = state._replace(conjugates=found)
    on = face.after(on, state)

    was_last = stage == Stage.DOWNHILL
    gives_up = probe.leads_down | probe.is_lost
    is_repeat = was_last | (stage == Stage.CONJUGATE)
    is_repeat &= ~probe.is_resolved & ~probe.is_flat & ~gives_up
    # The pairs lead along the flattest direction first. If that is flat, or bounds block it, the
    # diagonal goes on. For a redundant direction is only known by how well the others are curved.
    is_early = ~found.is_nonsmooth & (found.size < NEWTON.many)
    is_cut_short = found.is_limited & face.has_edges(problem)
    is_blocked = probe.is_flat & ~found.was_blocked & (is_early | is_cut_short)
    is_settled = (probe.is_flat & ~is_blocked) | _is_settled(state, on, gauge, inverse)
    is_last = was_last | (~is_repeat & is_settled)
    found = found._replace(was_blocked=found.was_blocked | is_blocked)
    found, is_repeat, is_last = reduce.once((found, is_repeat, is_last))
    so_far = Turn(found, on, gauge, probe, probe.step, is_repeat, is_last, gives_up)

    # The last probe follows what is left of the gradient.
    z = conjugates.beyond(found, tree.select(is_last, on.slope, found.left_over))
    inverse = inverse.without_pairs(found.was_blocked)
    direction, length = _direction(so_far, z, inverse)
    is_measured = gives_up | (~is_repeat & (was_last | (length == 0)))
    is_measured &= stage != Stage.STEP
    stretch = jnp.where(~was_last & (probe.slope > 0), -probe.stretch, probe.stretch)
    factor, is_measured = reduce.once((jnp.where(is_repeat, stretch, length), is_measured))
    # The face is that of a prox step from x. If that is a vertex, x may only be on its way there.
    is_blind = is_measured & (stage == Stage.MEASURE)
    is_blind &= state.outcome.decrease > tolerances.noise(state)
    found = found._replace(
        is_resolved=found.is_resolved & ~is_blind,
        left_over=tree.select(is_last, found.left_over, z),
        is_limited=found.is_limited & ~is_measured,
    )
    if face.has_edges(problem):
        found = control.update_if(is_measured, lambda it: _within_edges(state, on, it), found)
    move = factor * tree.select(is_repeat, probe.step, direction)
    return so_far._replace(found=found, move=move, is_measured=is_measured)
