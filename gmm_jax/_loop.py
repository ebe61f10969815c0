"""The two loops around the iteration: backtracking on L, and the outer loop over steps."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from gmm_jax import _control, _oracle, _step, _tree
from gmm_jax._oracle import Oracle
from gmm_jax._problem import Problem
from gmm_jax._propose import propose
from gmm_jax._state import START, State, Status

T = TypeVar("T")


class Point(NamedTuple):
    state: State
    aux: Any  # what f returned beside its value at `state.x`


def _on_one_cpu() -> bool:
    return jax.default_backend() == "cpu" and jax.device_count() == 1


def isolated(run: Callable[[], T]) -> T:
    """`run()`, cut off from derivatives. Under `vmap` on one CPU, the instances take turns.

    In lockstep, every instance waits for the slowest and every trip of a loop copies all the
    buffers. That only pays on a device with lanes to fill.
    """
    closed = lax.stop_gradient(_oracle.close(run))
    return sequential_vmap(lambda fn: fn())(closed) if _on_one_cpu() else closed()


def unevaluated(oracle: Oracle, state: State) -> Point:
    shapes = jax.eval_shape(oracle, state.x)[2]
    return Point(state, jax.tree.map(jnp.zeros_like, shapes))


def evaluate_trial(problem: Problem, oracle: Oracle, point: Point) -> tuple[Point, Array]:
    """One call of f. Also says whether x moved to the trial point."""
    f, gradient, aux = oracle(point.state.trial.point)
    state, accepted = _step.observe(problem, point.state, f, gradient)
    kept = accepted | (point.state.monitor.phase == START)
    return Point(state, _tree.select(kept, aux, point.aux)), accepted


def _may_go_on(state: State, max_evals: Array) -> Array:
    return (state.status == Status.RUNNING) & (state.num_evals < max_evals)


def backtrack(
    problem: Problem, oracle: Oracle, point: Point, max_evals: Array
) -> tuple[Point, Array]:
    """Try points until one is accepted, the run ends, or the count of calls is `max_evals`."""

    def attempt(carry: tuple[Point, Array]) -> tuple[Point, Array]:
        state, aux = carry[0]
        return evaluate_trial(problem, oracle, Point(propose(problem, state), aux))

    def unfinished(carry: tuple[Point, Array]) -> Array:
        return ~carry[1] & _may_go_on(carry[0].state, max_evals)

    return _control.while_loop(unfinished, attempt, (point, jnp.array(False)))


def run(
    problem: Problem,
    oracle: Oracle,
    point: Point,
    max_evals: Array,
    log: Any,
    record: Callable[[Any, State, Array], Any],
) -> tuple[Point, Any]:
    """Take steps until the run ends. `record(log, state, accepted)` follows each."""

    def step(carry: tuple[Point, Any]) -> tuple[Point, Any]:
        point, accepted = backtrack(problem, oracle, carry[0], max_evals)
        return point, record(carry[1], point.state, accepted)

    return _control.while_loop(lambda c: _may_go_on(c[0].state, max_evals), step, (point, log))


def resume(problem: Problem, oracle: Oracle, old: State) -> Point:
    """Go on from `old`, after one call of f that shows whether the problem is still the same.

    If it is not, or the run had ended, a new run starts there with the learned metric.
    """
    fresh = _step.restart(problem, old, old.x)
    (new, aux), _ = evaluate_trial(problem, oracle, unevaluated(oracle, fresh))
    eps = problem.layout.eps
    drift = _tree.max_abs(_tree.subtract(new.gradient, old.gradient))
    same = (
        (old.status == Status.RUNNING)
        & (new.status == Status.RUNNING)
        & _tree.equal(new.x, old.x)
        & (jnp.abs(new.value - old.value) <= 8 * eps * jnp.abs(old.value))
        & (drift <= eps**0.5 * _tree.max_abs(old.gradient))
    )
    new = new._replace(status=jnp.where(fresh.status == Status.RUNNING, new.status, fresh.status))
    return Point(_tree.select(same, old, new), aux)
