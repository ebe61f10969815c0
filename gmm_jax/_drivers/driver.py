"""Running an iteration: as one compiled loop under a trace, and piece by piece from Python if not.

Both ways run the same pieces in the same order. From Python, the dual is only compiled if a run
asks for it, a callback can follow each step, and Ctrl-C is heard.
"""

import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gmm_jax._constraints import rounds
from gmm_jax._constraints.arguments import Constraints
from gmm_jax._core import sameness
from gmm_jax._core.states import Iterate, Status, Task, has_started
from gmm_jax._drivers import bar, schedule
from gmm_jax._drivers.history import History, empty_history
from gmm_jax._jax import compiled, control, program
from gmm_jax._linalg import tree
from gmm_jax._problem import setup
from gmm_jax._problem.inputs import Filtered
from gmm_jax._problem.oracle import Objective
from gmm_jax._problem.problem import Problem

NO_LIMIT = np.iinfo(np.int32).max
# Calls of f for one step of a loop that the user owns, which must return even if none is accepted.
MAX_TRIALS = 100
# From Python, a piece makes this many calls of f at first, and then as many as fit in this time.
_FIRST_CALLS = 2
_PIECE_SECONDS = 0.25
# Up to this many entries, unoptimised code takes less time to run than optimising it would.
_SMALL = 10_000
# Instances of a batch that a CPU runs in lockstep, where that pays.
_GROUP = 32


class Run(NamedTuple):
    state: Iterate
    aux: Any  # what f returned beside its value at `state.x`
    gradient: Any  # of f there, where the state holds only the reduced one
    history: History | None
    before: Array  # the counts of the state that this call did not make


class Job(NamedTuple):
    """What a run needs, apart from its state. It passes through `jit` as a `Filtered`."""

    setup: setup.Setup
    objective: Objective
    history: int = 0  # its length
    progress: bool = False
    constraints: Constraints | None = None


def counts(state: Iterate) -> Array:
    # With no dual its count is a constant, which `vmap` would not shard as it does the others.
    dual_steps = state.num_dual_steps + 0 * state.num_evals
    return jnp.stack([state.num_steps, state.num_evals, dual_steps])


def reported(job: Job, state: Iterate) -> Iterate:
    """The state with the user's own F, not the augmented Lagrangian."""
    return state if job.constraints is None else rounds.reported(job.constraints, state)


def _recorded(job: Job, run: Run, serious: Array, step_size: Array) -> Run:
    """Add the present point to the history, if a serious step has just led there."""
    if run.history is None:
        return run
    state = reported(job, run.state)
    steps, evals, _ = counts(state) - run.before
    slot = jnp.where(serious, steps, run.history.value.size)
    row = History(value=state.value, residual=state.residual, L=1 / step_size, num_evals=evals)
    history = jax.tree.map(lambda old, new: old.at[slot].set(new, mode="drop"), run.history, row)
    return run._replace(history=history)


def _trial(job: Job, problem: Problem, run: Run) -> Run:
    """One call of f."""
    method = schedule.method_of(problem)
    proposal = method.propose(problem, run.state)
    f, gradient, aux = job.objective(proposal.point)
    observe = method.observe
    if job.constraints is not None:
        observe = functools.partial(rounds.observe, job.constraints, observe)
    state = observe(problem, run.state, proposal, f, gradient)
    if job.progress:
        bar.show(state.num_evals - run.before[1], reported(job, state).value, state.residual)
    at_x = state.outcome.serious | ~has_started(run.state)
    run = run._replace(
        state=state,
        aux=tree.select(at_x, aux, run.aux),
        gradient=run.gradient and tree.select(at_x, gradient, run.gradient),
    )
    return _recorded(job, run, state.outcome.serious, proposal.step_size)


def _going(limits: Array, run: Run) -> Callable[[Iterate], Array]:
    """`limits` are on the steps and the calls of f that this call makes."""

    def going(state: Iterate) -> Array:
        steps = state.num_steps - run.before[0]
        evals = state.num_evals - run.before[1]
        return (state.status == Status.RUNNING) & (steps < limits[0]) & (evals < limits[1])

    return going


def _begin(job: Job, problem: Problem, old: Iterate | None, restarts: bool) -> Run:
    """A new run, from x or from the point of `old`; or `old` itself unless it `restarts`."""
    x = control.vary(problem.layout.pack(job.setup.x), control.varying_axes(Filtered(job)))
    state = schedule.method_of(problem).start(problem, x)
    state = control.vary(state, control.varying_axes(x))
    if old is not None:
        inner = old if job.constraints is None else old._replace(rounds=None)
        inner = schedule.internal(problem, inner, state)
        state = schedule.restart(problem, inner, inner.x) if restarts else inner
    if job.constraints is not None:
        state = rounds.begin(job.constraints, problem, state, old and old.rounds)
    aux = jax.tree.map(jnp.zeros_like, jax.eval_shape(job.objective.program, state.x)[2])
    history = empty_history(job.history, problem.layout.dtype) if job.history else None
    return Run(state, aux, state.gradient if problem.reduces else None, history, counts(state))


