"""The driver of an eager call: a loop in Python between the compiled gradient and the core.

A new f thus costs only the compilation of its gradient. A callback can follow each step, and Ctrl-C
is heard.
"""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmm_jax._core.states import Iterate, Status, Task
from gmm_jax._drivers import traced
from gmm_jax._drivers.dialogue import Dialogue, Reply, Sealed, reply
from gmm_jax._drivers.history import History, empty_history
from gmm_jax._drivers.job import Job, Run, blank_aux, recorded, show
from gmm_jax._jax import compiled, control
from gmm_jax._linalg.vector import Vector
from gmm_jax._methods import least_squares
from gmm_jax._problem import composite
from gmm_jax._problem.inputs import Filtered
from gmm_jax._problem.oracle import Objective
from gmm_jax._problem.residuals import Columns, Jacobian
from gmm_jax._problem.setup import Setup, has_tracers, is_tracing

# After this many calls of f, the trials are compiled together with f, which spares their dispatch.
# The two ways round differently, so only the state may decide between them.
CALLS_FROM_PYTHON = 200
# That program then makes this many calls at first, and then as many as fit in this time.
_FIRST_CALLS = 64
_SECONDS = 0.25

_QUICK = control.quick_to_compile(optimised=True)


@functools.partial(compiled.jit, compiler_options=_QUICK)
def _evaluate(objective: Objective, point: Vector) -> tuple[Array, Vector, Filtered]:
    return objective(point)


def _columns(inputs: Filtered, x: Vector) -> Columns:
    given, jacobian = inputs.tree
    layout = composite.lay_out(given.prox, given.x)
    found = jacobian.at(layout, x)
    return found._replace(transposed=found.transposed.astype(layout.dtype))


_quick_columns = compiled.jit(_columns, compiler_options=_QUICK)
_nested_columns = compiled.jit(_columns)


def columns(given: Setup, jacobian: Jacobian, x: Vector) -> Columns:
    """One program serves the steps and the errors."""
    inputs = Filtered((Setup(given.x, given.prox), jacobian))
    is_traced = has_tracers((inputs, x)) or is_tracing()
    return (_nested_columns if is_traced else _quick_columns)(inputs, x)


@functools.partial(compiled.jit, compiler_options=_QUICK)
def _linearise(
    inputs: Filtered, loss: Filtered, r: Array, transposed: Array
) -> tuple[least_squares.Linearisation, Vector]:
    found = least_squares.linearise(loss.tree, r, transposed)
    return found, composite.lay_out(inputs.tree.prox, inputs.tree.x).unravel(found.gradient)


@functools.partial(compiled.jit, donate_argnums=1, compiler_options=_QUICK)
def _trials(inputs: Filtered, run: Any, limits: Array) -> tuple[Run, Reply]:
    """For a run whose state is sealed."""
    run = traced.until_a_task(inputs.tree, run._replace(state=run.state.opened()), limits)
    return run._replace(state=None), reply(run.state)


@functools.partial(compiled.jit, donate_argnums=1)
def _record(inputs: Filtered, history: History, state: Sealed, before: Array) -> History:
    return recorded(inputs.tree.problem(), history, state.opened(), before, jnp.array(True))


@compiled.jit
def _show(inputs: Filtered, state: Sealed, before: Array) -> None:
    show(inputs.tree.problem(), state.opened(), before)


@functools.partial(compiled.jit, static_argnums=1)
def _empty_history(like: Array, length: int) -> History:
    return jax.tree.map(jnp.copy, empty_history(length, like.dtype))


@compiled.jit
def _before_any_call(objective: Objective, x: Vector) -> tuple[Any, Vector]:
    return blank_aux(objective, x), jax.tree.map(jnp.zeros_like, x)


