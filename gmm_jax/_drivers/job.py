"""What the drivers of `solve` are given, and what they keep beside the state."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmm_jax._core.states import Iterate
from gmm_jax._drivers import bar, core
from gmm_jax._drivers.history import History
from gmm_jax._linalg.vector import Vector
from gmm_jax._problem.oracle import Objective
from gmm_jax._problem.problem import Problem
from gmm_jax._problem.residuals import Jacobian
from gmm_jax._problem.setup import Setup

NO_LIMIT = np.iinfo(np.int32).max
# Calls of f for one step of a loop that the user owns, which must return even if none is accepted.
MAX_TRIALS = 100


class Job(NamedTuple):
    """What a run needs, apart from its state. It passes through `jit` as a `Filtered`."""

    setup: Setup
    objective: Objective
    maps: Any = None  # of the constraints and the penalties
    jacobian: Jacobian | None = None  # of a least-squares problem
    history: int = 0  # its length
    progress: bool = False

    def may_resume(self, old: Iterate | None, restarts: bool) -> bool:
        """Under constraints, a state is only ever a warm start."""
        return old is not None and restarts and self.maps is None


class Run(NamedTuple):
    state: Iterate
    aux: Any  # what f returned beside its value at `state.x`
    gradient: Vector | None  # of f there, where the state holds only the reduced one
    history: History | None
    before: Array  # the counts of the state that this call did not make


def blank_aux(objective: Objective, x: Vector) -> Any:
    return jax.tree.map(jnp.zeros_like, jax.eval_shape(objective.program, x)[2])


def recorded(
    problem: Problem, history: History, state: Iterate, before: Array, is_new: Array
) -> History:
    """With the present point, if it `is_new`."""
    steps, evals, _ = core.counts(state) - before
    slot = jnp.where(is_new, steps, history.value.size)
    row = History(
        value=core.reported(problem, state).value,
        residual=state.residual,
        L=1 / state.outcome.step_size,
        num_evals=evals,
    )
    return jax.tree.map(lambda old, new: old.at[slot].set(new, mode="drop"), history, row)


def show(problem: Problem, state: Iterate, before: Array) -> None:
    bar.show(state.num_evals - before[1], core.reported(problem, state).value, state.residual)