def _resumed(job: Job, problem: Problem, old: Iterate, run: Run) -> Run:
    """Go on from `old` if the one call of f in `run` shows that the problem is still the same."""
    new = run.state
    old = schedule.internal(problem, old, new)
    same = (
        ((old.status == Status.RUNNING) | (old.status == Status.STOPPED))
        & (new.status == Status.RUNNING)
        & (new.checksum == old.checksum)
        & tree.equal(new.x, old.x)
        & sameness.is_same(problem, old, new.f, new.gradient)
    )
    old = sameness.refreshed(old, new.f, new.gradient)
    state = tree.select(same, old._replace(status=new.status), new)
    run = run._replace(state=state, before=counts(state) - counts(new))
    return _recorded(job, run, same, state.proposal.step_size)


def _can_resume(job: Job, old: Iterate | None, restarts: bool) -> bool:
    """Under constraints, a state is only ever a warm start."""
    return old is not None and restarts and job.constraints is None


def next_round(constraints: Constraints, problem: Problem, state: Iterate) -> Iterate:
    """After a round of the method of multipliers, end the run or begin another."""
    return rounds.advance(constraints, problem, state, schedule.restart(problem, state, state.x))


def _next_round(job: Job, problem: Problem, run: Run) -> Run:
    assert job.constraints is not None
    return run._replace(state=next_round(job.constraints, problem, run.state))


def _loop(job: Job, problem: Problem, run: Run, limits: Array) -> Run:
    trial = functools.partial(_trial, job, problem)
    going = _going(limits, run)
    if job.constraints is None:
        return schedule.run(problem, trial, going, run)

    def one_round(run: Run) -> Run:
        run = schedule.run(problem, trial, going, run)
        advance = functools.partial(_next_round, job, problem)
        return control.update_if(run.state.status != Status.RUNNING, advance, run)

    return control.while_loop(lambda run: going(run.state), one_round, run)


