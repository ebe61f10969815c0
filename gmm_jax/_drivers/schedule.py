"""The one scheduler, for every method and every front end.

    while going:
        run a batch of trials            the only copy of f; backtracking on L happens here
        judge the progress               which may name a task
        do the tasks that are due        the first metric, the convergence check, the dual

A method is a module with `start`, `propose`, `observe`, `after_batch` and `tasks`. The state alone
decides where a batch ends, so a run that is stopped and resumed takes the same steps.
"""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from gmm_jax._core.states import Iterate, Status, Task
from gmm_jax._jax import control, program, reduce
from gmm_jax._linalg import tree
from gmm_jax._linalg.vector import Vector
from gmm_jax._methods import accelerated, default, paper
from gmm_jax._methods.default.trial import is_nonsmooth
from gmm_jax._problem.method import AcceleratedMethod, Memory, PaperMethod
from gmm_jax._problem.problem import Problem

# A trial: it calls f once. Its carry is a named tuple with a field `state`.
Trial = Callable[[Any], Any]
Going = Callable[[Iterate], Array]


def method_of(problem: Problem) -> ModuleType:
    if isinstance(problem.method, AcceleratedMethod):
        return accelerated
    return paper if isinstance(problem.method, PaperMethod) else default


def runs_in_groups(problem: Problem) -> bool:
    """Whether a batch of these problems is faster in lockstep than in turns, even on a CPU."""
    return problem.is_small and problem.pairs > 0 and problem.is_free


def is_due(task: Task, state: Iterate) -> Array:
    return (state.task == task) & (state.status == Status.RUNNING)


def close_batch(problem: Problem, state: Iterate) -> Iterate:
    """Judge the progress, if the last trial ended a batch."""
    ended = (state.num_evals >= state.batch_end) & (state.task == Task.TRIALS)
    judged = method_of(problem).after_batch(problem, state)
    return reduce.once(tree.select(ended, judged, state), state)


def perform(problem: Problem, task: Task, state: Iterate) -> Iterate:
    return reduce.once(method_of(problem).tasks(problem)[task](problem, state), state)


def supervise(problem: Problem, state: Iterate, until: Task | None = None) -> Iterate:
    """Do the tasks that are due. Each can only name a later one, so one pass does them all."""

    def if_due(task: Task, state: Iterate) -> Iterate:
        work = functools.partial(perform, problem, task)
        due = is_due(task, state)

        def in_turns(state: Iterate) -> Iterate:
            """Few instances of a batch need the dual, and their numbers of steps differ widely."""
            closed = program.close(lambda: lax.cond(due, work, lambda same: same, state))
            return control.in_turns_on_a_cpu(lambda run: run(), closed)

        takes_turns = task == Task.DUAL and runs_in_groups(problem) and not control.on_a_mesh(state)
        return control.update_rarely(due, in_turns if takes_turns else work, state)

    def in_order(state: Iterate) -> Iterate:
        for task in sorted(method_of(problem).tasks(problem)):
            if task == until:
                break
            state = if_due(task, state)
        return state

    return control.update_rarely(state.task != Task.TRIALS, in_order, state)


def _batch(problem: Problem, trial: Trial, going: Going, carry: Any) -> Any:
    def goes_on(carry: Any) -> Array:
        state = carry.state
        return going(state) & (state.num_evals < state.batch_end) & (state.task == Task.TRIALS)

    def one_trial(old: Any) -> Any:
        new = trial(old)
        return new._replace(state=reduce.once(new.state, old.state))

    carry = control.while_loop(goes_on, one_trial, carry)
    return carry._replace(state=close_batch(problem, carry.state))


def run(problem: Problem, trial: Trial, going: Going, carry: Any) -> Any:
    """The whole iteration as one compiled loop."""

    def one_round(carry: Any) -> Any:
        carry = _batch(problem, trial, going, carry)
        return carry._replace(state=supervise(problem, carry.state))

    return control.while_loop(lambda carry: going(carry.state), one_round, carry)


def run_until_task(problem: Problem, trial: Trial, going: Going, carry: Any) -> Any:
    """The same loop without the tasks, for a caller that compiles each only when it is due."""
    return control.while_loop(
        lambda carry: going(carry.state) & (carry.state.task == Task.TRIALS),
        functools.partial(_batch, problem, trial, going),
        carry,
    )


def ask(problem: Problem, state: Iterate) -> Iterate:
    """Make the next point `state.proposal.point`, for a caller that evaluates f itself."""
    proposal = method_of(problem).propose(problem, state)
    return state._replace(proposal=proposal._replace(pending=jnp.array(True)))


def tell(problem: Problem, state: Iterate, f: Array, gradient: Vector) -> Iterate:
    """Take in f and its gradient at the point that was asked for."""
    return method_of(problem).observe(problem, state, state.proposal, f, gradient)


def retarget(state: Iterate, point: Vector) -> Iterate:
    """Move the proposal to `point`, where rounding or another transformation has put it."""
    shift = tree.project(state.bundle.gradients, point - state.proposal.point)
    return state._replace(
        proposal=state.proposal._replace(point=point),
        supervisor=state.supervisor._replace(slopes=state.supervisor.slopes + shift),
    )


def restart(problem: Problem, state: Iterate, x: Vector) -> Iterate:
    """A new run from `x`. It keeps the metric, unless nonsmooth points have shaped that."""
    fresh = method_of(problem).start(problem, x)
    usable = jnp.isfinite(state.f) & ~is_nonsmooth(state)
    usable &= (state.status != Status.UNBOUNDED) & (state.status != Status.DIVERGED)
    if state.metric is not None:
        usable &= state.metric.in_roots == problem.in_roots
    return fresh._replace(metric=tree.select(usable, state.metric, fresh.metric))


def memory_of(state: Iterate) -> Memory:
    cuts = jnp.shape(state.bundle.errors)[-1]
    pairs = state.metric and state.metric.pairs
    return Memory(cuts, jnp.shape(pairs.weights)[-1] if pairs else 0)


def internal(problem: Problem, state: Iterate, blank: Iterate) -> Iterate:
    """The user's `state` in blocks, if it fits the problem."""

    def form(state: Iterate) -> Any:
        leaves, structure = jax.tree.flatten(state)
        return structure, [(jnp.shape(leaf), jnp.result_type(leaf)) for leaf in leaves]

    try:
        state = state._replace(x=problem.layout.pack(state.x))
        fits = form(state) == form(blank)
    except (TypeError, ValueError):
        fits = False
    if not fits:
        raise ValueError(
            "`state` does not fit this call: it must come from the same shapes and dtypes of x, "
            "the same `method` and the same kinds of `prox`, `geometry` and `constraints`."
        )
    return control.vary(state, control.varying_axes(blank))
