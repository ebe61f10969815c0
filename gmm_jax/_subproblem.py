"""The step (8) for the whole model, through its dual (13).

At weights lambda the step is `y(G lambda)`, and the gradient of the dual is `u = e - G^T (y - x)`:
`u_i` is the decrease of f that cut i predicts for that step.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gmm_jax import _control, _frank_wolfe, _reduce, _tree
from gmm_jax._bundle import Bundle, centre_vertex
from gmm_jax._frank_wolfe import Dual, average, gap
from gmm_jax._inner import Step, Stepper
from gmm_jax._problem import Problem
from gmm_jax._tree import Vector

# The gap (14) that counts as solved, as a fraction of the predicted decrease.
TIGHT_GAP = 0.02
# The same for (31), whose cost grows like the inverse of the gap.
_CLASSIC_GAP = 0.25
# Steps of (31): for a user's delta, which may be too small to reach, and for the relative gap,
# which near the minimiser always is. The latter then gives way to the plain step (5).
_MAX_CLASSIC_STEPS, _MAX_RELATIVE_STEPS = 100_000, 300
# Steps `y(lambda)` for one dual. Any lambda gives a valid trial, so running out is safe.
_MAX_ROUNDS = 12
# QPs that take more steps than this in all are cycling on rounding errors.
_MAX_DUAL_STEPS_PER_CUT = 10
# One QP is trusted to shrink the dual to this fraction; below it, Q has lost too many digits.
_QP_RANGE = 1e-3
# A change of the weights below this only refines them.
_SMALL_SHIFT = 0.01


class Candidate(NamedTuple):
    weights: Array  # lambda
    step: Step
    decreases: Array  # u
    psi_change: Array  # psi(y) - psi(x), or a bound on it while the dual is being solved


def _evaluate(stepper: Stepper, bundle: Bundle, x: Vector, weights: Array, g: Vector) -> Candidate:
    """The step for these weights, whose aggregate gradient `G lambda` is g."""
    step = stepper.step(g)
    slopes = _tree.project(bundle.gradients, _tree.subtract(step.point, x))
    change = (
        jnp.zeros((), slopes.dtype) if step.gain is None else -step.gain - average(weights, slopes)
    )
    decreases = jnp.where(jnp.isinf(bundle.errors), jnp.inf, bundle.errors - slopes)
    return Candidate(weights, step, decreases, change)


def predicted(candidate: Candidate) -> Array:
    """The decrease of F that the aggregate cut predicts."""
    return average(candidate.weights, candidate.decreases) - candidate.psi_change


class _Guess(NamedTuple):
    weights: Array  # to try next
    g: Vector  # their aggregate gradient
    base: Array  # the weights that the last QP started from
    base_decreases: Array
    dual_steps: Array


class _Search(NamedTuple):
    candidate: Candidate
    guess: _Guess
    rounds: Array
    done: Array


def _improve(problem: Problem, stepper: Stepper, bundle: Bundle, search: _Search) -> _Guess:
    """Solve the QP at the candidate, or go part of the way back if the last one overshot."""
    guess, u = search.guess, search.candidate.decreases

    def solve() -> _Guess:
        start = Dual(guess.weights, u, guess.dual_steps)
        dual, shift = _solve_qp(stepper, bundle, search.candidate, start)
        # Near a kink the gradients all but cancel. Correcting g keeps digits that a new sum loses,
        # unless the weights have moved so far that the old g is the larger error.
        small = _reduce.largest(jnp.abs(shift)) < _SMALL_SHIFT
        change = _tree.combine(jnp.where(small, shift, dual.weights), bundle.gradients)
        g = _tree.each(lambda old, new: jnp.where(small, old + new, new), guess.g, change)
        return _Guess(dual.weights, g, guess.weights, u, dual.steps)

    if problem.is_quadratic_dual:
        return solve()
    # The dual is convex, so its slopes at both ends tell how far the last step overshot.
    step = guess.weights - guess.base
    before, after = (average(step, v - _reduce.smallest(v)) for v in (guess.base_decreases, u))
    sound = (after <= -before / 2) | ((before >= 0) & jnp.isfinite(after)) | (search.rounds == 1)
    damping = jnp.where(jnp.isfinite(after), jnp.clip(before / (before - after), 0.1, 0.9), 0.5)
    weights = guess.base + damping * step
    damped = guess._replace(weights=weights, g=_tree.combine(weights, bundle.gradients))
    return _control.cond(sound, solve, damped)


def newton(
    problem: Problem,
    stepper: Stepper,
    bundle: Bundle,
    x: Vector,
    weights: Array,
    g: Vector,
    slack: Array,
) -> tuple[Candidate, Array]:
    """Damped Newton steps on the dual, each a QP, until the gap is `slack` times the prediction.

    Where the dual is the QP (38), later steps only repair rounding. Also counts the QPs' steps.
    """
    if problem.cuts == 1:
        return _evaluate(stepper, bundle, x, weights, g), jnp.int32(0)

    def iterate(search: _Search) -> _Search:
        candidate = _evaluate(stepper, bundle, x, search.guess.weights, search.guess.g)
        u, first = candidate.decreases, search.rounds == 0
        error = gap(candidate.weights, u)
        done = (error <= slack * jnp.abs(predicted(candidate))) | (first & ~jnp.isfinite(error))
        done |= search.rounds + 1 >= _MAX_ROUNDS
        done |= search.guess.dual_steps > _MAX_DUAL_STEPS_PER_CUT * problem.cuts

        search = search._replace(candidate=candidate, rounds=search.rounds + 1, done=done)
        improved = _control.cond(
            ~done, lambda: _improve(problem, stepper, bundle, search), search.guess
        )
        return search._replace(guess=improved)

    zero = jnp.zeros((), weights.dtype)
    step = Step(x, None, ()) if problem.is_quadratic_dual else Step(x, zero, x)
    blank = Candidate(weights, step, weights, zero)
    guess = _Guess(weights, g, weights, weights, jnp.int32(0))
    start = _Search(blank, guess, jnp.int32(0), jnp.array(False))
    search = _control.while_loop(lambda search: ~search.done, iterate, start)
    return search.candidate, search.guess.dual_steps


def _solve_qp(
    stepper: Stepper, bundle: Bundle, candidate: Candidate, start: Dual
) -> tuple[Dual, Array]:
    filled = jnp.isfinite(bundle.errors)
    hessian = stepper.hessian(candidate.step, bundle.gradients)
    hessian = jnp.where(filled[None] & filled[:, None], hessian, 0)
    height = jnp.abs(predicted(candidate) + average(start.weights, bundle.errors)) / 2

    def tolerance(dual: Dual) -> Array:
        fall = average(start.weights - dual.weights, start.gradient + dual.gradient) / 2
        return TIGHT_GAP / 2 * jnp.maximum(height - fall, _QP_RANGE * height)

    return _frank_wolfe.pairwise(hessian, start, tolerance)


def classic(
    problem: Problem, stepper: Stepper, bundle: Bundle, x: Vector, t: Array
) -> tuple[Candidate, Array]:
    """The paper's loop (31) from uniform weights, and the number of its steps."""
    filled = jnp.isfinite(bundle.errors).astype(t.dtype)
    weights = filled / jnp.sum(filled)

    def candidate_at(weights: Array) -> Candidate:
        return _evaluate(stepper, bundle, x, weights, _tree.combine(weights, bundle.gradients))

    if problem.cuts == 1:
        return candidate_at(weights), jnp.int32(0)
    assert problem.paper is not None
    delta, gram = problem.paper.delta, bundle.gram

    def gradient_at(weights: Array) -> Array:
        if gram is None:
            return candidate_at(weights).decreases
        return bundle.errors + t * _tree.matmul(gram, weights)  # (37)

    def next_gradient(dual: Dual, weights: Array, vertex: Array, rate: Array) -> Array:
        if gram is None:
            return gradient_at(weights)
        return (1 - rate) * dual.gradient + rate * (bundle.errors + t * _reduce.entry(gram, vertex))

    def tolerance(dual: Dual) -> Array:
        if delta is not None:
            return jnp.asarray(delta, t.dtype)
        if gram is None:
            return _CLASSIC_GAP * predicted(candidate_at(dual.weights))
        return _CLASSIC_GAP * average(dual.weights, dual.gradient)

    start = Dual(weights, gradient_at(weights), jnp.int32(0))
    budget = _MAX_RELATIVE_STEPS if delta is None else _MAX_CLASSIC_STEPS
    dual = _frank_wolfe.classic(start, next_gradient, tolerance, budget)
    gave_up = (delta is None) & (dual.steps >= budget)
    return candidate_at(jnp.where(gave_up, centre_vertex(bundle), dual.weights)), dual.steps