class _Runner:
    """A dialogue, with all that `solve` keeps beside it."""

    def __init__(self, job: Job, old: Iterate | None, restarts: bool) -> None:
        self.job = job
        self.dialogue = Dialogue(job.setup, old, restarts)
        self.inputs = Filtered(job)
        self.maps = Filtered(job.maps)
        self.at_x: tuple[Any, Vector] | None = None  # aux and the gradient
        self.history = _empty_history(self.dialogue.state.f, job.history) if job.history else None
        self.calls_at_once = _FIRST_CALLS
        self._count_from(evals_made=0)

    def _count_from(self, evals_made: int) -> None:
        """This call has made no step yet."""
        now = self.dialogue.signals
        self._before = np.array([now.steps, now.evals - evals_made, now.dual_steps], np.int32)
        self.before = jax.device_put(self._before.copy())

    @property
    def steps(self) -> int:
        return self.dialogue.signals.steps - int(self._before[0])

    @property
    def evals(self) -> int:
        return self.dialogue.signals.evals - int(self._before[1])

    def _record(self) -> None:
        if self.history is not None:
            dialogue = self.dialogue
            self.history = _record(dialogue.inputs, self.history, dialogue.sealed, self.before)

    def trial(self) -> None:
        dialogue = self.dialogue
        jacobian = self.job.jacobian if self.job.setup.has_jacobian else None
        if jacobian is not None and dialogue.signals.task == Task.JACOBIAN:
            r, transposed, aux = columns(self.job.setup, jacobian, dialogue.ask())
            found, gradient = _linearise(dialogue.inputs, Filtered(jacobian.loss), r, transposed)
            dialogue.tell_linearised(found)
        else:
            f, gradient, aux = _evaluate(self.job.objective, dialogue.ask())
            dialogue.tell(f, gradient, self.maps)
        if dialogue.signals.has_moved or self.at_x is None:
            self.at_x = (aux, gradient)
        if dialogue.signals.has_moved:
            self._record()
        if self.job.progress:
            _show(dialogue.inputs, dialogue.sealed, self.before)

    def resume(self, old: Iterate) -> None:
        """One call of f shows whether the problem is still that of `old`."""
        self.trial()
        self.dialogue.resume(old)
        self._count_from(evals_made=1)
        if self._before[1]:
            self._record()

    def _with(self, state: Any) -> Run:
        aux, gradient = self.at_x or _before_any_call(self.job.objective, self.dialogue.state.x)
        return Run(state, aux, gradient, self.history, self.before)

    def result(self) -> Run:
        return self._with(self.dialogue.state)

    def fused_trials(self, max_steps: int, max_evals: int) -> None:
        began = time.perf_counter()
        evals = self.evals
        limits = np.array([max_steps, min(max_evals, evals + self.calls_at_once)], np.int32)
        run, found = _trials(self.inputs, self._with(self.dialogue.sealed), jax.device_put(limits))
        self.dialogue.adopt(found)
        assert run.gradient is not None
        self.at_x = (run.aux, run.gradient)
        self.history = run.history
        self.before = run.before
        pace = (time.perf_counter() - began) / max(self.evals - evals, 1)
        self.calls_at_once = int(np.clip(_SECONDS / pace, 1, 2**20))


def run(
    job: Job,
    old: Iterate | None,
    restarts: bool,
    max_steps: int,
    max_evals: int,
    after_step: Callable[[Iterate], Any] | None,
) -> Run:
    # The dual is only compiled when it is due, so one core serves smooth functions and others.
    runner = _Runner(job._replace(setup=job.setup._replace(is_smooth=False)), old, restarts)
    dialogue = runner.dialogue
    if old is not None and job.may_resume(old, restarts) and dialogue.is_running:
        runner.resume(old)
    reported = 0
    while True:
        dialogue.settle(runner.maps)
        if after_step is not None and runner.steps > reported:
            reported = runner.steps
            if after_step(dialogue.state) and dialogue.is_running:
                stopped = jax.device_put(np.int32(Status.STOPPED))
                return runner.result()._replace(state=dialogue.state._replace(status=stopped))
        if not dialogue.is_running or runner.steps >= max_steps or runner.evals >= max_evals:
            return runner.result()
        if dialogue.signals.evals < CALLS_FROM_PYTHON or dialogue.signals.task == Task.JACOBIAN:
            runner.trial()
        else:
            runner.fused_trials(max_steps if after_step is None else reported + 1, max_evals)
