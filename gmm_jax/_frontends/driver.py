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

from gmm_jax._frontends import progress, setup
from gmm_jax._frontends.solution import History, empty_history
from gmm_jax._model.state import EVALUATE, REVIEW, START, State, Status
from gmm_jax._numerics import compiled, control, program, tree
from gmm_jax._problem.inputs import Filtered
from gmm_jax._problem.oracle import Objective
from gmm_jax._problem.problem import Problem

NO_LIMIT = np.iinfo(np.int32).max
# Calls of f for one step of a loop that the user owns, which must return even if none is accepted.
MAX_TRIALS = 100
# From Python, a piece makes this many calls of f at first, and then as many as fit in this time.
_FIRST_CALLS, _PIECE_SECONDS = 2, 0.25


class Run(NamedTuple):
    state: State
    aux: Any  # what f returned beside its value at `state.x`
    gradient: Any  # of f there, if entries are held: the state's is zero in those
    history: History | None
    before: Array  # the counts of the state that this call did not make


class Job(NamedTuple):
    """What a run needs, apart from its state. It passes through `jit` as a `Filtered`."""

    setup: setup.Setup
    objective: Objective
    history: int = 0  # its length
    progress: bool = False


def counts(state: State) -> Array:
    return jnp.stack([state.num_steps, state.num_evals, state.num_dual_steps])


def _recorded(run: Run, accepted: Array) -> Run:
    if run.history is None:
        return run
    state, (steps, evals, _) = run.state, counts(run.state) - run.before
    slot = jnp.where(accepted, steps, run.history.value.size)
    return run._replace(
        history=History(
            *(
                old.at[slot].set(new, mode="drop")
                for old, new in zip(
                    run.history, (state.value, state.residual, 1 / state.trial.step_size, evals)
                )
            )
        )
    )


def _evaluate(job: Job, problem: Problem, run: Run) -> Run:
    """One call of f."""
    old = run.state
    f, gradient, aux = job.objective(old.trial.point)
    state, accepted = setup.iteration(problem).observe(problem, old, f, problem.unheld(gradient))
    found = (aux, None if run.gradient is None else gradient)
    aux, kept = tree.select(accepted | (old.phase == START), found, (run.aux, run.gradient))
    if job.progress:
        progress.show(state.num_evals - run.before[1], state.value, state.residual)
    # The history shows the L that the step was accepted with.
    noted = _recorded(
        Run(state._replace(trial=old.trial), aux, kept, run.history, run.before), accepted
    )
    return noted._replace(state=state)


def _going(limits: Array, run: Run) -> Callable[[State], Array]:
    """`limits` are on the steps and the calls of f that this call makes."""

    def going(state: State) -> Array:
        steps, evals = state.num_steps - run.before[0], state.num_evals - run.before[1]
        return (state.status == Status.RUNNING) & (steps < limits[0]) & (evals < limits[1])

    return going


def _begin(job: Job, problem: Problem, old: State | None, restarts: bool) -> Run:
    """A new run, from x or from the point of `old`; or `old` itself unless it `restarts`."""
    x = control.vary(problem.layout.pack(job.setup.x), control.varying_axes(Filtered(job)))
    state = setup.iteration(problem).start(problem, x)
    state = control.vary(state, control.varying_axes(x))
    if old is not None:
        old = setup.internal(problem, old, state)
        state = setup.restart(problem, old, old.x) if restarts else old
    aux = jax.tree.map(jnp.zeros_like, jax.eval_shape(job.objective.program, state.x)[2])
    history = empty_history(job.history, problem.layout.dtype) if job.history else None
    return Run(state, aux, None if problem.held is None else state.gradient, history, counts(state))


def _resumed(problem: Problem, old: State, run: Run) -> Run:
    """Go on from `old` if the one call of f in `run` shows that the problem is still the same."""
    new, eps = run.state, problem.layout.eps
    old = setup.internal(problem, old, new)
    drift = tree.max_abs(tree.subtract(new.gradient, old.gradient))
    same = (
        ((old.status == Status.RUNNING) | (old.status == Status.STOPPED))
        & (new.status == Status.RUNNING)
        & (new.checksum == old.checksum)
        & tree.equal(new.x, old.x)
        & (jnp.abs(new.value - old.value) <= 8 * eps * jnp.abs(old.value))
        & (drift <= eps**0.5 * tree.max_abs(old.gradient))
    )
    state = tree.select(same, old._replace(status=new.status), new)
    run = run._replace(state=state, before=counts(state) - counts(new))
    return _recorded(run, same)


def _loop(job: Job, problem: Problem, run: Run, limits: Array) -> Run:
    evaluate = functools.partial(_evaluate, job, problem)
    return setup.iteration(problem).run(problem, run, evaluate, _going(limits, run))


