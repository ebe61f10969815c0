"""The step (8) for the whole model, through its dual (13).

At weights lambda the step is `y(G lambda)`, and the gradient of the dual is `u = e - G^T (y - x)`:
`u_i` is the decrease of f that cut i predicts for that step.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from gmm_jax._model import frank_wolfe
from gmm_jax._model.bundle import Bundle
from gmm_jax._model.frank_wolfe import Dual, average, gap
from gmm_jax._model.steps import Linear, Step, Stepper
from gmm_jax._numerics import control, reduce, tree
from gmm_jax._numerics.tree import Rows, Vector

# The gap (14) that counts as solved, as a fraction of the predicted decrease.
_GAP = 0.02
# Steps `y(lambda)` for one dual. Any lambda gives a valid trial, so running out is safe.
_MAX_ROUNDS = 12
# QPs that take more steps than this in all are cycling on rounding errors.
_MAX_DUAL_STEPS_PER_CUT = 10
# One QP is trusted to shrink the dual to this fraction; below it, Q has lost too many digits.
_QP_RANGE = 1e-3
# A change of the weights below this only refines them.
_SMALL_SHIFT = 0.01
# In a bundle of this many numbers, a QP takes in only so few cuts, if so many of them can be new.
_LARGE, _FEW, _NEWCOMERS = 4096, 16, 3


class Candidate(NamedTuple):
    weights: Array  # lambda
    aggregate: Vector  # G lambda
    step: Step
    decreases: Array  # u
    psi_change: Array  # psi(y) - psi(x), or a bound on it while the dual is being solved


def _evaluate(stepper: Stepper, bundle: Bundle, x: Vector, weights: Array, g: Vector) -> Candidate:
    """The step for these weights, whose aggregate gradient `G lambda` is g."""
    step = stepper.step(g)
    slopes = tree.project(bundle.gradients, tree.subtract(step.point, x))
    change = (
        jnp.zeros((), slopes.dtype) if step.gain is None else -step.gain - average(weights, slopes)
    )
    decreases = jnp.where(jnp.isinf(bundle.errors), jnp.inf, bundle.errors - slopes)
    return Candidate(weights, g, step, decreases, change)


def _predicted(candidate: Candidate) -> Array:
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


def _improve(stepper: Stepper, bundle: Bundle, search: _Search) -> _Guess:
    """Solve the QP at the candidate, or go part of the way back if the last one overshot."""
    guess, u = search.guess, search.candidate.decreases

    def from_qp() -> _Guess:
        start = Dual(guess.weights, u, guess.dual_steps)
        dual, shift = _solve_qp(stepper, bundle, search.candidate, start)
        # Near a kink the gradients all but cancel. Correcting g keeps digits that a new sum loses,
        # unless the weights have moved so far that the old g is the larger error.
        small = reduce.largest(jnp.abs(shift)) < _SMALL_SHIFT
        change = tree.combine(jnp.where(small, shift, dual.weights), bundle.gradients)
        g = tree.each(lambda old, new: jnp.where(small, old + new, new), guess.g, change)
        return _Guess(dual.weights, g, guess.weights, u, dual.steps)

    if isinstance(stepper, Linear):
        return from_qp()
    # The dual is convex, so its slopes at both ends tell how far the last step overshot.
    step = guess.weights - guess.base
    before, after = (average(step, v - reduce.smallest(v)) for v in (guess.base_decreases, u))
    sound = (after <= -before / 2) | ((before >= 0) & jnp.isfinite(after)) | (search.rounds == 1)
    damping = jnp.where(jnp.isfinite(after), jnp.clip(before / (before - after), 0.1, 0.9), 0.5)
    weights = guess.base + damping * step
    damped = guess._replace(weights=weights, g=tree.combine(weights, bundle.gradients))
    return control.cond(sound, from_qp, damped)


def solve(
    stepper: Stepper,
    bundle: Bundle,
    x: Vector,
    weights: Array,
) -> tuple[Candidate, Array]:
    """Damped Newton steps on the dual, each a QP, from these weights.

    Where the dual is the QP (38), later steps only repair rounding. Also counts the QPs' steps.
    """
    g = tree.combine(weights, bundle.gradients)
    if weights.size == 1:
        return _evaluate(stepper, bundle, x, weights, g), jnp.int32(0)

    def iterate(search: _Search) -> _Search:
        candidate = _evaluate(stepper, bundle, x, search.guess.weights, search.guess.g)
        u, first = candidate.decreases, search.rounds == 0
        error = gap(candidate.weights, u)
        done = (error <= _GAP * jnp.abs(_predicted(candidate))) | (first & ~jnp.isfinite(error))
        done |= search.rounds + 1 >= _MAX_ROUNDS
        done |= search.guess.dual_steps > _MAX_DUAL_STEPS_PER_CUT * weights.size

        search = search._replace(candidate=candidate, rounds=search.rounds + 1, done=done)
        improved = control.cond(~done, lambda: _improve(stepper, bundle, search), search.guess)
        return search._replace(guess=improved)

    zero = jnp.zeros((), weights.dtype)
    step = Step(x, None, ()) if isinstance(stepper, Linear) else Step(x, zero, x)
    blank = Candidate(weights, g, step, weights, zero)
    guess = _Guess(weights, g, weights, weights, jnp.int32(0))
    start = _Search(blank, guess, jnp.int32(0), jnp.array(False))
    search = control.while_loop(lambda search: ~search.done, iterate, start)
    return search.candidate, search.guess.dual_steps


def _solve_qp(
    stepper: Stepper, bundle: Bundle, candidate: Candidate, start: Dual
) -> tuple[Dual, Array]:
    """The new weights, and their change. While few cuts have weight, Q is only built for a few."""
    height = jnp.abs(_predicted(candidate) + average(start.weights, bundle.errors)) / 2

    def among(gradients: Rows, start: Dual) -> tuple[Dual, Array]:
        def tolerance(dual: Dual) -> Array:
            fall = average(start.weights - dual.weights, start.gradient + dual.gradient) / 2
            return _GAP / 2 * jnp.maximum(height - fall, _QP_RANGE * height)

        filled, hessian = ~jnp.isinf(start.gradient), stepper.hessian(candidate.step, gradients)
        hessian = jnp.where(filled[None] & filled[:, None], hessian, 0)
        return frank_wolfe.pairwise(hessian, start, tolerance)

    def among_few() -> tuple[Dual, Array]:
        chosen = lax.top_k(jnp.where(start.weights > 0, jnp.inf, -start.gradient), _FEW)[1]
        few = Dual(start.weights[chosen], start.gradient[chosen], start.steps)
        dual, shift = among(tuple(block[chosen] for block in bundle.gradients), few)
        weights, shift = (zeros.at[chosen].set(v) for v in (dual.weights, shift))
        return Dual(weights, start.gradient, dual.steps), shift

    size, zeros = sum(block.size for block in bundle.gradients), jnp.zeros_like(start.weights)
    if size < _LARGE or zeros.size < 2 * _FEW or control.on_a_mesh(bundle):
        return among(bundle.gradients, start)
    few = jnp.count_nonzero(start.weights) <= _FEW - _NEWCOMERS
    found = control.cond(few, among_few, (start, zeros))
    return control.cond(~few, lambda: among(bundle.gradients, start), found)