def _piece(work: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Compile `work(job, problem, ...)` as a function of a `Filtered` job."""

    def piece(inputs: Filtered, *rest: Any) -> Any:
        rest = tuple(item.tree if isinstance(item, Filtered) else item for item in rest)
        return work(inputs.tree, inputs.tree.setup.problem(), *rest)

    piece.__name__ = work.__name__
    return compiled.jit(piece, **options)


def _whole(job: Job, problem: Problem, old: Iterate | None, limits: Array, restarts: bool) -> Run:
    def everything() -> Run:
        run = _begin(job, problem, old, restarts)
        if old is not None and _can_resume(job, old, restarts):
            first = control.update_if(
                run.state.status == Status.RUNNING, functools.partial(_trial, job, problem), run
            )
            run = _resumed(job, problem, old, first)
        return _loop(job, problem, run, limits)

    if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return everything()
    closed = lax.stop_gradient(program.close(everything))
    objectives = [job.objective] + ([job.constraints.maps.objective] if job.constraints else [])
    if any(objective.program.code.needs_lockstep for objective in objectives):
        return closed()
    at_once = _GROUP if schedule.runs_in_groups(problem) else None
    return control.in_turns_on_a_cpu(lambda run: run(), closed, at_once)


def _begin_apart(job: Job, problem: Problem, old: Iterate | None, restarts: bool) -> Run:
    """With buffers of its own, which later pieces may overwrite."""
    return jax.tree.map(jnp.copy, _begin(job, problem, old, restarts))


def _trials(job: Job, problem: Problem, run: Run, limits: Array) -> Run:
    trial = functools.partial(_trial, job, problem)
    return schedule.run_until_task(problem, trial, _going(limits, run), run)


def _resume(job: Job, problem: Problem, run: Run, old: Iterate) -> Run:
    return _resumed(job, problem, old, run)


def _dual(inputs: Filtered, state: Iterate) -> Iterate:
    return schedule.perform(inputs.tree.problem(), Task.DUAL, state)


def _all_but_dual(inputs: Filtered, state: Iterate) -> Iterate:
    return schedule.supervise(inputs.tree.problem(), state, until=Task.DUAL)


class _Pieces(NamedTuple):
    """What an eager call runs. Only the first four depend on f."""

    begin: Callable[..., Run]
    trials: Callable[..., Run]
    resume: Callable[..., Run]
    next_round: Callable[..., Run]
    other_tasks: Callable[..., Iterate]
    dual: Callable[..., Iterate]


@functools.cache
def _pieces(small: bool) -> _Pieces:
    """On a `small` x, the pieces that run only a few times are not worth optimising."""
    often = control.quick_to_compile(optimised=True)
    rarely = control.quick_to_compile(optimised=not small)
    return _Pieces(
        begin=_piece(_begin_apart, static_argnums=2, compiler_options=rarely),
        trials=_piece(_trials, donate_argnums=1, compiler_options=often),
        resume=_piece(_resume, donate_argnums=1, compiler_options=rarely),
        next_round=_piece(_next_round, donate_argnums=1, compiler_options=rarely),
        other_tasks=compiled.jit(_all_but_dual, donate_argnums=1, compiler_options=rarely),
        dual=compiled.jit(_dual, donate_argnums=1, compiler_options=often),
    )


_WHOLE = _piece(_whole, static_argnums=3)


def _is_small(state: Any) -> bool:
    return sum(np.size(leaf) for leaf in jax.tree.leaves(state)) <= _SMALL


def perform(inputs: Filtered, state: Iterate, task: int) -> Iterate:
    """One task, for a `Setup`. One compilation serves every f of a size."""
    pieces = _pieces(_is_small(state.x))
    work = pieces.dual if task == Task.DUAL else pieces.other_tasks
    return work(inputs, state._replace(rounds=None))._replace(rounds=state.rounds)


def _limits(steps: int, evals: int) -> Array:
    return jax.device_put(np.array([steps, evals], np.int32))


def _from_python(
    job: Job,
    old: Filtered,
    restarts: bool,
    max_steps: int,
    max_evals: int,
    after_step: Callable[[Iterate], Any] | None,
) -> Run:
    inputs = Filtered(job)
    apart_from_f = Filtered(job.setup)
    pieces = _pieces(_is_small(job.setup.x))
    run = pieces.begin(inputs, old, restarts)
    if _can_resume(job, old.tree, restarts):
        run = pieces.resume(inputs, pieces.trials(inputs, run, _limits(NO_LIMIT, 1)), old)
    steps_before, evals_before, _ = jax.device_get(run.before)
    calls_at_once = _FIRST_CALLS
    reported = 0
    while True:
        state = run.state
        status, task = jax.device_get((state.status, state.task))
        if status == Status.RUNNING and task != Task.TRIALS:
            run = run._replace(state=perform(apart_from_f, state, task))
            continue
        if status != Status.RUNNING and state.rounds and not jax.device_get(state.rounds.has_ended):
            run = pieces.next_round(inputs, run)
            continue
        steps = jax.device_get(state.num_steps) - steps_before
        evals = jax.device_get(state.num_evals) - evals_before
        if after_step is not None and steps > reported:
            reported = steps
            if after_step(state) and status == Status.RUNNING:
                stopped = jax.device_put(np.int32(Status.STOPPED))
                return run._replace(state=state._replace(status=stopped))
        if status != Status.RUNNING or steps >= max_steps or evals >= max_evals:
            return run

        began = time.perf_counter()
        until = max_steps if after_step is None else steps + 1
        run = pieces.trials(inputs, run, _limits(until, min(max_evals, evals + calls_at_once)))
        made = jax.device_get(run.state.num_evals) - evals_before - evals
        pace = (time.perf_counter() - began) / max(made, 1)
        calls_at_once = int(np.clip(_PIECE_SECONDS / pace, 1, 2**20))


def is_eager(job: Job, *others: Any) -> bool:
    """Whether Python can drive. It cannot keep several processes in step."""
    witness = jax.device_put(0)  # under `jit` it is a tracer, even if all inputs are constants
    traced = setup.has_tracers((Filtered(job), others, witness)) or job.setup.reads_tracers
    traced |= job.constraints is not None and job.constraints.phi.reads_tracers
    return not (traced or job.objective.hunts_nans) and jax.process_count() == 1


def run(
    job: Job,
    old: Iterate | None,
    *,
    restarts: bool,
    max_evals: Any,
    max_steps: int = NO_LIMIT,
    after_step: Callable[[Iterate], Any] | None = None,
) -> Run:
    """Run to the end or to a limit. If it `restarts`, one call of f checks `old` first."""
    budget, stored = setup.on_device((max_evals, Filtered(old)))
    if is_eager(job, budget, stored):
        return _from_python(
            job, stored, restarts, max_steps, int(jax.device_get(budget)), after_step
        )
    if after_step is not None:
        raise TypeError(
            "`callback` runs in Python between steps, so it cannot be used under jit, vmap, grad "
            "or jax.debug_nans. Call solve outside them, or loop over gmm_jax.step."
        )
    limits = jnp.stack([jax.device_put(np.int32(max_steps)), budget.astype(jnp.int32)])
    return _WHOLE(Filtered(job), stored, limits, restarts)
