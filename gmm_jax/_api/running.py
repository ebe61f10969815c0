"""What `solve` and `least_squares` share: from the arguments to a job, and on to a `Solution`."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gmm_jax._api.solution import Solution
from gmm_jax._constraints import arguments, results, sqp
from gmm_jax._core.states import Iterate, Status, is_nonsmooth
from gmm_jax._derivatives import implicit
from gmm_jax._drivers import bar, core, driver
from gmm_jax._drivers.job import Job, Run
from gmm_jax._jax import compiled, control
from gmm_jax._jax.smoothness import Smoothness
from gmm_jax._problem import composite, oracle, setup
from gmm_jax._problem.inputs import Filtered, as_mask, as_parameter
from gmm_jax._problem.method import check_count
from gmm_jax._problem.oracle import Objective
from gmm_jax._problem.problem import check_options
from gmm_jax._problem.residuals import Jacobian, Loss
from gmm_jax._problem.setup import Setup
from gmm_jax._stored import conversion, migration
from gmm_jax._stored.states import State

# Counts are int32.
_MAX_EVALS = 10**9
# A history has one entry for each call that the budget allows.
_MAX_HISTORY = 10**7


def as_scalar(name: str, value: Any, lowest: float) -> Any:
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


class Function(NamedTuple):
    """The user's f, and how to call it."""

    f: Callable[..., Any]
    args: Any
    has_aux: bool = False
    value_and_grad: bool = False
    loss: Loss | None = None  # if it is a sum of losses, whose aux begins with the residuals


@control.own_rules()
def _with_jacobian(job: Job, plain: Objective, loss: Loss) -> Job:
    """The steps use it if it is cheap, and if psi leaves them a linear least-squares problem."""
    given = job.setup
    layout = composite.lay_out(given.prox, given.x)
    if any(map(jnp.iscomplexobj, layout.variables)):
        return job
    x = control.vary(setup.example(layout), control.varying_axes(Filtered(job)))
    jacobian = setup.on_device(Filtered(Jacobian.of(plain, layout, x, loss))).tree
    is_plain = job.maps is None and composite.is_separable(given.prox)
    is_plain &= layout.eps == jnp.finfo(layout.dtype).eps and not control.may_be_sharded(plain)
    has_jacobian = bool(is_plain) and jacobian.is_affordable(layout.size)
    return job._replace(setup=given._replace(has_jacobian=has_jacobian), jacobian=jacobian)


def prepare(
    function: Function,
    given: Setup,
    state: Any,
    items: dict[str, arguments.Penalty] | None = None,
) -> tuple[Job, Objective, Iterate | None]:
    """Check the arguments and trace f. Also returns f for derivatives, and the migrated state."""
    f, args, has_aux, value_and_grad, loss = function
    if not callable(f):
        raise TypeError(f"`f` must be a function, got {type(f).__name__}.")
    if not isinstance(args, tuple | list):
        raise TypeError("`args` must be a tuple: write args=(data,) for one argument.")
    check_options(given.geometry, given.method)
    checked = given._replace(
        tol=as_scalar("tol", given.tol, lowest=0),
        target=as_scalar("target", -math.inf if given.target is None else given.target, -math.inf),
        fixed=as_mask(given.fixed),
    )
    checked = setup.on_device(Filtered(checked)).tree.witnessed()
    plain, objective = checked.trace(f, tuple(args), has_aux=has_aux, value_and_grad=value_and_grad)
    cost = plain.program.code.cost
    smoothness = oracle.smoothness_of(plain, objective)
    maps = None
    if items:
        maps, phi, of_maps = arguments.trace(checked, items, tuple(args))
        smoothness = max(smoothness, of_maps)
        checked = checked._replace(phi=phi)
        is_open = checked.method is None and smoothness != Smoothness.CORNERED
        is_open &= not control.may_be_sharded(Filtered((checked, plain, maps)))
        linearises = is_open and sqp.suits(checked, are_functions=arguments.are_functions(items))
        checked = checked._replace(linearises=linearises)
        cost += maps.objective.program.code.cost
    checked = checked.sized_for(cost, smoothness)
    job = Job(checked, setup.on_device(objective), maps)
    if loss is not None:
        job = _with_jacobian(job, plain, loss)
    if migration.is_old(state):
        state = migration.migrate(state, _blank_state(Filtered(job.setup)).tree)
    if state is not None:
        state = conversion.to_iterate(state)
        job = job._replace(setup=job.setup._replace(memory=core.memory_of(state)))
    return job, plain, state


def check_state(state: Any) -> None:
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
def external(inputs: Filtered, state: Iterate) -> Filtered:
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


class Ending(NamedTuple):
    solution: Solution
    job: Job
    state: Iterate  # with x in blocks


def to_the_end(
    f: Function,
    given: Setup,
    items: dict[str, arguments.Penalty],
    state: State | None,
    max_evals: Any,
    history: bool,
    progress: bool,
    callback: Callable[[State], Any] | None,
) -> Ending:
    if history or not isinstance(max_evals, jax.Array):
        limit = _MAX_HISTORY if history else _MAX_EVALS
        check_count("max_evals", max_evals, 1, limit, " with `history`" if history else "")
        max_evals = np.int32(max_evals)
    if state is not None:
        check_state(state)
        # One call checks the state. With no second one, a loop of such runs would never move.
        max_evals = (jnp if isinstance(max_evals, jax.Array) else np).maximum(max_evals, 2)
    if callback is not None and not callable(callback):
        raise TypeError(f"`callback` must be a function, got {type(callback).__name__}.")
    if progress:
        bar.require_tqdm()
    if items and given.target is not None:
        raise ValueError(
            "`target` cannot be used with `constraints` or `penalties`: F can fall below it at a "
            "point that is not feasible. Use `tol`, or a `callback`."
        )
    job, plain, old = prepare(f, given, state, items)
    if items and (axes := control.varying_axes(Filtered(job))):
        # Under `shard_map`, f and the maps must see an x that varies if either of them does.
        given = given._replace(x=control.vary(Filtered(job.setup.x), axes).tree)
        job, plain, old = prepare(f, given, state, items)
    job = job._replace(history=int(max_evals) if history else 0, progress=bool(progress))
    inputs = Filtered(job.setup)

    def notify(state: Iterate) -> Any:
        assert callback is not None
        if job.maps is not None:
            state = results.at_the_end(inputs, state)[0]
        return callback(external(inputs, state).tree)

    after_step = None if callback is None else notify
    run = driver.run(job, old, restarts=True, max_evals=max_evals, after_step=after_step)
    last = run.state
    run, extras = _finished(job, plain, run, list(items))
    buffers: Any = {"bundle": None, "metric": None}
    light = run._replace(state=run.state._replace(**buffers), aux=None, history=None)
    solution = _summary(inputs, light, job.progress).tree
    if job.maps is None:
        final = conversion.to_state(run.state._replace(x=solution.x))
    else:  # a failure returns its best point, and goes on from its last one
        final = external(inputs, results.at_the_end(inputs, last)[0]).tree
    solution = dataclasses.replace(
        solution, aux=run.aux.tree, history=run.history, state=final, **extras
    )
    return Ending(solution, job, run.state)
