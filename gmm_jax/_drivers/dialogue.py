"""The core as a few compiled programs that Python calls. One compilation serves every f of a size.

Each is compiled when it is first due, so a smooth run never pays for the dual.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmm_jax._constraints import scaling, sqp
from gmm_jax._constraints.lagrangian import Lagrangian, RowAnswer
from gmm_jax._constraints.scaling import Survey
from gmm_jax._core.states import Iterate, Status, Task
from gmm_jax._drivers import core
from gmm_jax._drivers.core import Answer
from gmm_jax._jax import compiled, control
from gmm_jax._jax.packing import Packed, pack, unpack
from gmm_jax._linalg.vector import Rows, Vector
from gmm_jax._methods import least_squares
from gmm_jax._problem.inputs import Filtered
from gmm_jax._problem.problem import Problem
from gmm_jax._problem.setup import Setup

# Up to this many entries, unoptimised code takes less time to run than optimising it would.
_SMALL = 10_000


class Signals(NamedTuple):
    """What Python needs to know of the state. It is one transfer."""

    status: Any
    task: Any
    steps: Any
    evals: Any
    dual_steps: Any
    has_moved: Any  # in the last trial
    has_asked: Any
    is_round_due: Any


class Sealed(NamedTuple):
    """A state as it passes between programs."""

    inner: Packed
    rounds: Packed

    def opened(self) -> Iterate:
        return unpack(self.inner)._replace(rounds=unpack(self.rounds))


class Reply(NamedTuple):
    state: Sealed
    signals: Array
    point: Vector  # of the proposal


def reply(state: Iterate) -> Reply:
    signals = Signals(
        status=state.status,
        task=state.task,
        steps=state.num_steps,
        evals=state.num_evals,
        dual_steps=state.num_dual_steps,
        has_moved=state.outcome.serious,
        has_asked=state.proposal.pending,
        is_round_due=core.is_round_due(state),
    )
    return Reply(
        state=Sealed(pack(state._replace(rounds=None)), pack(state.rounds)),
        signals=jnp.stack([signal.astype(jnp.int32) for signal in signals]),
        point=state.proposal.point,
    )


def _begin(problem: Problem, _: None, x: Filtered, old: Filtered, restarts: bool) -> Iterate:
    """In buffers of its own, which later programs may overwrite."""
    state = core.begin(problem, problem.layout.pack(x.tree), old.tree, restarts)
    return jax.tree.map(jnp.copy, state)


def _resume(problem: Problem, new: Iterate, old: Filtered) -> Iterate:
    return core.resume(problem, new, old.tree)[0]


def _tell_and_ask(problem: Problem, state: Iterate, answer: Answer | None) -> Iterate:
    """It only reads `answer` if the state has asked. So one program serves after a task too."""

    def tell(state: Iterate) -> Iterate:
        assert answer is not None
        state = core.tell(problem, state, state.proposal, answer)
        close = functools.partial(core.close_batch, problem)
        return control.update_rarely(state.num_evals >= state.batch_end, close, state)

    if answer is not None:
        state = control.update_if(state.proposal.pending, tell, state)
    asks = (state.task == Task.TRIALS) & (state.status == Status.RUNNING)
    proposal = control.update_rarely(
        asks, lambda _: core.ask(problem, state).proposal, state.proposal
    )
    return state._replace(proposal=proposal)


def _check(problem: Problem, state: Iterate) -> Iterate:
    return core.supervise(problem, state, until=Task.DUAL)


def _dual(problem: Problem, state: Iterate) -> Iterate:
    return core.perform(problem, Task.DUAL, state)


def _next_round(problem: Problem, state: Iterate, survey: Survey, norms: Rows) -> Iterate:
    return jax.tree.map(jnp.copy, core.next_round(problem, state, survey, norms))


@functools.cache
def _compiled(work: Callable[..., Iterate], optimised: bool) -> Callable[..., Reply]:
    """`work(problem, state, ...)` for a `Setup`. It overwrites the state."""

    def sealed(inputs: Filtered, state: Sealed | None, *rest: Any) -> Reply:
        return reply(work(inputs.tree.problem(), state and state.opened(), *rest))

    sealed.__name__ = work.__name__
    return compiled.jit(
        sealed,
        donate_argnums=1,
        static_argnums=4 if work is _begin else (),
        compiler_options=control.quick_to_compile(optimised=optimised),
    )


@functools.partial(compiled.jit, compiler_options=control.quick_to_compile(optimised=False))
def _survey(inputs: Filtered, state: Sealed) -> tuple[Survey, Vector]:
    opened = state.opened()
    return scaling.survey(inputs.tree.problem(), opened), opened.x


@functools.partial(compiled.jit, compiler_options=control.quick_to_compile(optimised=True))
def _rows(phi: Filtered, maps: Filtered, rounds: Packed, point: Vector) -> RowAnswer:
    return Lagrangian.of_terms(phi.tree.problem()).answer(maps.tree, unpack(rounds), point)


@functools.partial(compiled.jit, compiler_options=control.quick_to_compile(optimised=True))
def _row_norms(phi: Filtered, maps: Filtered, x: Vector, sizes: Rows) -> Rows:
    return Lagrangian.of_terms(phi.tree.problem()).row_norms(maps.tree, x, sizes)


@functools.partial(compiled.jit, compiler_options=control.quick_to_compile(optimised=True))
def _linearised(inputs: Filtered, maps: Filtered, x: Vector) -> tuple[Array, Array]:
    problem = inputs.tree.problem()
    return sqp.linearise(problem.layout, Lagrangian.of(problem), maps.tree, x)


class Dialogue:
    """A run whose caller evaluates f: `ask` for a point, `tell` what is there, then `settle`."""

    def __init__(self, given: Setup, old: Iterate | None, restarts: bool) -> None:
        self.set_up(given)
        self._is_small = sum(np.size(leaf) for leaf in jax.tree.leaves(given.x)) <= _SMALL
        self._answer: Answer | None = None
        begin = _compiled(_begin, not self._is_small)
        self.adopt(begin(self.inputs, None, Filtered(given.x), Filtered(old), restarts))
        self._has_rounds = given.phi is not None

    def set_up(self, given: Setup) -> None:
        """The accuracy may change during a run."""
        self.inputs = Filtered(given)
        self._unconstrained = Filtered(given._replace(phi=None))
        self._phi = Filtered(given.phi)
        self._shapes = Filtered(Setup(given.x, given.prox, phi=given.phi))

    def adopt(self, reply: Reply) -> None:
        self.sealed = reply.state
        self._point = reply.point
        with jax.transfer_guard_device_to_host("allow"):  # `device_get` takes five times as long
            self.signals = Signals(*np.asarray(reply.signals).tolist())

    def _run(self, work: Callable[..., Iterate], *rest: Any) -> None:
        optimised = (
            work in (_tell_and_ask, least_squares.observe, sqp.observe) or not self._is_small
        )
        self.adopt(_compiled(work, optimised)(self.inputs, self.sealed, *rest))

    @property
    def state(self) -> Iterate:
        """Its large arrays are overwritten when the run goes on."""
        return self.sealed.opened()

    @property
    def is_running(self) -> bool:
        return self.signals.status == Status.RUNNING

    def ask(self) -> Vector:
        if not self.signals.has_asked:
            self._run(_tell_and_ask, self._answer)
        return self._point

    def tell(self, f: Any, gradient: Vector, maps: Filtered) -> None:
        """`maps` are those of the constraints, and need only hold near the point."""
        if self._has_rounds and self.signals.task == Task.JACOBIAN:
            self._run(sqp.observe, f, gradient, *_linearised(self._shapes, maps, self._point))
            return
        rows = None
        if self._has_rounds:
            rows = _rows(self._phi, maps, self.sealed.rounds, self._point)
        self._answer = Answer(f, gradient, rows)
        self._run(_tell_and_ask, self._answer)

    def tell_linearised(self, found: least_squares.Linearisation) -> None:
        self._run(least_squares.observe, found)

    def resume(self, old: Iterate) -> None:
        self._run(_resume, Filtered(old))

    def _perform(self) -> None:
        """No task reads the constraints, so runs with and without them share its program."""
        is_dual = self.signals.task == Task.DUAL
        work = _compiled(_dual if is_dual else _check, is_dual or not self._is_small)
        found = work(self._unconstrained, self.sealed._replace(rounds=pack(None)))
        self.adopt(found._replace(state=found.state._replace(rounds=self.sealed.rounds)))
        self.signals = self.signals._replace(is_round_due=self._has_rounds and not self.is_running)

    def settle(self, maps: Filtered) -> None:
        """Do all that is due before the next trial. `maps` need only hold near x."""
        while self.is_running and self.signals.task > Task.TRIALS:
            self._perform()
        if self.signals.is_round_due:
            survey, x = _survey(self.inputs, self.sealed)
            norms = survey.blank_norms
            if jax.device_get(survey.is_stale):
                norms = _row_norms(self._phi, maps, x, survey.sizes)
            self._run(_next_round, survey, norms)
