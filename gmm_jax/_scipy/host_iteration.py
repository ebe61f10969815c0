"""The iteration for a caller that evaluates f in NumPy: it asks for a point, and is told."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmm_jax._constraints import results, rounds
from gmm_jax._constraints.arguments import Constraints
from gmm_jax._core.states import Iterate, Status, Task
from gmm_jax._drivers import driver, schedule
from gmm_jax._jax import compiled, control
from gmm_jax._linalg import tree
from gmm_jax._linalg.vector import Vector
from gmm_jax._problem import setup
from gmm_jax._problem.inputs import Filtered
from gmm_jax._problem.setup import Setup
from gmm_jax._scipy.host_constraints import HostConstraints


@compiled.jit
def _start(inputs: Filtered, old: Iterate | None, constraints: Filtered) -> Iterate:
    problem = inputs.tree.problem()
    if old is None:
        state = schedule.method_of(problem).start(problem, Vector([inputs.tree.x]))
    else:
        state = schedule.restart(problem, old, old.x)
    if constraints.tree is not None:
        state = rounds.begin(constraints.tree, problem, state, old and old.rounds)
    return jax.tree.map(jnp.copy, state)


@functools.partial(
    compiled.jit, donate_argnums=1, compiler_options=control.quick_to_compile(optimised=True)
)
def _tell_and_ask(
    inputs: Filtered, state: Iterate, message: Array, constraints: Filtered
) -> tuple[Iterate, Array]:
    """`message` says whether it holds an evaluation, and then has f and its gradient.

    The reply has the status, the task, the steps so far, whether the last trial moved x, and the
    next point. Each is one transfer.
    """
    problem = inputs.tree.problem()
    observe = schedule.method_of(problem).observe
    if constraints.tree is not None:
        observe = functools.partial(rounds.observe, constraints.tree, observe)

    def tell(state: Iterate) -> Iterate:
        state = observe(problem, state, state.proposal, message[1], Vector([message[2:]]))
        return schedule.close_batch(problem, state)

    state = control.update_if(message[0] > 0, tell, state)
    state = tree.select(state.task == Task.TRIALS, schedule.ask(problem, state), state)
    numbers = jnp.stack([state.status, state.task, state.num_steps, state.outcome.serious])
    return state, jnp.concatenate([numbers.astype(state.f.dtype), state.proposal.point[0]])


@functools.partial(compiled.jit, compiler_options=control.quick_to_compile(optimised=True))
def _next_round(inputs: Filtered, state: Iterate, constraints: Filtered) -> Iterate:
    state = driver.next_round(constraints.tree, inputs.tree.problem(), state)
    return jax.tree.map(jnp.copy, state)


class HostIteration:
    """Asks for f at `point`, and is told. Only its own work runs in float64."""

    def __init__(
        self,
        given: Setup,
        accuracy: tuple[Any, Any],
        old: Iterate | None,
        constraints: HostConstraints | None,
    ) -> None:
        self._given = given
        self._constraints = constraints
        self._accuracy: tuple[Any, Any] | None = None
        with control.float64():
            self._at_x = Filtered(constraints and constraints.blank())
            self._aim_at(accuracy)
            self.state = _start(self._inputs, old, self._at_x)
            self._advance(None, self._at_x)

    def _aim_at(self, accuracy: tuple[Any, Any]) -> None:
        if accuracy != self._accuracy:
            self._accuracy = accuracy
            tol, noise = (None if number is None else np.float64(number) for number in accuracy)
            self._inputs = setup.on_device(Filtered(self._given._replace(tol=tol, noise=noise)))

    def _advance(self, evaluation: np.ndarray | None, constraints: Filtered) -> None:
        message = (
            np.zeros(self._given.x.size + 2) if evaluation is None else np.append(1, evaluation)
        )
        self.state, reply = _tell_and_ask(self._inputs, self.state, message, constraints)
        numbers = np.array(reply)
        self.status, self._task, self.steps, moved = map(int, numbers[:4])
        self.point = numbers[4:]
        if moved:
            self._at_x = constraints

    def tell(self, value: float, gradient: np.ndarray, accuracy: tuple[Any, Any]) -> None:
        """Take in f at `point`, and do all the work until the next one."""
        maps = self._constraints and self._constraints.linearised(self.point)
        with control.float64():
            self._aim_at(accuracy)
            at_point = self._at_x.tree and Constraints(maps, self._at_x.tree.phi)
            self._advance(np.append(value, gradient), Filtered(at_point))
            while self.status == Status.RUNNING and self._task != Task.TRIALS:
                self.state = driver.perform(self._inputs, self.state, self._task)
                self._advance(None, self._at_x)
            if self.status != Status.RUNNING and self._constraints is not None:
                self.state = _next_round(self._inputs, self.state, self._at_x)
                self._advance(None, self._at_x)

    def multipliers(self) -> np.ndarray:
        with control.float64():
            return np.array(results.at_the_end(self._at_x, self.state)[1][0])
