"""`solve`, `init` and `step`: the checks on their arguments, and the programs that they compile."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from gmm_jax import _control, _implicit, _loop, _oracle, _problem, _progress, _step
from gmm_jax._inputs import Filtered, as_arguments, as_parameter, as_start
from gmm_jax._method import Method, check_count
from gmm_jax._mirror import Geometry
from gmm_jax._problem import Problem
from gmm_jax._solution import History, Solution, empty_history
from gmm_jax._state import START, State, Status

# Counts are int32, and a resumed run adds its budget to its count.
_MAX_EVALS = 10**9
# A history has one entry for each call that the budget allows.
_MAX_HISTORY = 10**7


class _Task(NamedTuple):
    """The arguments that the three functions share."""

    f: Callable[..., Any]
    args: tuple[Any, ...]
    prox: Any
    geometry: Geometry | None
    method: Method | None
    tol: Any
    target: Any
    has_aux: bool
    value_and_grad: bool

    def checked(self) -> "_Task":
        if not callable(self.f):
            raise TypeError(f"`f` must be a function, got {type(self.f).__name__}.")
        if not isinstance(self.args, tuple | list):
            raise TypeError("`args` must be a tuple: write args=(data,) for one argument.")
        _problem.check_options(self.geometry, self.method)
        return self._replace(
            args=as_arguments(tuple(self.args)),
            tol=_scalar("tol", self.tol, lowest=0),
            target=_scalar("target", self.target, lowest=-math.inf),
            has_aux=bool(self.has_aux),
            value_and_grad=bool(self.value_and_grad),
        )


def _scalar(name: str, value: Any, lowest: float) -> Any:
    if value is None:
        return None
    try:
        value = as_parameter(value)
    except TypeError:
        raise TypeError(f"`{name}` must be a number, got {value!r}.") from None
    if getattr(value, "shape", None) != ():
        raise ValueError(f"`{name}` must be one number, got {value!r}.")
    if not isinstance(value, jax.core.Tracer) and not value >= lowest:
        raise ValueError(f"`{name}` must be at least {lowest}, got {value}.")
    return value


def _prepare(task: _Task, x: Any) -> tuple[Problem, Partial, State]:
    """The problem, its oracle and a blank state."""
    problem = _problem.build(x, task.prox, task.geometry, task.method, task.tol, task.target)
    state = _step.blank(problem, problem.layout.pack(x))
    oracle = _oracle.build(
        lambda x: task.f(x, *task.args),
        problem.layout,
        has_aux=task.has_aux,
        value_and_grad=task.value_and_grad,
    )
    # Under shard_map, x differs between devices as soon as anything that f reads does.
    state = _control.vary(state, _control.varying_axes((state, Filtered(task))))
    closed = _oracle.close(oracle, state.x)
    if _control.varying_axes(state) < (axes := _control.varying_axes((state, closed))):
        state = _control.vary(state, axes)
        closed = _oracle.close(oracle, state.x)
    return problem, closed, state


def _internal(problem: Problem, state: State, blank: State) -> State:
    """The user's `state` in blocks, if it fits the problem."""

    def form(state: State) -> Any:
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
            "the same `method` and the same kinds of `prox` and `geometry`."
        )
    return _control.vary(state, _control.varying_axes(blank))


def _external(problem: Problem, state: State) -> State:
    return state._replace(x=problem.layout.unpack(state.x))


def _check_state(state: Any) -> None:
    if not isinstance(state, State):
        raise TypeError(
            "`state` must be a `sol.state` or come from gmm_jax.init or gmm_jax.step, "
            f"got {type(state).__name__}."
        )


def _counts(state: State) -> Array:
    return jnp.stack([state.num_steps, state.num_evals, state.num_dual_steps])


def _run(
    problem: Problem,
    oracle: Partial,
    start: _loop.Point,
    budget: Array,
    length: int,
    progress: bool,
) -> tuple[_loop.Point, History | None, Array]:
    """Also returns the history, of this `length`, and the counts of this call alone."""
    # A resumed run has made one call already.
    resumed = start.state.monitor.phase != START
    before = _counts(start.state) - jnp.array([0, 1, 0], "int32") * resumed
    bar = _progress.Bar() if progress else None

    def record(history: History | None, state: State, accepted: Array) -> History | None:
        steps, evals, _ = _counts(state) - before
        if bar is not None:
            bar.update(evals, state.value, state.residual)
        if history is None:
            return None
        slot = jnp.where(accepted, steps, length)
        row = (state.value, state.residual, 1 / state.trial.step_size, evals)
        return History(*(old.at[slot].set(new, mode="drop") for old, new in zip(history, row)))

    history = (
        record(empty_history(length, problem.layout.dtype), start.state, resumed)
        if length
        else None
    )
    end, history = _loop.run(problem, oracle, start, before[1] + budget, history, record)
    counts = _counts(end.state) - before
    if bar is not None:
        bar.close(counts[1], end.state.value, end.state.residual)
    return end, history, counts


