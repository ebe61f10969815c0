"""The driver under a trace: f and the core as one program.

while going:
    run a batch of trials            the only copy of f; backtracking on L happens here
    judge the progress               which may name a task
    do the tasks that are due
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax

from gmm_jax._constraints import scaling, sqp
from gmm_jax._constraints.lagrangian import Lagrangian
from gmm_jax._core.states import Iterate, Status, Task, has_started
from gmm_jax._drivers import core
from gmm_jax._drivers.history import empty_history
from gmm_jax._drivers.job import Job, Run, blank_aux, recorded, show
from gmm_jax._jax import compiled, control, program, reduce
from gmm_jax._linalg import tree
from gmm_jax._linalg.vector import Vector
from gmm_jax._methods import least_squares
from gmm_jax._methods import protocol as methods
from gmm_jax._problem.inputs import Filtered
from gmm_jax._problem.problem import Problem

# Instances of a batch that a CPU runs in lockstep, where that pays.
_GROUP = 32

# A trial: it calls f once. Its carry is a named tuple with a field `state`.
Trial = Callable[[Any], Any]
Going = Callable[[Iterate], Array]


def _trial(job: Job, problem: Problem, run: Run) -> Run:
    """One call of f."""
    proposal = methods.of(problem).propose(problem, run.state)
    f, gradient, aux = job.objective(proposal.point)
    rows = None
    if run.state.rounds is not None:
        rows = Lagrangian.of(problem).answer(job.maps, run.state.rounds, proposal.point)
    state = core.tell(problem, run.state, proposal, core.Answer(f, gradient, rows))
    return _after_trial(job, problem, run, state, aux, gradient)


def _linearised_trial(job: Job, problem: Problem, run: Run) -> Run:
    """One call of the residuals, with their Jacobian."""
    assert job.jacobian is not None
    r, transposed, aux = job.jacobian.at(problem.layout, run.state.proposal.point)
    found = least_squares.linearise(job.jacobian.loss, r, transposed.astype(problem.layout.dtype))
    state = reduce.once(least_squares.observe(problem, run.state, found), run.state)
    return _after_trial(job, problem, run, state, aux, problem.layout.unravel(found.gradient))


def _trial_with_rows(job: Job, problem: Problem, run: Run) -> Run:
    """One call of f, and of the constraints with their Jacobian."""
    point = run.state.proposal.point
    f, gradient, aux = job.objective(point)
    rows = sqp.linearise(problem.layout, Lagrangian.of(problem), job.maps, point)
    state = sqp.observe(problem, run.state, f, gradient, *rows)
    return _after_trial(job, problem, run, state, aux, gradient)


def _after_trial(
    job: Job, problem: Problem, run: Run, state: Iterate, aux: Any, gradient: Vector
) -> Run:
    if job.progress:
        show(problem, state, run.before)
    moved = state.outcome.serious
    at_x = moved | ~has_started(run.state)
    return run._replace(
        state=state,
        aux=tree.select(at_x, aux, run.aux),
        gradient=run.gradient and tree.select(at_x, gradient, run.gradient),
        history=run.history and recorded(problem, run.history, state, run.before, moved),
    )


def _going(limits: Array, run: Run) -> Going:
    """`limits` are on the steps and the calls of f that this call makes."""

    def going(state: Iterate) -> Array:
        steps = state.num_steps - run.before[0]
        evals = state.num_evals - run.before[1]
        return (state.status == Status.RUNNING) & (steps < limits[0]) & (evals < limits[1])

    return going


def _batch(problem: Problem, trial: Trial, going: Going, carry: Any) -> Any:
    def goes_on(carry: Any) -> Array:
        state = carry.state
        return going(state) & (state.num_evals < state.batch_end) & (state.task == Task.TRIALS)

    def one_trial(old: Any) -> Any:
        new = trial(old)
        return new._replace(state=reduce.once(new.state, old.state))

    carry = control.while_loop(goes_on, one_trial, carry)
    return carry._replace(state=core.close_batch(problem, carry.state))


def _next_round(problem: Problem, maps: Any, state: Iterate) -> Iterate:
    survey = scaling.survey(problem, state)

    def measure() -> Any:
        return Lagrangian.of(problem).row_norms(maps, state.x, survey.sizes)

    norms = control.cond(survey.is_stale, measure, survey.blank_norms)
    return core.next_round(problem, state, survey, norms)


def loop(problem: Problem, trial: Trial, going: Going, carry: Any, maps: Any = None) -> Any:
    """The whole iteration."""

    def turn(carry: Any) -> Any:
        carry = _batch(problem, trial, going, carry)
        state = core.supervise(problem, carry.state)
        if maps is not None:
            next_round = functools.partial(_next_round, problem, maps)
            state = control.update_if(core.is_round_due(state), next_round, state)
        return carry._replace(state=state)

    def goes_on(carry: Any) -> Array:
        return (
            going(carry.state)
            if maps is None
            else going(carry.state) | core.is_round_due(carry.state)
        )

    return control.while_loop(goes_on, turn, carry)


def _resumed(job: Job, problem: Problem, old: Iterate, run: Run) -> Run:
    trial = functools.partial(_linearised_trial if problem.has_jacobian else _trial, job, problem)
    run = control.update_if(run.state.status == Status.RUNNING, trial, run)
    state, same = core.resume(problem, run.state, old)
    before = core.counts(state) - core.counts(run.state)
    history = run.history and recorded(problem, run.history, state, before, same)
    return run._replace(state=state, history=history, before=before)


def _everything(job: Job, old: Iterate | None, limits: Array, restarts: bool) -> Run:
    problem = job.setup.problem()
    x = control.vary(problem.layout.pack(job.setup.x), control.varying_axes(Filtered(job)))
    state = core.begin(problem, x, old, restarts)
    run = Run(
        state=state,
        aux=blank_aux(job.objective, state.x),
        gradient=state.gradient if problem.reduces else None,
        history=empty_history(job.history, problem.layout.dtype) if job.history else None,
        before=core.counts(state),
    )
    if old is not None and job.may_resume(old, restarts):
        run = _resumed(job, problem, old, run)
    going = _going(limits, run)
    if problem.has_jacobian or problem.linearises:
        trial = _trial_with_rows if problem.linearises else _linearised_trial
        run = control.while_loop(
            lambda run: going(run.state) & (run.state.task == Task.JACOBIAN),
            functools.partial(trial, job, problem),
            run,
        )
    if problem.linearises and problem.is_smooth:
        return run
    return loop(problem, functools.partial(_trial, job, problem), going, run, job.maps)


@functools.partial(compiled.jit, static_argnums=3)
def whole_run(inputs: Filtered, old: Filtered, limits: Array, restarts: bool) -> Run:
    """For a `Job`, and a state or None."""
    job = inputs.tree
    everything = functools.partial(_everything, job, old.tree, limits, restarts)
    if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return everything()
    closed = lax.stop_gradient(program.close(everything))
    objectives = [job.objective] + ([job.maps.objective] if job.maps else [])
    if any(objective.program.code.needs_lockstep for objective in objectives):
        return closed()
    at_once = _GROUP if job.setup.problem().runs_in_groups else None
    return control.in_turns_on_a_cpu(closed, at_once)


def until_a_task(job: Job, run: Run, limits: Array) -> Run:
    """The trials alone, for a driver that compiles each task only when it is due."""
    problem = job.setup.problem()
    going = _going(limits, run)
    return control.while_loop(
        lambda run: going(run.state) & (run.state.task == Task.TRIALS),
        functools.partial(_batch, problem, functools.partial(_trial, job, problem), going),
        run,
    )