def _piece(work: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Compile `work(job, problem, ...)` as a function of a `Filtered` job."""

    def piece(inputs: Filtered, *rest: Any) -> Any:
        rest = tuple(item.tree if isinstance(item, Filtered) else item for item in rest)
        return work(inputs.tree, inputs.tree.setup.problem(), *rest)

    piece.__name__ = work.__name__
    return compiled.jit(piece, **options)


def _whole(job: Job, problem: Problem, old: State | None, limits: Array, restarts: bool) -> Run:
    def everything() -> Run:
        run = _begin(job, problem, old, restarts)
        if old is not None and restarts:
            first = control.update_if(
                run.state.status == Status.RUNNING, functools.partial(_evaluate, job, problem), run
            )
            run = _resumed(problem, old, first)
        return _loop(job, problem, run, limits)

    if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return everything()
    closed = lax.stop_gradient(program.close(everything))
    if job.objective.program.code.needs_lockstep:
        return closed()
    return control.in_turns_on_a_cpu(lambda run: run(), closed)


def _begin_apart(job: Job, problem: Problem, old: State | None, restarts: bool) -> Run:
    """With buffers of its own, which later pieces may overwrite."""
    return jax.tree.map(jnp.copy, _begin(job, problem, old, restarts))


def _trials(job: Job, problem: Problem, run: Run, limits: Array) -> Run:
    evaluate = functools.partial(_evaluate, job, problem)
    return setup.iteration(problem).run_trials(problem, run, evaluate, _going(limits, run))


def _resume(job: Job, problem: Problem, run: Run, old: State) -> Run:
    return _resumed(problem, old, run)


@functools.partial(
    compiled.jit, static_argnums=2, donate_argnums=1, compiler_options=control.quick_to_compile()
)
def attend(inputs: Filtered, state: State, task: int) -> State:
    """The rare work. It does not depend on f, so one compilation serves every f of a size."""
    problem = inputs.tree.problem()
    chosen = setup.iteration(problem)
    return (chosen.review if task == REVIEW else chosen.solve)(problem, state)


_WHOLE = _piece(_whole, static_argnums=3)
_BEGIN = _piece(_begin_apart, static_argnums=2, compiler_options=control.quick_to_compile())
_TRIALS = _piece(_trials, donate_argnums=1, compiler_options=control.quick_to_compile())
_RESUME = _piece(_resume, donate_argnums=1, compiler_options=control.quick_to_compile())


def _limits(steps: int, evals: int) -> Array:
    return jax.device_put(np.array([steps, evals], np.int32))


def _from_python(
    job: Job,
    old: Filtered,
    restarts: bool,
    max_steps: int,
    max_evals: int,
    after_step: Callable[[State], Any] | None,
) -> Run:
    inputs, apart_from_f = Filtered(job), Filtered(job.setup)
    run = _BEGIN(inputs, old, restarts)
    if old.tree is not None and restarts:
        run = _RESUME(inputs, _TRIALS(inputs, run, _limits(NO_LIMIT, 1)), old)
    before, calls, reported = jax.device_get(run.before), _FIRST_CALLS, 0
    began = None
    while True:
        state = run.state
        seen = jax.device_get((state.status, state.task, state.num_steps, state.num_evals))
        status, task, steps, evals = seen[0], int(seen[1]), seen[2] - before[0], seen[3] - before[1]
        if began is not None and evals > began[1]:
            pace = (time.perf_counter() - began[0]) / (evals - began[1])
            calls = int(np.clip(_PIECE_SECONDS / pace, 1, 2**20)) if evals > _FIRST_CALLS else calls
        began = None
        if after_step is not None and steps > reported:
            reported = steps
            if after_step(state) and status == Status.RUNNING:
                stopped = jax.device_put(np.int32(Status.STOPPED))
                return run._replace(state=state._replace(status=stopped))
        spent = steps >= max_steps or evals >= max_evals
        if status != Status.RUNNING or (spent and task != REVIEW):
            return run
        if task != EVALUATE:
            run = run._replace(state=attend(apart_from_f, state, task))
            continue
        began = time.perf_counter(), evals
        until = max_steps if after_step is None else steps + 1
        run = _TRIALS(inputs, run, _limits(until, min(max_evals, evals + calls)))


def is_eager(job: Job, *others: Any) -> bool:
    """Whether Python can drive. It cannot keep several processes in step."""
    traced = setup.has_tracers((Filtered(job), others)) or job.setup.reads_tracers
    return not (traced or job.objective.hunts_nans) and jax.process_count() == 1


def run(
    job: Job,
    old: State | None,
    *,
    restarts: bool,
    max_evals: Any,
    max_steps: int = NO_LIMIT,
    after_step: Callable[[State], Any] | None = None,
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
