"""`solve`, `init` and `step`: the checks on their arguments, and their results."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from gmm_jax._api.solution import Solution
from gmm_jax._constraints import arguments, results
from gmm_jax._core.states import Iterate, Status, is_nonsmooth
from gmm_jax._derivatives import implicit
from gmm_jax._drivers import bar, core, driver
from gmm_jax._drivers.job import MAX_TRIALS, Job, Run
from gmm_jax._jax import compiled, control
from gmm_jax._problem import oracle, setup
from gmm_jax._problem.geometries import Geometry
from gmm_jax._problem.inputs import Filtered, as_mask, as_parameter, as_start
from gmm_jax._problem.method import Method, check_count
from gmm_jax._problem.oracle import Objective
from gmm_jax._problem.problem import check_options
from gmm_jax._problem.setup import Setup
from gmm_jax._stored import conversion, migration
from gmm_jax._stored.states import State

# Counts are int32.
_MAX_EVALS = 10**9
# A history has one entry for each call that the budget allows.
_MAX_HISTORY = 10**7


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


def prepare(
    f: Callable[..., Any],
    args: Any,
    given: Setup,
    state: Any,
    has_aux: bool,
    value_and_grad: bool,
    items: dict[str, arguments.Penalty] | None = None,
) -> tuple[Job, Objective, Iterate | None]:
    """Check the arguments and trace f. Also returns f for derivatives, and the migrated state."""
    if not callable(f):
        raise TypeError(f"`f` must be a function, got {type(f).__name__}.")
    if not isinstance(args, tuple | list):
        raise TypeError("`args` must be a tuple: write args=(data,) for one argument.")
    check_options(given.geometry, given.method)
    checked = given._replace(
        tol=_scalar("tol", given.tol, lowest=0),
        target=_scalar("target", -math.inf if given.target is None else given.target, -math.inf),
        fixed=as_mask(given.fixed),
    )
    checked = setup.on_device(Filtered(checked)).tree.witnessed()
    plain, objective = checked.trace(f, tuple(args), has_aux=has_aux, value_and_grad=value_and_grad)
    cost = plain.program.code.cost
    maps = None
    if items:
        maps, phi = arguments.trace(checked, items, tuple(args))
        checked = checked._replace(phi=phi)
        cost += maps.objective.program.code.cost
    checked = checked.sized_for(cost, oracle.smoothness_of(plain, objective))
    if migration.is_old(state):
        state = migration.migrate(state, _blank_state(Filtered(checked)).tree)
    if state is not None:
        state = conversion.to_iterate(state)
        checked = checked._replace(memory=core.memory_of(state))
    return Job(checked, setup.on_device(objective), maps), plain, state


def _check_state(state: Any) -> None:
    if not isinstance(state, State) and not migration.is_old(state):
        raise TypeError(
            "`state` must be a `sol.state` or come from gmm_jax.init or gmm_jax.step, "
            f"got {type(state).__name__}. For a checkpoint read as dicts, see gmm_jax.migrate."
        )


@compiled.jit
def _blank_state(inputs: Filtered) -> Filtered:
    problem = inputs.tree.problem()
    state = core.begin(problem, problem.layout.pack(inputs.tree.x), None, restarts=False)
    return Filtered(conversion.to_state(state._replace(x=problem.layout.unpack(state.x))))


@compiled.jit
def _external(inputs: Filtered, state: Iterate) -> Filtered:
    """The state for the user, in buffers that the run will not overwrite."""
    state = jax.tree.map(jnp.copy, state)
    x = inputs.tree.problem().layout.unpack(state.x)
    return Filtered(conversion.to_state(state._replace(x=x)))


@functools.partial(compiled.jit, static_argnums=2)
def _summary(inputs: Filtered, run: Run, progress: bool) -> Filtered:
    """A solution whose state holds only the point. The buffers need not pass through here."""
    layout = inputs.tree.problem().layout
    state = run.state
    status = jnp.where(state.status == Status.RUNNING, jnp.int32(Status.MAX_EVALS), state.status)
    steps, evals, dual_steps = core.counts(state) - run.before
    if progress:
        bar.show(evals, state.value, state.residual, last=True)
    gradient = state.gradient if run.gradient is None else run.gradient
    solution = Solution(
        x=layout.unpack(state.x),
        value=state.value,
        aux=None,
        success=(status == Status.CONVERGED) | (status == Status.TARGET_REACHED),
        status=status,
        residual=jnp.where(is_nonsmooth(state), jnp.nan, state.residual),
        num_steps=steps,
        num_evals=evals,
        num_dual_steps=dual_steps,
        history=None,
        state=None,  # type: ignore[arg-type]
        grad=layout.as_changes(gradient.conj()),
        violation=jnp.zeros_like(state.f),
    )
    return Filtered(solution)


def _finished(
    job: Job, plain: Objective, run: Run, labels: list[str]
) -> tuple[Run, dict[str, Any]]:
    """The run with its derivatives, and the fields of the solution that constraints add."""
    traced = job.setup.reads_tracers or setup.has_tracers((Filtered(job.setup), plain))
    extras: dict[str, Any] = {}
    if job.maps is not None:
        found, state, extras = results.finish(
            job.setup, plain, job.maps, labels, run.state, run.aux, traced=traced
        )
        run = run._replace(state=state)
    elif traced:
        found = implicit.attach(
            job.setup, plain, run.state, run.gradient or run.state.gradient, run.aux
        )
    else:
        return run, extras
    # The whole change in F is given to f, since only their sum is public.
    at_solution = run.state._replace(x=found.x, f=found.f)
    return run._replace(state=at_solution, gradient=found.gradient, aux=found.aux), extras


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
    fixed: Any = None,
    callback: Callable[[State], Any] | None = None,
    constraints: Any = (),
    penalties: Any = (),
) -> Solution:
    """Minimise `F(x) = f(x, *args) + psi(x)`, with any further constraints and penalties.

    f is traced at each call, and the solver is compiled once for each code and set of shapes. It
    works under `jit`, `vmap` and `shard_map`, and `sol.x`, `sol.value`, `sol.grad` and `sol.aux`
    can be differentiated. Nothing is raised or printed at run time: read `sol.success`.

    Args:
        f: A function with a real scalar value.
        x0: The start: any pytree of arrays or numbers. Integers become floats, and other leaves
            pass through, as do the integer fields of a dataclass or an Equinox module. An
            infeasible start is projected.
        args: More arguments for f. Their numbers are traced, so new data compiles nothing.
        prox: psi: a term from `gmm_jax.prox`, or a pytree prefix of x0 of terms and `None`.
        geometry: The Bregman kernel, from `gmm_jax.geometry`. `None` is Euclidean.
        method: A `Method`, or the result of `paper_method` or `accelerated_method`. `None` is
            the tuned default, which compiles no dual for an f whose code shows it to be smooth.
        tol: The wanted distance to the minimiser, relative to the size of x. `None` suits the
            dtype, and 0 turns the test off.
        target: Stop once `F(x) <= target`.
        max_evals: The budget of calls of f for this call: at most 1e9, or 1e7 with `history`.
            With `state` it is at least 2, since the first call only checks the state.
        has_aux: Whether f returns `(value, aux)`.
        value_and_grad: Whether f returns `(value, gradient)`, or `((value, aux), gradient)`, as
            `jax.value_and_grad` does.
        state: An earlier `sol.state`, whose point then replaces x0. One call of f shows whether
            the problem has changed. If not, an unfinished run goes on exactly; otherwise a new
            one starts with the metric learned so far.
        history: Whether to record every step in `sol.history`.
        progress: Whether to show a progress bar. It needs the `progress` extra.
        fixed: A pytree prefix of x0 of booleans or boolean arrays. Where it is true, x keeps its
            start exactly. It must not split entries that the prox couples, such as a group.
        callback: `callback(state)` is called in Python after each accepted step. A true result
            ends the run as `STOPPED`. It is refused under `jit`, `vmap` and `grad`.
        constraints: The result of `constraint`, or a list of them. They hold at the end of the
            run, while `prox` holds at every call of f. With them, `target` is refused, and `state`
            is always a warm start, which keeps the multipliers.
        penalties: Likewise, of `penalty`. They are part of F.

    Returns:
        A `Solution`, with the best point found and the status that says why the run ended.

    Examples:
        >>> def loss(x, targets):
        ...     return jnp.sum((x - targets) ** 2) / 2
        >>> targets = jnp.array([3.0, 0.5])
        >>> sol = gmm_jax.solve(loss, jnp.zeros(2), args=(targets,), prox=gmm_jax.prox.l1(1.0))
        >>> print(sol.success, sol.x.round(3))
        True [2. 0.]
    """
    if history or not isinstance(max_evals, jax.Array):
        limit = _MAX_HISTORY if history else _MAX_EVALS
        check_count("max_evals", max_evals, 1, limit, " with `history`" if history else "")
        max_evals = np.int32(max_evals)  # type: ignore[assignment]
    if state is not None:
        _check_state(state)
        # One call checks the state. With no second one, a loop of such runs would never move.
        max_evals = (jnp if isinstance(max_evals, jax.Array) else np).maximum(max_evals, 2)
    if callback is not None and not callable(callback):
        raise TypeError(f"`callback` must be a function, got {type(callback).__name__}.")
    if progress:
        bar.require_tqdm()
    items = arguments.gather(constraints, penalties)
    if items and target is not None:
        raise ValueError(
            "`target` cannot be used with `constraints` or `penalties`: F can fall below it at a "
            "point that is not feasible. Use `tol`, or a `callback`."
        )
    given = Setup(as_start(x0), prox, geometry, method, tol, target, fixed)

    def job_for(given: Setup) -> tuple[Job, Objective, Iterate | None]:
        return prepare(f, args, given, state, has_aux, value_and_grad, items)

    job, plain, old = job_for(given)
    if items and (axes := control.varying_axes(Filtered(job))):
        # Under `shard_map`, f and the maps must see an x that varies if either of them does.
        job, plain, old = job_for(given._replace(x=control.vary(Filtered(job.setup.x), axes).tree))
    job = job._replace(history=int(max_evals) if history else 0, progress=bool(progress))
    inputs = Filtered(job.setup)

    def notify(state: Iterate) -> Any:
        assert callback is not None
        if job.maps is not None:
            state = results.at_the_end(inputs, state)[0]
        return callback(_external(inputs, state).tree)

    after_step = None if callback is None else notify
    run = driver.run(job, old, restarts=True, max_evals=max_evals, after_step=after_step)
    run, extras = _finished(job, plain, run, list(items))
    buffers: Any = {"bundle": None, "metric": None}
    light = run._replace(state=run.state._replace(**buffers), aux=None, history=None)
    solution = _summary(inputs, light, job.progress).tree
    final = conversion.to_state(run.state._replace(x=solution.x))
    return dataclasses.replace(
        solution, aux=run.aux.tree, history=run.history, state=final, **extras
    )


def _advance(job: Job, old: Iterate | None) -> State:
    """The first call of f if there is no state yet, and else one step."""
    budget = np.int32(1 if old is None else MAX_TRIALS)
    run = driver.run(job, old, restarts=False, max_evals=budget, max_steps=1)
    state = _external(Filtered(job.setup), run.state)
    return implicit.refuse(state, Filtered((job, old))).tree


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
    fixed: Any = None,
) -> State:
    """Begin a loop of your own with one call of f at x0. The arguments are those of `solve`.

    Returns:
        The `State` for `step`.

    Examples:
        >>> f = lambda x: jnp.sum((x - jnp.array([3.0, 0.5])) ** 2) / 2
        >>> state = gmm_jax.init(f, jnp.zeros(2))
        >>> print(state.value, state.num_evals)
        4.625 1
    """
    given = Setup(as_start(x0), prox, geometry, method, tol, target, fixed)
    return _advance(prepare(f, args, given, None, has_aux, value_and_grad)[0], None)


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
    fixed: Any = None,
) -> State:
    """One step of `solve`: call f until a point is accepted, 100 times at most.

    Pass the same f and options as to `init`. Steps cannot be differentiated; `solve` can.

    Returns:
        The next `State`. Once `state.status` is no longer `Status.RUNNING`, it is the same one.

    Examples:
        >>> f = lambda x: jnp.sum((x - jnp.array([3.0, 0.5])) ** 2) / 2
        >>> state = gmm_jax.init(f, jnp.zeros(2))
        >>> while state.status == gmm_jax.Status.RUNNING:
        ...     state = gmm_jax.step(f, state)
        >>> print(state.x.round(3))
        [3.  0.5]
    """
    _check_state(state)
    given = Setup(state.x, prox, geometry, method, tol, target, fixed)
    job, _, current = prepare(f, args, given, state, has_aux, value_and_grad)
    return _advance(job, current)
