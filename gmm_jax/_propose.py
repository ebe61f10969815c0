"""The first half of the iteration: from the state to the next trial point."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gmm_jax import _bundle, _control, _inner, _outcome, _probe, _reduce, _subproblem, _tree
from gmm_jax._frank_wolfe import average
from gmm_jax._problem import Problem
from gmm_jax._state import PROBE, START, State, Trial
from gmm_jax._subproblem import Candidate
from gmm_jax._tree import Vector

# The learned metric already holds the curvature that the cuts know of, so using both would count
# it twice. On a smooth f the cuts only step in when one of them denies this much of the decrease.
_LOOSE_GAP = 1.0
# Changes of t for one trial. Halving this often crosses the whole range of float32.
_MAX_RESIZES = 256
# A probe is resized by at most this factor at a time, and this often: a prox may never let it grow.
_PROBE_FACTOR = 1e4
_MAX_PROBE_RESIZES = 6


def _length(problem: Problem, state: State, point: Vector) -> Array:
    """The step relative to x, in the maximum norm and in the norm of the learned diagonal."""
    d = _tree.subtract(point, state.x)
    size, floor = _outcome.size_of(state)
    if state.metric is None or state.metric.diagonal is None:
        return _tree.survey(largest=[d])[0] / size
    relative = _tree.scale(1 / size, d)
    around = tuple((jnp.abs(block) + floor) / size for block in state.x)
    pairs = [(v, _tree.divide(v, state.metric.diagonal)) for v in (relative, around)]
    energy, reference, length = _tree.survey(pairs, [relative])
    return jnp.fmax(length, jnp.sqrt(energy / reference))


def _solve_model(problem: Problem, state: State, t: Array) -> tuple[Candidate, Array]:
    bundle, x, probing = state.bundle, state.x, state.monitor.phase == PROBE
    stepper = _inner.stepper(problem, state.metric, x, t)
    if problem.paper is not None:
        alone = _bundle.forget(bundle, probing)
        return _subproblem.classic(problem, stepper, alone, x, t)
    cuts_lead = ~probing & (state.monitor.kinked | (problem.pairs == 0))

    def warm_start() -> tuple[Array, Vector]:
        warm = jnp.where(jnp.isfinite(bundle.errors), bundle.weights, 0)
        mass = _reduce.total(warm)
        weights = jnp.where(mass > 0, warm / mass, _bundle.centre_vertex(bundle))
        return weights, _tree.combine(weights, bundle.gradients)

    start = (_bundle.centre_vertex(bundle), state.gradient)
    if problem.cuts > 1:
        start = _control.cond(cuts_lead, warm_start, start)
    slack = jnp.where(cuts_lead, _subproblem.TIGHT_GAP, jnp.where(probing, 1e30, _LOOSE_GAP))
    return _subproblem.newton(problem, stepper, bundle, x, *start, slack.astype(t.dtype))


def _trial_for(problem: Problem, state: State, t: Array) -> tuple[Trial, Array]:
    candidate, dual_steps = _solve_model(problem, state, t)
    point = candidate.step.point
    trial = Trial(
        point=point,
        step_size=t,
        weights=candidate.weights,
        decreases=candidate.decreases,
        psi=state.psi,
        psi_change=candidate.psi_change,
        predicted=_subproblem.predicted(candidate),
        length=_length(problem, state, point),
    )
    if _probe.confirmations(problem):
        probe = functools.partial(_confirming_probe, problem, state, t)
        trial = _control.cond(state.monitor.doubts > 0, probe, trial)
    return trial, dual_steps


def _confirming_probe(problem: Problem, state: State, t: Array) -> Trial:
    """A proximal gradient step that owes nothing to the shape of the learned metric."""
    x, g = state.x, state.gradient
    h = problem.psi.restrict(_probe.confirming_steps(problem, state, t))
    point = problem.geometry.prox(problem.psi, x, _tree.subtract(x, _tree.multiply(h, g)), h)
    d = _tree.subtract(point, x)
    slope, gain = _tree.survey([(g, d), (d, _tree.divide(d, h))])
    gain = -slope if problem.is_free else gain
    return Trial(
        point=point,
        step_size=t,
        weights=_bundle.centre_vertex(state.bundle),
        decreases=state.bundle.errors - _tree.project(state.bundle.gradients, d),
        psi=state.psi,
        psi_change=-gain - slope,
        predicted=gain,
        length=_length(problem, state, point),
    )


class _Sizing(NamedTuple):
    trial: Trial
    step_size: Array  # to try next
    resizes: Array
    dual_steps: Array
    done: Array


def _sized_trial(problem: Problem, state: State) -> tuple[Trial, Array]:
    """Change t, with no call of f, until the step exists and a probe has its proper length."""
    probing, wanted = state.monitor.phase == PROBE, _probe.length(problem)
    largest = jnp.finfo(problem.layout.dtype).max ** 0.9

    def resize(sizing: _Sizing) -> _Sizing:
        trial, dual_steps = _trial_for(problem, state, sizing.step_size)
        exists = jnp.isfinite(trial.predicted + trial.length)
        factor = jnp.clip(wanted / trial.length, 1 / _PROBE_FACTOR, _PROBE_FACTOR)
        fits = ~probing | ((factor > 0.5) & (factor < 2)) | (sizing.resizes >= _MAX_PROBE_RESIZES)
        done = (exists & fits) | (sizing.resizes >= _MAX_RESIZES)
        t = jnp.minimum(sizing.step_size * jnp.where(exists, factor, 0.5), largest)
        return _Sizing(trial, t, sizing.resizes + 1, sizing.dual_steps + dual_steps, done)

    start = _Sizing(
        state.trial, state.step_size, jnp.int32(0), jnp.int32(0), state.monitor.phase == START
    )
    sizing = _control.while_loop(lambda sizing: ~sizing.done, resize, start)
    return sizing.trial, sizing.dual_steps


def _with_psi(problem: Problem, state: State, trial: Trial) -> Trial:
    """Measure the change in psi. Where that agrees to rounding with the bound, the bound is kept:
    it is accurate for steps so short that the difference of two values is not."""
    if state.psi is None:
        return trial
    psi = problem.psi.value(trial.point)
    measured = psi - state.psi
    rounding = _outcome.rounding(problem, state, jnp.abs(psi))
    change = jnp.where(jnp.abs(measured - trial.psi_change) <= rounding, trial.psi_change, measured)
    return trial._replace(
        psi=psi, psi_change=change, predicted=trial.predicted + (trial.psi_change - change)
    )


def retarget(problem: Problem, state: State, point: Vector) -> State:
    """Move the trial to `point`, where rounding or another transformation has put it."""
    trial, bundle = state.trial, state.bundle
    slopes = _tree.project(bundle.gradients, _tree.subtract(point, state.x))
    decreases = jnp.where(jnp.isinf(bundle.errors), jnp.inf, bundle.errors - slopes)
    moved = trial._replace(
        point=point,
        decreases=decreases,
        psi_change=trial.psi_change
        if state.psi is None
        else average(trial.weights, decreases) - trial.predicted,
        predicted=average(trial.weights, decreases) if state.psi is None else trial.predicted,
        length=_length(problem, state, point),
    )
    moved = _with_psi(problem, state, moved)
    return state._replace(trial=_tree.select(_tree.equal(point, trial.point), trial, moved))


def propose(problem: Problem, state: State) -> State:
    """Fill in `state.trial`, unless it is the start. Calling this twice gives the same trial."""
    trial, dual_steps = _sized_trial(problem, state)
    # Whatever has gone wrong, f is never asked about a point that is not finite.
    exists = jnp.isfinite(trial.length)
    trial = trial._replace(point=_tree.select(exists, trial.point, state.x))
    state = state._replace(
        trial=_with_psi(problem, state, trial), num_dual_steps=state.num_dual_steps + dual_steps
    )
    rounded = problem.layout.round(trial.point)
    return state if rounded is trial.point else retarget(problem, state, rounded)