@functools.partial(jax.jit, static_argnames=("length", "progress"))
def _solve(inputs: Filtered, max_evals: Array, *, length: int, progress: bool) -> Filtered:
    task, x0, old = inputs.tree
    problem, oracle, blank = _prepare(task, x0)

    def run() -> tuple[_loop.Point, History | None, Array]:
        if old is None:
            start = _loop.unevaluated(oracle, blank)
        else:
            start = _loop.resume(problem, oracle, _internal(problem, old, blank))
        return _run(problem, oracle, start, max_evals, length, progress)

    (state, aux), history, counts = _loop.isolated(run)
    x, value, aux = _implicit.attach(problem, oracle, state, aux)
    status = jnp.where(state.status == Status.RUNNING, jnp.int32(Status.MAX_EVALS), state.status)
    solution = Solution(
        x=problem.layout.unpack(x),
        value=value,
        aux=aux.tree,
        success=(status == Status.CONVERGED) | (status == Status.TARGET_REACHED),
        status=status,
        residual=state.residual,
        num_steps=counts[0],
        num_evals=counts[1],
        num_dual_steps=counts[2],
        history=history,
        state=_external(problem, state),
    )
    return Filtered(solution)


def solve(
    f: Callable[..., Any],
    x0: Any,
    *,
    args: tuple[Any, ...] = (),
    prox: Any = None,
    geometry: Geometry | None = None,
    method: Method | None = None,
    tol: ArrayLike | None = None,
    target: ArrayLike | None = None,
    max_evals: int = 10_000,
    has_aux: bool = False,
    value_and_grad: bool = False,
    state: State | None = None,
    history: bool = False,
    progress: bool = False,
) -> Solution:
    """Minimise `F(x) = f(x, *args) + psi(x)`.

    The call is compiled once for each f and each set of shapes. It works under `jit`, `vmap` and
    `shard_map`, and `sol.x`, `sol.value` and `sol.aux` can be differentiated. Nothing is raised or
    printed at run time: read `sol.success`.

    Args:
        f: A function with a real scalar value.
        x0: The start: any pytree of arrays or numbers. Integers become floats, and other leaves
            pass through, as do the integer fields of a dataclass or an Equinox module. An
            infeasible start is projected.
        args: More arguments for f. Their numbers are traced, so new data compiles nothing.
        prox: psi: a term from `gmm_jax.prox`, or a pytree prefix of x0 of terms and `None`.
        geometry: The prox-function, from `gmm_jax.geometry`. `None` is Euclidean.
        method: A `Method`, or the result of `paper_method`. `None` is the tuned default.
        tol: The wanted distance to the minimiser, relative to the size of x. `None` suits the
            dtype, and 0 turns the test off.
        target: Stop once `F(x) <= target`.
        max_evals: The budget of calls of f for this call: at most 10**9, or 10**7 with `history`.
        has_aux: Whether f returns `(value, aux)`.
        value_and_grad: Whether f returns `(value, gradient)`, or `((value, aux), gradient)`, as
            `jax.value_and_grad` does.
        state: An earlier `sol.state`, whose point then replaces x0. One call of f shows whether
            the problem has changed. If not, an unfinished run goes on exactly; otherwise a new
            one starts with the metric learned so far.
        history: Whether to record every step in `sol.history`.
        progress: Whether to show a progress bar. It needs the `progress` extra.
    """
    task = _Task(f, args, prox, geometry, method, tol, target, has_aux, value_and_grad).checked()
    if history or not isinstance(max_evals, jax.Array):
        limit = _MAX_HISTORY if history else _MAX_EVALS
        check_count("max_evals", max_evals, 1, limit, " with `history`" if history else "")
    if state is not None:
        _check_state(state)
    inputs = Filtered((task, as_start(x0), state))
    budget = max_evals if isinstance(max_evals, jax.Array) else np.int32(max_evals)
    length = int(max_evals) if history else 0
    return _solve(inputs, budget, length=length, progress=bool(progress)).tree


@jax.jit
def _advance(inputs: Filtered) -> Filtered:
    """The first call of f if there is no state yet, and else one step."""
    task, x, old = inputs.tree
    problem, oracle, blank = _prepare(task, x)
    state = blank if old is None else _internal(problem, old, blank)
    budget = state.num_evals + (1 if old is None else _step.MAX_TRIALS)
    point, _ = _loop.isolated(
        lambda: _loop.backtrack(problem, oracle, _loop.unevaluated(oracle, state), budget)
    )
    return Filtered(_implicit.refuse(_external(problem, point.state), oracle, inputs))


def init(
    f: Callable[..., Any],
    x0: Any,
    *,
    args: tuple[Any, ...] = (),
    prox: Any = None,
    geometry: Geometry | None = None,
    method: Method | None = None,
    tol: ArrayLike | None = None,
    target: ArrayLike | None = None,
    has_aux: bool = False,
    value_and_grad: bool = False,
) -> State:
    """Call f at x0 and return the `State` for `step`. The arguments are those of `solve`."""
    task = _Task(f, args, prox, geometry, method, tol, target, has_aux, value_and_grad).checked()
    return _advance(Filtered((task, as_start(x0), None))).tree


def step(
    f: Callable[..., Any],
    state: State,
    *,
    args: tuple[Any, ...] = (),
    prox: Any = None,
    geometry: Geometry | None = None,
    method: Method | None = None,
    tol: ArrayLike | None = None,
    target: ArrayLike | None = None,
    has_aux: bool = False,
    value_and_grad: bool = False,
) -> State:
    """One step of `solve`: call f until a point is accepted, 100 times at most.

    Pass the same f and options as to `init`. Once `state.status` is no longer `Status.RUNNING`,
    the state is returned unchanged. Steps cannot be differentiated; `solve` can.
    """
    task = _Task(f, args, prox, geometry, method, tol, target, has_aux, value_and_grad).checked()
    _check_state(state)
    return _advance(Filtered((task, state.x, state))).tree
