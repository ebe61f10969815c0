"""The loops of the default method: a light one of trials, and one around it for the rare work."""

import functools
from collections.abc import Callable
from typing import Any

from jax import Array

from gmm_jax._default import attend
from gmm_jax._model.state import EVALUATE, REVIEW, SOLVE, State, Status
from gmm_jax._numerics import control
from gmm_jax._problem.problem import Problem

# In a batch that runs in lockstep, an instance with rare work to do waits this many trials at most.
_MAX_WAIT = 16


def run_trials(
    problem: Problem, carry: Any, evaluate: Callable[[Any], Any], going: Callable[[State], Array]
) -> Any:
    """Steps and backtracking on L, until other work is due. It holds the only copy of f."""
    return control.while_loop(
        lambda c: going(c.state) & (c.state.task == EVALUATE), evaluate, carry
    )


def _attend(problem: Problem, state: State, going: Callable[[State], Array]) -> State:
    """Do the rare work that is due. A verdict is worth having even if the budget is spent."""
    due = (state.task == REVIEW) & (state.status == Status.RUNNING)
    state = control.update_if(due, functools.partial(attend.review, problem), state)
    due = (state.task == SOLVE) & going(state)
    return control.update_if(due, functools.partial(attend.solve, problem), state)


def run(
    problem: Problem, carry: Any, evaluate: Callable[[Any], Any], going: Callable[[State], Array]
) -> Any:
    """Take steps while `going`. `evaluate` calls f at the trial point and observes it."""

    def round_of_trials(carry: Any) -> Any:
        limit = carry.state.num_evals + _MAX_WAIT
        carry = run_trials(
            problem, carry, evaluate, lambda state: going(state) & (state.num_evals < limit)
        )
        return carry._replace(state=_attend(problem, carry.state, going))

    return control.while_loop(lambda c: going(c.state), round_of_trials, carry)
