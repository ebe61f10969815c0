"""The iteration as an optax transformation."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from gmm_jax._core import sameness
from gmm_jax._core.states import Iterate, Status, has_started, is_nonsmooth
from gmm_jax._derivatives import implicit
from gmm_jax._drivers import core, traced
from gmm_jax._drivers.job import MAX_TRIALS
from gmm_jax._jax import compiled, control
from gmm_jax._linalg import tree
from gmm_jax._linalg.vector import Vector
from gmm_jax._problem import composite, oracle, setup
from gmm_jax._problem.geometries import Geometry
from gmm_jax._problem.inputs import Filtered, as_mask, is_numeric
from gmm_jax._problem.method import Method
from gmm_jax._problem.oracle import Objective
from gmm_jax._problem.problem import Problem, check_options
from gmm_jax._problem.setup import Setup
from gmm_jax._stored import conversion, migration
from gmm_jax._stored.states import GMMState

# The user's gradient may differ from ours as if x had moved by this many roundings.
_ROUNDINGS = 100.0

Evaluation = tuple[Array, Vector]  # f and its gradient


class _Search(NamedTuple):
    state: Iterate
    gradient: Vector  # at `state.x`, with the entries that are held


def _arrays(params: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf if is_numeric(leaf) else None, params)


def is_empty(params: Any) -> bool:
    """Whether there is nothing to train, as for a label of `optax.partition` that no leaf has."""
    return not jax.tree.leaves(params)


def check_call(name: str, params: Any, value: Any) -> Array:
    if params is None or value is None:
        raise TypeError(
            f"gmm_jax.{name}() needs the params and the value of the objective there. Write:\n"
            "    value, grad = jax.value_and_grad(f)(params)\n"
            "    updates, state = opt.update(grad, state, params, value=value)"
        )
    return oracle.as_value(value, "`value`")


def _wanted_extras(value_fn: Callable[..., Any], extras: dict[str, Any]) -> dict[str, Any]:
    """The extra arguments that `value_fn` names: a chain sends every extra to every member."""
    parameters = list(inspect.signature(value_fn).parameters.values())
    if any(p.kind == p.VAR_KEYWORD for p in parameters):
        return extras
    named = [p for p in parameters[1:] if p.kind != p.VAR_POSITIONAL]
    missing = [p.name for p in named if p.default is p.empty and p.name not in extras]
    if missing:
        raise TypeError(
            f"`value_fn` needs {', '.join(missing)}. Write:\n"
            "    opt.update(grad, state, params, value=value, grad=grad, value_fn=f, "
            f"{', '.join(f'{name}={name}' for name in missing)})"
        )
    return {p.name: extras[p.name] for p in named if p.name in extras}


def _reachable(problem: Problem, params: Vector, point: Vector) -> Vector:
    """The feasible point next to `point` that `params + updates` can give, rounding and all."""
    narrow = problem.layout.round
    change = narrow(point - params)
    landed = narrow(params + change)
    if problem.is_free:
        return landed

    def nudge(u: Array, landed: Array, inside: Array, wanted: Array) -> Array:
        shift = jnp.sign(wanted - landed) * jnp.abs(u) * problem.layout.eps
        return jnp.where(inside == landed, u, u + shift)

    change = narrow(tree.each(nudge, change, landed, problem.enter(landed), point))
    return narrow(params + change)


def _restart_if(condition: Array, problem: Problem, state: Iterate, params: Vector) -> Iterate:
    condition |= state.checksum != problem.checksum()
    return control.update_if(condition, lambda old: core.restart(problem, old, params), state)


def _through_chain(
    problem: Problem, state: Iterate, params: Vector, updates: Vector, gradient: Vector
) -> tuple[Problem, Array]:
    """Hold the entries whose gradient an earlier member of a chain has set to zero.

    Scaling or clipping it leaves the minimiser as it is. Turning it round, as weight decay does,
    asks for the minimiser of an objective whose values we are not given: that is the conflict.
    """
    frozen = tree.each(lambda u, g: (u == 0) & (g != 0), updates, gradient)
    frozen = composite.whole_groups(problem.psi, frozen)
    held = frozen if problem.held is None else tree.each(jnp.logical_or, frozen, problem.held)
    turned = [
        jnp.sum(jnp.where(u * g < 0, jnp.abs((u - g) * x), 0))
        for u, g, x in zip(updates, gradient, params)
        if jnp.isrealobj(x)
    ]
    eps = problem.layout.eps
    height = jnp.abs(state.f) + state.first_value - state.lowest_value
    curvature = tree.inner(params, params / sameness.step_sizes(problem, state))
    rounding = eps**0.5 * height + _ROUNDINGS * eps * curvature
    return dataclasses.replace(problem, held=held), sum(turned) > rounding


def _search(
    problem: Problem,
    objective: Objective,
    state: Iterate,
    params: Vector,
    given: Evaluation,
    restarts: Array,
) -> _Search:
    """Backtrack from `params` until a step is accepted."""
    state = _restart_if(restarts, problem, state, params)
    state = state._replace(gradient=problem.unheld(state.gradient))
    # Users differ on whether to conjugate a complex gradient, so theirs is not relied on.
    usable = tree.equal(params, state.x) & all(map(jnp.isrealobj, params))

    def call(x: Vector) -> Evaluation:
        f, gradient, _ = objective(x)
        return f.astype(given[0].dtype), gradient

    def trial(search: _Search) -> _Search:
        old = core.ask(problem, search.state)
        old = core.retarget(old, _reachable(problem, params, old.proposal.point))
        is_given = ~has_started(old) & usable
        f, gradient = control.cond(~is_given, lambda: call(old.proposal.point), given)
        new = core.tell(problem, old, old.proposal, core.Answer(f, gradient))
        return _Search(new, tree.select(new.outcome.serious, gradient, search.gradient))

    def going(now: Iterate) -> Array:
        within_budget = now.num_evals < state.num_evals + MAX_TRIALS
        return (now.status == Status.RUNNING) & (now.num_steps == state.num_steps) & within_budget

    return traced.loop(problem, trial, going, _Search(state, given[1]))


def _with_value_fn(
    problem: Problem,
    objective: Objective,
    state: Iterate,
    params: Vector,
    given: Evaluation,
    updates: Vector,
    known: Vector,
    is_chained: bool,
) -> tuple[_Search, Array]:
    """One accepted step, and whether the chain has turned the gradient round.

    `known` is our last gradient. If it `is_chained`, the given one may have been through a chain.
    """
    at_x = tree.equal(params, state.x)
    agrees = at_x & sameness.is_within_noise(state, given[0])

    def call() -> Evaluation:
        f, gradient, _ = objective(params)
        return f.astype(given[0].dtype), gradient

    # The user's value may only be less precise than ours, so our own call decides.
    calls = ~agrees & (at_x | is_chained)
    f, gradient = control.cond(calls, call, (given[0], known if is_chained else given[1]))
    problem, conflict = _through_chain(
        problem, state, params, updates, gradient if is_chained else given[1]
    )
    # At a nonsmooth point, two evaluations may pick different gradients.
    smooth = (state.num_dual_steps == 0) & ~is_nonsmooth(state)
    conflict &= agrees & (smooth | (not is_chained))
    own = (f.astype(state.f.dtype), problem.reduced(params, gradient))
    is_same = at_x & ~agrees & sameness.is_same(problem, state, *own)
    state = tree.select(is_same, sameness.refreshed(state, *own), state)
    return _search(problem, objective, state, params, (f, gradient), ~agrees & ~is_same), conflict


def _advance(problem: Problem, state: Iterate, params: Vector, given: Evaluation) -> Iterate:
    """Take `params` as the trial point, and aim `state.proposal` at the next one."""
    ended = state.status != Status.RUNNING
    as_planned = tree.equal(params, state.proposal.point)
    changed = ~as_planned | (
        tree.equal(params, state.x) & ~sameness.is_within_noise(state, given[0])
    )
    state = _restart_if(~has_started(state) | (ended & changed), problem, state, params)

    def iterate(state: Iterate) -> Iterate:
        state = core.retarget(state, params)
        state = core.tell(problem, state, state.proposal, core.Answer(*given))
        state = core.supervise(problem, core.close_batch(problem, state))
        return core.ask(problem, state)

    # A value from outside the constraint is of no use: go to the projection and ask again.
    feasible = tree.equal(problem.enter(params), params) | (as_planned & has_started(state))
    state = control.update_if((state.status == Status.RUNNING) & feasible, iterate, state)
    goal = tree.select(state.status == Status.RUNNING, state.proposal.point, state.x)
    return core.retarget(state, _reachable(problem, params, goal))


def _external(problem: Problem, count: Array, value: Array, search: _Search) -> GMMState:
    layout = problem.layout
    state = search.state
    # `optax.value_and_grad_from_state` needs the dtype of f, taken to be that of the params.
    narrow = jnp.result_type(*(leaf.real for leaf in layout.variables))
    grad = layout.as_changes(search.gradient.conj())
    solver = conversion.to_state(state._replace(x=_arrays(layout.unpack(state.x))))
    return GMMState(count, value.astype(narrow), grad, solver)


@compiled.jit
def _init(inputs: Filtered) -> Filtered:
    problem = inputs.tree.problem()
    solver = core.begin(problem, problem.layout.pack(inputs.tree.x), None, restarts=False)
    state = _external(problem, jnp.int32(0), solver.f, _Search(solver, solver.gradient))
    # No two leaves may share a buffer, or the state could not be donated.
    return Filtered(jax.tree.map(jnp.copy, control.vary(state, control.varying_axes(state))))


@functools.partial(compiled.jit, static_argnums=1)
def _update(inputs: Filtered, conjugated: bool) -> tuple[Filtered, Array]:
    given, state, value, updates, grad, objective = lax.stop_gradient(inputs).tree
    problem = given.problem()
    layout = problem.layout
    axes = control.varying_axes(inputs)
    solver = conversion.to_iterate(state.solver)._replace(x=layout.pack(state.solver.x))
    point = layout.pack(given.x)
    updates = oracle.as_gradient(layout, updates, conjugated)
    known = oracle.as_gradient(layout, state.grad)
    gradient = updates if grad is None else oracle.as_gradient(layout, grad, conjugated)
    solver, point, value, gradient, known = control.vary(
        (solver, point, value, gradient, known), axes
    )
    conflict = jnp.array(False)
    if objective is None:
        if grad is not None:
            problem, conflict = _through_chain(problem, solver, point, updates, gradient)
        solver = _advance(problem, solver, point, (value, gradient))
        goal = solver.proposal.point
        value = jnp.full_like(solver.f, jnp.inf)
        found = _Search(solver, solver.gradient)
    else:
        found, conflict = _with_value_fn(
            problem, objective, solver, point, (value, gradient), updates, known, grad is None
        )
        goal = found.state.x
        value = found.state.f
    change = Vector(jnp.where(jnp.isfinite(u), u, 0) for u in goal - point)
    change = Vector(jnp.where(conflict, jnp.nan, u) for u in change)
    state = _external(problem, optax.safe_increment(state.count), value, found)
    return Filtered((layout.as_changes(change), state)), conflict


def gmm(
    prox: Any = None,
    geometry: Geometry | None = None,
    method: Method | None = None,
    *,
    fixed: Any = None,
    conjugated: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """The iteration of `solve` as an optax transformation, for one objective at every update.

    With `opt.update(grad, state, params, value=value, grad=grad, value_fn=f)` an update is one
    accepted step, as with `optax.lbfgs`, and `optax.value_and_grad_from_state` works. Other
    keyword arguments go to `value_fn` if it names them. If the params or the value are not the
    ones that the last update led to, a new run starts there with the metric learned so far.

    With `opt.update(grad, state, params, value=value)` an update costs your one evaluation. The
    params are then trial points, and `best_params(state)` is the accepted one.

    `value` and `grad` are those of f without psi, as `jax.value_and_grad` returns them. Once the
    iteration can gain no more, the updates are zero.

    Entries whose gradient an earlier member of a chain sets to zero stay put, and scaling or
    clipping it changes nothing. One that turns it round, such as weight decay, raises
    `ValueError`, or under `jit` gives NaN updates.

    Args:
        prox: As for `solve`. The params stay feasible after `optax.apply_updates`.
        geometry: As for `solve`.
        method: As for `solve`.
        fixed: As for `solve`.
        conjugated: Whether you conjugate complex gradients before `update`, as optax's own
            optimisers need. If not, pass them as `jax.grad` returns them.

    Returns:
        An `optax.GradientTransformationExtraArgs`, whose updates are the whole step.

    Examples:
        >>> f = lambda x: jnp.sum((x - jnp.array([3.0, 0.5])) ** 2) / 2
        >>> opt = gmm_jax.gmm()
        >>> params = jnp.zeros(2)
        >>> state = opt.init(params)
        >>> for _ in range(10):
        ...     value, grad = jax.value_and_grad(f)(params)
        ...     updates, state = opt.update(grad, state, params, value=value, value_fn=f)
        ...     params = optax.apply_updates(params, updates)
        >>> print(params.round(3))
        [3.  0.5]
    """
    if inspect.isfunction(prox) or is_numeric(prox):
        raise TypeError(
            "gmm_jax.gmm() takes no learning rate, since it finds its own steps: write "
            "gmm_jax.gmm(). Its first argument is a term from gmm_jax.prox. For mini-batches, use "
            "gmm_jax.stochastic_gmm(learning_rate)."
        )
    check_options(geometry, method)

    def arguments(params: Any) -> Setup:
        given = Setup(params, prox, geometry, method, fixed=as_mask(fixed), in_user_loop=True)
        return setup.on_device(Filtered(given)).tree.witnessed()

    def init(params: Any) -> Any:
        if is_empty(params):
            return optax.EmptyState()
        return _init(Filtered(arguments(params))).tree

    def update(
        updates: Any,
        state: GMMState,
        params: Any = None,
        *,
        value: Any = None,
        grad: Any = None,
        value_fn: Callable[..., Any] | None = None,
        **extras: Any,
    ) -> tuple[Any, GMMState]:
        value = check_call("gmm", params, value)
        if is_empty(params):
            return updates, state
        state = migration.migrate(state, init(params)) if migration.is_old(state.solver) else state
        memory = core.memory_of(conversion.to_iterate(state.solver))
        given = arguments(params)._replace(memory=memory)
        objective = None
        if value_fn is not None:
            named = _wanted_extras(value_fn, extras)
            _, objective = given.trace(
                lambda x, named: value_fn(x, **named), (named,), keeps_ints=True
            )
        inputs = setup.on_device(Filtered((given, state, value, updates, grad, objective)))
        result, conflict = _update(inputs, bool(conjugated))
        if not isinstance(conflict, jax.core.Tracer) and jax.device_get(conflict):
            raise ValueError(
                "An earlier member of the chain has turned the gradient round, as weight decay "
                "does, and gmm() has no values for that objective. Put the term into f or `prox`."
            )
        return implicit.refuse(result, inputs).tree

    return optax.GradientTransformationExtraArgs(init, update)


def best_params(state: Any) -> Any:
    """The accepted point of `gmm()`, from its state or from that of a chain that holds it.

    Returns:
        A pytree like the params. Without `value_fn`, the params themselves are only a trial point.

    Examples:
        >>> f = lambda x: jnp.sum((x - jnp.array([3.0, 0.5])) ** 2) / 2
        >>> opt = gmm_jax.gmm()
        >>> params = jnp.zeros(2)
        >>> state = opt.init(params)
        >>> for _ in range(20):
        ...     value, grad = jax.value_and_grad(f)(params)
        ...     updates, state = opt.update(grad, state, params, value=value)
        ...     params = optax.apply_updates(params, updates)
        >>> print(gmm_jax.best_params(state).round(3))
        [3.  0.5]
    """
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, GMMState))
    found = [node for node in nodes if isinstance(node, GMMState)]
    if len(found) != 1:
        raise ValueError(f"`state` must hold the state of one gmm_jax.gmm(), found {len(found)}.")
    return found[0].solver.x
