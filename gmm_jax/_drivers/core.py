"""The iteration as a dialogue. It sees neither f nor the maps of the constraints.

    state = begin(problem, x, old)
    while state.status == RUNNING:
        state = ask(problem, state)                       for f at `state.proposal.point`
        state = close_batch(problem, tell(problem, state, state.proposal, answer))
        state = supervise(problem, state)                 the first metric, the check, the dual
        if is_round_due(state):
            state = next_round(problem, state, ...)       under constraints

A least-squares problem first asks for Jacobians, and those go to `least_squares.observe`.
Those of linearised constraints go to `sqp.observe`.

The state alone decides what comes next, so a run that is stopped and resumed takes the same steps.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from gmm_jax._constraints import rounds, sqp
from gmm_jax._constraints.lagrangian import RowAnswer
from gmm_jax._constraints.scaling import Survey
from gmm_jax._core import sameness
from gmm_jax._core.states import Iterate, Proposal, Status, Task, is_nonsmooth
from gmm_jax._jax import control, program, reduce
from gmm_jax._linalg import tree
from gmm_jax._linalg.vector import Rows, Vector
from gmm_jax._methods import least_squares
from gmm_jax._methods import protocol as methods
from gmm_jax._problem.method import Memory
from gmm_jax._problem.problem import Problem


class Answer(NamedTuple):
    """What a driver has evaluated at the point that was asked for."""

    f: Array
    gradient: Vector
    rows: RowAnswer | None = None


def _start(problem: Problem, x: Vector) -> Iterate:
    state = methods.of(problem).start(problem, x)
    return least_squares.begin(problem, state) if problem.has_jacobian else state


def _tasks(problem: Problem) -> dict[Task, Callable[[Problem, Iterate], Iterate]]:
    tasks = methods.of(problem).tasks(problem)
    return tasks | {Task.HAND_OVER: least_squares.hand_over} if problem.has_jacobian else tasks


def begin(problem: Problem, x: Vector, old: Iterate | None, restarts: bool) -> Iterate:
    """A new run, from x or from the point of `old`; or `old` itself unless it `restarts`."""
    state = control.vary(_start(problem, x), control.varying_axes(x))
    if old is not None:
        inner = _internal(problem, old if problem.phi is None else old._replace(rounds=None), state)
        state = restart(problem, inner, inner.x) if restarts else inner
    if problem.phi is None:
        return state
    state = rounds.begin(problem, state, old and old.rounds)
    return sqp.begin(problem, state, old) if problem.linearises else state


def restart(problem: Problem, state: Iterate, x: Vector) -> Iterate:
    """A new run from `x`. It keeps the metric, unless nonsmooth points have shaped that."""
    fresh = _start(problem, x)
    usable = jnp.isfinite(state.f) & ~is_nonsmooth(state)
    usable &= (state.status != Status.UNBOUNDED) & (state.status != Status.DIVERGED)
    if state.metric is not None:
        usable &= state.metric.in_roots == problem.in_roots
    return fresh._replace(metric=tree.select(usable, state.metric, fresh.metric))


def resume(problem: Problem, new: Iterate, old: Iterate) -> tuple[Iterate, Array]:
    """`old`, if the one call of f in `new` shows that the problem is the same. Also says which."""
    old = _internal(problem, old, new)
    was_running = (old.status == Status.RUNNING) | (old.status == Status.STOPPED)
    same = was_running & (new.status == Status.RUNNING) & (new.checksum == old.checksum)
    same &= tree.equal(new.x, old.x) & sameness.is_same(problem, old, new.f, new.gradient)
    # Two programs may round f differently, and that must not change the steps.
    agrees = sameness.is_within_noise(old, new.f)
    old = tree.select(agrees, old, sameness.refreshed(old, new.f, new.gradient))
    return tree.select(same, old._replace(status=new.status), new), same


def ask(problem: Problem, state: Iterate) -> Iterate:
    """Make the next point `state.proposal.point`."""
    proposal = methods.of(problem).propose(problem, state)
    return state._replace(proposal=proposal._replace(pending=jnp.array(True)))


def retarget(state: Iterate, point: Vector) -> Iterate:
    """Move the proposal to `point`, where rounding or another transformation has put it."""
    old = state.proposal
    slopes = old.slopes + tree.project(state.bundle.gradients, point - old.point)
    return state._replace(proposal=old._replace(point=point, slopes=slopes))


def tell(problem: Problem, state: Iterate, proposal: Proposal, answer: Answer) -> Iterate:
    """Take in what was found at the proposed point."""
    observe = functools.partial(methods.of(problem).observe, problem, state, proposal)
    if answer.rows is None:
        return observe(answer.f, answer.gradient)
    return rounds.observe(problem, state, proposal, observe, answer.f, answer.gradient, answer.rows)


def close_batch(problem: Problem, state: Iterate) -> Iterate:
    """Judge the progress, if the last trial ended a batch."""
    ended = (state.num_evals >= state.batch_end) & (state.task == Task.TRIALS)
    judged = methods.of(problem).after_batch(problem, state)
    return reduce.once(tree.select(ended, judged, state), state)


def perform(problem: Problem, task: Task, state: Iterate) -> Iterate:
    return reduce.once(_tasks(problem)[task](problem, state), state)


def _if_due(problem: Problem, task: Task, state: Iterate) -> Iterate:
    work = functools.partial(perform, problem, task)
    due = (state.task == task) & (state.status == Status.RUNNING)

    def in_turns(state: Iterate) -> Iterate:
        """Few instances of a batch need the dual, and their numbers of steps differ widely."""
        closed = program.close(lambda: lax.cond(due, work, lambda same: same, state))
        return control.in_turns_on_a_cpu(closed)

    takes_turns = task == Task.DUAL and problem.runs_in_groups and not control.on_a_mesh(state)
    return control.update_rarely(due, in_turns if takes_turns else work, state)


def supervise(problem: Problem, state: Iterate, until: Task | None = None) -> Iterate:
    """Do the tasks that are due. Each can only name a later one, so one pass does them all."""

    def in_order(state: Iterate) -> Iterate:
        for task in sorted(_tasks(problem)):
            if task == until:
                break
            state = _if_due(problem, task, state)
        return state

    return control.update_rarely(state.task > Task.TRIALS, in_order, state)


def is_round_due(state: Iterate) -> Array:
    """Whether a round of the method of multipliers has ended, and the run has not."""
    if state.rounds is None:
        return jnp.array(False)
    return (state.status != Status.RUNNING) & ~state.rounds.has_ended


def next_round(problem: Problem, state: Iterate, survey: Survey, norms: Rows) -> Iterate:
    """End the run or begin another round. `norms` are those of the rows that `survey` asks for."""
    return rounds.advance(problem, state, restart(problem, state, state.x), survey, norms)


def reported(problem: Problem, state: Iterate) -> Iterate:
    """The state with the user's own F, not the augmented Lagrangian."""
    return state if problem.phi is None else rounds.reported(problem, state)


def counts(state: Iterate) -> Array:
    """Of the steps, the calls of f and the steps of the dual."""
    # With no dual its count is a constant, which `vmap` would not shard as it does the others.
    dual_steps = state.num_dual_steps + 0 * state.num_evals
    return jnp.stack([state.num_steps, state.num_evals, dual_steps])


def memory_of(state: Iterate) -> Memory:
    cuts = jnp.shape(state.bundle.errors)[-1]
    pairs = state.metric and state.metric.pairs
    return Memory(cuts, jnp.shape(pairs.weights)[-1] if pairs else 0)


def _internal(problem: Problem, state: Iterate, blank: Iterate) -> Iterate:
    """The user's `state` in blocks, if it fits the problem."""
    try:
        state = state._replace(x=problem.layout.pack(state.x))
        fits = control.form(state) == control.form(blank)
    except (TypeError, ValueError):
        fits = False
    if not fits:
        raise ValueError(
            "`state` does not fit this call: it must come from the same shapes and dtypes of x, "
            "the same `method` and the same kinds of `prox`, `geometry` and `constraints`."
        )
    return control.vary(state, control.varying_axes(blank))
