"""The step (8) for the whole model, through its dual (13).

At weights lambda the step is `y(G lambda)`, and the gradient of the dual is `u = e - G^T (y - x)`:
`u_i` is the decrease of f that cut i predicts for that step.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from gmm_jax._core import bundle as bundles
from gmm_jax._core import frank_wolfe
from gmm_jax._core.bundle import Bundle
from gmm_jax._core.frank_wolfe import Dual, average, gap
from gmm_jax._core.steps import Linear, Step, Stepper
from gmm_jax._jax import control, reduce
from gmm_jax._linalg import tree
from gmm_jax._linalg.vector import Rows, Vector
from gmm_jax._methods.default.constants import DUAL


class Candidate(NamedTuple):
    weights: Array  # lambda
    aggregate: Vector  # G lambda
    step: Step
    decreases: Array  # u
    psi_change: Array  # psi(y) - psi(x), or a bound on it while the dual is being solved


def _evaluate(stepper: Stepper, bundle: Bundle, x: Vector, weights: Array, g: Vector) -> Candidate:
    """The step for these weights, whose aggregate gradient `G lambda` is g."""
    step = stepper.step(g)
    slopes = tree.project(bundle.gradients, step.point - x)
    change = (
        jnp.zeros((), slopes.dtype) if step.gain is None else -step.gain - average(weights, slopes)
    )
    return Candidate(weights, g, step, bundles.decreases(bundle, slopes), change)


def _predicted(candidate: Candidate) -> Array:
    """The decrease of F that the aggregate cut predicts."""
    return average(candidate.weights, candidate.decreases) - candidate.psi_change


class _Guess(NamedTuple):
    weights: Array  # to try next
    aggregate: Vector  # their gradient
    base: Array  # the weights that the last QP started from
    base_decreases: Array  # u there
    dual_steps: Array


class _Search(NamedTuple):
    candidate: Candidate
    guess: _Guess
    rounds: Array
    done: Array


def solve(stepper: Stepper, bundle: Bundle, x: Vector, weights: Array) -> tuple[Candidate, Array]:
    """Damped Newton steps on the dual from these weights. Each is a QP, which Frank-Wolfe solves.

    Where the dual is the QP (38), later steps only repair rounding. Also counts the QPs' steps.
    """
    aggregate = tree.combine(weights, bundle.gradients)
    if weights.size == 1:
        return _evaluate(stepper, bundle, x, weights, aggregate), jnp.int32(0)

    def iterate(search: _Search) -> _Search:
        guess = search.guess
        candidate = _evaluate(stepper, bundle, x, guess.weights, guess.aggregate)
        error = gap(candidate.weights, candidate.decreases)
        done = error <= DUAL.gap * jnp.abs(_predicted(candidate))
        done |= (search.rounds == 0) & ~jnp.isfinite(error)
        done |= search.rounds + 1 >= DUAL.max_rounds
        done |= guess.dual_steps > 2 * frank_wolfe.STEPS_PER_CUT * weights.size

        by_qp = _qp_branches(stepper, bundle, candidate, guess)
        choice = jnp.int32(1)
        if len(by_qp) > 1:
            choice += 4 * jnp.count_nonzero(guess.weights) > 3 * DUAL.working_set
        branches = [lambda: guess, *by_qp]
        if not isinstance(stepper, Linear):
            overshot, damping = _overshoot(guess, candidate.decreases)
            choice = jnp.where(overshot & (search.rounds > 0), len(branches), choice)
            branches.append(lambda: _damped(bundle, guess, damping))
        guess = control.switch(jnp.where(done, 0, choice), branches, (search, bundle))
        return _Search(candidate, guess, search.rounds + 1, done)

    first = _Guess(weights, aggregate, weights, weights, jnp.int32(0))
    zero = jnp.zeros((), weights.dtype)
    step = Step(x, None) if isinstance(stepper, Linear) else Step(x, zero, x)
    blank = Candidate(weights, aggregate, step, weights, zero)
    start = _Search(blank, first, jnp.int32(0), jnp.array(False))
    search = control.while_loop(lambda search: ~search.done, iterate, start)
    return search.candidate, search.guess.dual_steps


def _overshoot(guess: _Guess, decreases: Array) -> tuple[Array, Array]:
    """Whether the last QP went too far, and the fraction of its step to keep if so.

    The dual is convex, so its slopes at both ends of the step tell.
    """
    step = guess.weights - guess.base
    before = average(step, guess.base_decreases - reduce.smallest(guess.base_decreases))
    after = average(step, decreases - reduce.smallest(decreases))
    sound = (after <= -before / 2) | ((before >= 0) & jnp.isfinite(after))
    return ~sound, jnp.where(
        jnp.isfinite(after), jnp.clip(before / (before - after), 0.1, 0.9), 0.5
    )


def _damped(bundle: Bundle, guess: _Guess, fraction: Array) -> _Guess:
    weights = guess.base + fraction * (guess.weights - guess.base)
    return guess._replace(weights=weights, aggregate=tree.combine(weights, bundle.gradients))


def _qp_branches(
    stepper: Stepper, bundle: Bundle, candidate: Candidate, guess: _Guess
) -> list[Callable[[], _Guess]]:
    """Ways to solve the QP at the candidate: among a few cuts if there are many, and among all."""
    start = Dual(guess.weights, candidate.decreases, guess.dual_steps)
    height = jnp.abs(_predicted(candidate) + average(start.weights, bundle.errors)) / 2

    def among(gradients: Rows, start: Dual) -> tuple[Dual, Array]:
        def tolerance(dual: Dual) -> Array:
            fall = average(start.weights - dual.weights, start.gradient + dual.gradient) / 2
            return DUAL.gap / 2 * jnp.maximum(height - fall, DUAL.qp_range * height)

        filled = ~jnp.isinf(start.gradient)
        hessian = stepper.hessian(candidate.step, gradients)
        hessian = jnp.where(filled[None] & filled[:, None], hessian, 0)
        return frank_wolfe.fully_corrective(hessian, start, tolerance)

    def next_guess(weights: Array, shift: Array, dual_steps: Array) -> _Guess:
        # At a nonsmooth point the gradients all but cancel. Correcting their mix keeps digits that
        # a new sum loses, unless the weights have moved so far that the old mix errs more.
        small = reduce.largest(jnp.abs(shift)) < 10 * DUAL.qp_range
        change = tree.combine(jnp.where(small, shift, weights), bundle.gradients)
        aggregate = tree.select(small, guess.aggregate + change, change)
        return _Guess(weights, aggregate, guess.weights, candidate.decreases, dual_steps)

    def among_all() -> _Guess:
        dual, shift = among(bundle.gradients, start)
        return next_guess(dual.weights, shift, dual.steps)

    def among_few() -> _Guess:
        promise = jnp.where(start.weights > 0, jnp.inf, -start.gradient)
        chosen = lax.top_k(promise, DUAL.working_set)[1]
        few = Dual(start.weights[chosen], start.gradient[chosen], start.steps)
        dual, shift = among(Vector(block[chosen] for block in bundle.gradients), few)
        zeros = jnp.zeros_like(start.weights)
        return next_guess(
            zeros.at[chosen].set(dual.weights), zeros.at[chosen].set(shift), dual.steps
        )

    if start.weights.size <= 3 * DUAL.working_set or control.on_a_mesh(bundle):
        return [among_all]
    return [among_few, among_all]
