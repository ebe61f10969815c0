"""An accelerated gradient method with memory, for a convex f with a Lipschitz gradient.

It keeps a weight A, an anchor x0, and a mix l of cuts of f such that

    A F(x) <= min_u  A (l(u) + psi(u)) + |u - x0|^2 / 2,    so    F(x) - F* <= |x0 - x*|^2 / (2 A).

With v that minimiser, a step is two calls of f, at points that are both feasible:

    y = (A x + a v) / (A + a),   where L a^2 = A + a
    z = prox(y - grad f(y) / L),   which must pass the test on L; else L doubles, and y changes

The cut at y then keeps the invariant for A + a. Frank-Wolfe looks for a better mix of all the cuts,
and A grows as far as that allows. `docs/accelerated.md` has the proof, with the restarts.

The driver's batch of trials is the backtracking on L. t stands for 1 / L.

References:
    Nesterov (2013), Gradient methods for minimizing composite functions, for the invariant.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gmm_jax._core import bundle, frank_wolfe, measurement, moves, steps, tolerances
from gmm_jax._core.frank_wolfe import Dual, average
from gmm_jax._core.measurement import Measured
from gmm_jax._core.quasi_newton import in_range
from gmm_jax._core.states import (
    Iterate,
    Proposal,
    blank,
    has_started,
)
from gmm_jax._jax import control, reduce
from gmm_jax._linalg import tree
from gmm_jax._linalg.vector import Vector
from gmm_jax._methods.paper import after_batch, tasks
from gmm_jax._problem.method import AcceleratedMethod
from gmm_jax._problem.problem import Problem

__all__ = ["after_batch", "observe", "propose", "start", "tasks"]


@dataclasses.dataclass(frozen=True)
class Constants:
    """The tuned numbers of the method."""

    # Each step first tries this fraction of the last L.
    relaxation: float = 0.9
    # With no L0, the first step moves x by this fraction of its largest entry, or of 1.
    first_step: float = 0.1
    # Frank-Wolfe and Newton's step on A take turns this often, and the former stops once a better
    # mix could add only this fraction to A. Any mix is valid.
    turns: int = 2
    gap: float = 0.01
    # A turn adds at most this many times A. After a leap, A would be slow to double for a restart.
    max_growth: float = 10.0
    # x has settled if it moved by this fraction of its distance from the anchor while A doubled.
    settled: float = 0.1
    # A must reach a threshold before a restart. That grows by this factor, unless F has fallen that
    # many times less than between the last two restarts.
    threshold_growth: float = 4.0
    # f is not convex if a cut lies above it by this many times the noise.
    concave: float = 100.0


TUNED = Constants()


class Acceleration(NamedTuple):
    """What the accelerated method keeps beside x and the cuts."""

    weight: Array  # A
    anchor: Vector  # the point of the last restart
    minimiser: Vector  # v
    is_ahead: Array  # whether f is known at y, so that z comes next
    ahead: Vector  # y
    gradient: Vector  # of f there
    error: Array  # the linearisation error of that cut at x
    marked_weight: Array  # A when it had last doubled
    marked_point: Vector  # x then
    threshold: Array  # the least A for a restart
    fall: Array  # of F since the last restart
    last_fall: Array  # and between the last two

    @staticmethod
    def afresh(x: Vector) -> "Acceleration":
        zero = jnp.zeros((), x[0].real.dtype)
        return Acceleration(
            weight=zero,
            anchor=x,
            minimiser=x,
            is_ahead=jnp.array(False),
            ahead=x,
            gradient=tree.zeros_like(x),
            error=zero,
            marked_weight=zero,
            marked_point=x,
            threshold=zero,
            fall=zero,
            last_fall=zero + jnp.inf,
        )


def _settings(problem: Problem) -> AcceleratedMethod:
    assert isinstance(problem.method, AcceleratedMethod)
    return problem.method


def _own(state: Iterate) -> Acceleration:
    assert isinstance(state.own, Acceleration)
    return state.own


def start(problem: Problem, x0: Vector) -> Iterate:
    """Slot 0 of the bundle holds the mix l. The others are a ring buffer of the newest cuts."""
    x = problem.enter(x0)
    cuts = bundle.empty(problem.cuts, x, with_norms=False)
    L0 = _settings(problem).L0
    state = blank(problem, x, cuts, None, 1 / (L0 or 1))
    return state._replace(own=Acceleration.afresh(x))


def _increment(weight: Array, t: Array) -> Array:
    """The root a of `a^2 / t = A + a`."""
    return t / 2 + jnp.sqrt(t) * jnp.sqrt(t / 4 + weight)


def propose(problem: Problem, state: Iterate) -> Proposal:
    """The pending proposal if there is one. Else y, or z once f is known at y."""
    own = _own(state)
    t = state.step_size
    a = _increment(own.weight, t)

    def y() -> Vector:
        towards_v = a / (own.weight + a) * (own.minimiser - state.x)
        return problem.enter(state.x + towards_v)  # rounding could cross a bound

    def z() -> Vector:
        return steps.in_geometry(problem, own.ahead, t).step(own.gradient).point

    point = steps.Step(control.switch(own.is_ahead, (y, z), state), None)
    step, _ = steps.within(problem, state.x, point, tree.ones_like(state.x), jnp.inf)
    gain = None
    if state.psi is not None:  # the prox gives a subgradient of psi at z, and none at y
        h = t * problem.geometry.diagonal(state.x)
        of_psi = (own.ahead - step.point) / h - own.gradient
        gain = tree.inner(state.gradient + of_psi, state.x - step.point)
        gain = jnp.where(own.is_ahead, gain, jnp.inf)
    no = jnp.array(False)
    new = state.proposal._replace(
        point=step.point,
        aggregate=state.gradient,
        error=jnp.zeros_like(t),
        gain=gain,
        step_size=t,
        from_dual=no,
        is_probe=no,
    )
    return tree.select(state.proposal.pending, state.proposal, new)


class _Model(NamedTuple):
    """The right side of the invariant, for one mix of the cuts and one A."""

    mix: Array
    weight: Array
    step: steps.Step  # to v
    decreases: Array  # f(x) less each cut at v: the gradient of the dual
    distance: Array  # |v - x0|^2 / 2
    slack: Array  # the right side less the left one, over A


def _model(problem: Problem, state: Iterate, mix: Array, weight: Array) -> _Model:
    cuts = state.bundle
    anchor = _own(state).anchor
    step = steps.in_geometry(problem, anchor, weight).step(tree.combine(mix, cuts.gradients))
    slopes = tree.project(cuts.gradients, step.point - state.x)
    decreases = bundle.decreases(cuts, slopes)
    if step.gain is None:  # B may be known only by its inverse
        away = anchor - step.point
        distance = weight * tree.inner(tree.combine(mix, cuts.gradients), away) / 2
    else:
        distance = weight * step.gain / 2
    slack = distance / weight - average(mix, decreases)
    if state.psi is not None:
        slack += problem.psi.value(step.point) - state.psi
    return _Model(mix, weight, step, decreases, distance, slack)


def _raised(problem: Problem, state: Iterate, first: _Model) -> tuple[_Model, Array]:
    """A better mix, and as large an A as it allows. Also counts the Frank-Wolfe steps.

    The slack is convex in A, with the slope `-distance / A^2`, so Newton's step never overshoots.
    """
    cuts = state.bundle
    filled = jnp.isfinite(cuts.errors)

    def turn(carry: tuple[_Model, Array, Array]) -> tuple[_Model, Array, Array]:
        old, count, turns = carry
        stepper = steps.in_geometry(problem, _own(state).anchor, old.weight)
        hessian = stepper.hessian(old.step, cuts.gradients)
        dual, _ = frank_wolfe.fully_corrective(
            jnp.where(filled[None] & filled[:, None], hessian, 0),
            Dual(old.mix, old.decreases, count),
            lambda _: TUNED.gap * old.distance / old.weight,
        )
        new = _model(problem, state, dual.weights, old.weight)
        best = tree.select(new.slack > old.slack, new, old)
        growth = (best.slack - tolerances.noise(state)) * best.weight / best.distance
        growth = jnp.where(
            (growth > 0) & (best.distance > 0), jnp.minimum(growth, TUNED.max_growth), 0
        )
        weight = best.weight * (1 + growth)
        return _model(problem, state, best.mix, in_range(weight)), dual.steps, turns + 1

    start = (first, jnp.int32(0), jnp.int32(0))
    return control.while_loop(lambda carry: carry[2] < TUNED.turns, turn, start)[:2]


def _at_x(state: Iterate, own: Acceleration) -> Acceleration:
    """While A is zero, y is x, where f is known."""
    zero = jnp.zeros_like(own.error)
    return own._replace(
        is_ahead=jnp.array(True), ahead=state.x, gradient=state.gradient, error=zero
    )


def _restarted(state: Iterate, own: Acceleration) -> Acceleration:
    """With x as the anchor. The cuts stay."""
    zero = jnp.zeros_like(own.weight)
    return _at_x(state, own)._replace(
        weight=zero, anchor=state.x, minimiser=state.x, marked_weight=zero, fall=zero
    )


def _restarted_if_due(state: Iterate) -> Iterate:
    """Once x has settled far from the anchor, the bound gains more from a new one than from A."""
    own = _own(state)
    recent = state.x - own.marked_point
    whole = state.x - own.anchor
    squares = tree.measure({"recent": (recent, recent), "whole": (whole, whole)})
    has_doubled = own.weight >= 2 * own.marked_weight
    has_settled = squares["recent"] <= TUNED.settled**2 * squares["whole"]
    is_due = has_doubled & has_settled & (own.marked_weight > 0) & (own.weight >= own.threshold)

    threshold = jnp.where(own.threshold > 0, own.threshold, own.weight / 2)
    is_slow = TUNED.threshold_growth * own.fall > own.last_fall
    threshold = in_range(jnp.where(is_slow, TUNED.threshold_growth * threshold, threshold))
    restarted = _restarted(state, own)._replace(threshold=threshold, last_fall=own.fall)
    marked = own._replace(marked_weight=own.weight, marked_point=state.x)
    own = tree.select(is_due, restarted, tree.select(has_doubled, marked, own))
    return state._replace(own=own)


def _with_mix(state: Iterate, gradient: Vector, error: Array) -> Iterate:
    gradients = tree.set_row(state.bundle.gradients, jnp.int32(0), gradient)
    errors = state.bundle.errors.at[0].set(error)
    return state._replace(bundle=state.bundle._replace(gradients=gradients, errors=errors))


def _finish_step(problem: Problem, state: Iterate) -> Iterate:
    """Mix the cut at y into l, raise A, and find the next v."""
    own = _own(state)
    a = _increment(own.weight, state.step_size)

    def mixed(rows: Array, new: Array) -> Array:
        return jnp.where(own.weight > 0, rows[0] + a / (own.weight + a) * (new - rows[0]), new)

    gradient = tree.each(mixed, state.bundle.gradients, own.gradient)
    state = _with_mix(state, gradient, mixed(state.bundle.errors, own.error))
    cuts = state.bundle
    model = _model(problem, state, jnp.zeros_like(cuts.errors).at[0].set(1), own.weight + a)
    if problem.cuts > 1:
        model, count = _raised(problem, state, model)
        gradient = tree.combine(model.mix, cuts.gradients)
        state = _with_mix(state, gradient, average(model.mix, cuts.errors))
        state = state._replace(num_dual_steps=state.num_dual_steps + count)
    own = own._replace(weight=model.weight, minimiser=model.step.point)
    state = state._replace(own=own, step_size=in_range(state.step_size / TUNED.relaxation))
    return _restarted_if_due(state)


def _with_cut(state: Iterate, gradient: Vector, error: Array, enabled: Array) -> Iterate:
    """Write over the oldest cut of the ring."""
    cuts = state.bundle
    if cuts.errors.size == 1:
        return state
    slot = cuts.newest % (cuts.errors.size - 1) + 1
    cuts = cuts._replace(
        gradients=tree.set_row(cuts.gradients, slot, gradient, enabled),
        errors=jnp.where(enabled, cuts.errors.at[slot].set(error), cuts.errors),
        newest=jnp.where(enabled, slot, cuts.newest),
    )
    return state._replace(bundle=cuts)


def _first_step_size(problem: Problem, state: Iterate) -> Array:
    if _settings(problem).L0 is not None:
        return state.step_size
    size = tree.largest(state.x)
    steepest = tree.largest(problem.geometry.inverse(state.gradient))
    t = TUNED.first_step * jnp.where(size > 0, size, 1) / steepest
    return jnp.where(steepest > 0, in_range(t), 1)


def _passes(problem: Problem, state: Iterate, proposal: Proposal, seen: Measured) -> Array:
    """The test on L: f(z) lies above the cut at y by no more than `L |z - y|^2 / 2`."""
    own = _own(state)
    from_y = proposal.point - own.ahead
    sums = tree.measure(
        {
            "slope": (own.gradient, proposal.point - state.x),
            "descent": (own.gradient, from_y),
            "curvature": (seen.gradient - own.gradient, from_y),
        }
    )
    # Where noise hides that height in the values, the trapezoid rule on the gradients gives it.
    height = seen.outcome.change + own.error - sums["slope"]
    is_hidden = jnp.abs(height - sums["curvature"] / 2) <= 2 * (state.rounding + seen.noise)
    height = jnp.where(is_hidden, sums["curvature"] / 2, height)
    if problem.is_free:
        return height <= -sums["descent"] / 2
    return height <= problem.geometry.distance(own.ahead, proposal.point) / proposal.step_size


def _without_false_cuts(state: Iterate) -> Iterate:
    """A cut above f(x) shows that f is not convex. The method then starts afresh from x."""
    errors = state.bundle.errors
    is_concave = reduce.smallest(errors) < -TUNED.concave * tolerances.noise(state)
    own = _own(state)
    return state._replace(
        bundle=state.bundle._replace(errors=jnp.where(is_concave, jnp.inf, errors)),
        own=tree.select(is_concave, _restarted(state, own), own),
    )


def observe(
    problem: Problem, state: Iterate, proposal: Proposal, f: Array, gradient: Vector
) -> Iterate:
    """Take in f and its gradient at the proposed point."""
    own = _own(state)
    is_first = ~has_started(state)
    searching = ~is_first & ~proposal.is_probe
    seen = measurement.measure(problem, state, proposal, f, gradient)
    outcome = seen.outcome
    s = proposal.point - state.x
    reaches_y = searching & outcome.finite & ~own.is_ahead
    passes = searching & outcome.finite & own.is_ahead & _passes(problem, state, proposal, seen)

    # Any lower F keeps the invariant. So x is the best z so far, or a probe that was better.
    helps = proposal.is_probe & moves.is_serious(state, proposal, seen)
    serious = helps | (passes & (outcome.decrease > 0))
    state = moves.move(problem, state._replace(proposal=proposal), proposal, seen, serious)

    # The errors of all cuts are kept at x.
    def shifted(errors: Array, slopes: Array) -> Array:
        return jnp.where(serious, errors + outcome.change - slopes, errors)

    errors = shifted(state.bundle.errors, tree.project(state.bundle.gradients, s))
    state = state._replace(bundle=state.bundle._replace(errors=errors))
    error = jnp.where(state.outcome.serious, 0, outcome.error)
    state = _with_cut(state, seen.gradient, error, outcome.finite & ~proposal.is_probe)
    own = own._replace(
        is_ahead=reaches_y,
        ahead=tree.select(reaches_y, proposal.point, own.ahead),
        gradient=tree.select(reaches_y, seen.gradient, own.gradient),
        error=jnp.where(reaches_y, error, shifted(own.error, tree.inner(own.gradient, s))),
        fall=own.fall + jnp.where(serious, outcome.decrease, 0),
    )
    own = tree.select(~passes & (own.weight == 0), _at_x(state, own), own)

    t = jnp.where(searching & ~passes & ~reaches_y, in_range(state.step_size / 2), state.step_size)
    t = jnp.where(is_first, _first_step_size(problem, state), t)
    # Without a metric, steps can be short far from the minimiser. So once a check has failed, only
    # stagnation ends the search.
    short_steps = jnp.where(state.check.failures > 0, 0, state.progress.short_steps)
    progress = state.progress._replace(short_steps=short_steps)
    state = state._replace(own=own, step_size=t, progress=progress)
    state = control.update_if(passes, functools.partial(_finish_step, problem), state)
    return moves.end_batch_if(passes, _without_false_cuts(state))
