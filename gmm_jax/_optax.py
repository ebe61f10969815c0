"""The iteration as an optax transformation."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from gmm_jax import _control, _implicit, _oracle, _outcome, _problem, _step, _tree
from gmm_jax._inputs import Filtered, is_numeric
from gmm_jax._layout import Layout, is_variable
from gmm_jax._method import Method
from gmm_jax._mirror import Geometry
from gmm_jax._problem import Problem
from gmm_jax._propose import propose, retarget
from gmm_jax._state import START, State, Status
from gmm_jax._tree import Vector

# The user's loop decides when to stop, so the iteration goes on until rounding ends it.
_UNREACHABLE_TOL = 1e-30
# The user's own evaluation of f may round differently from ours, by this many times the noise.
_SAME_VALUE = 16.0


class GMMState(NamedTuple):
    count: Array  # type: ignore[assignment]  # optax's name, which hides `tuple.count`
    value: Array  # f at the next params, or infinity if it is not known
    grad: Any  # its gradient there
    solver: State


def _arrays(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf if is_numeric(leaf) else None, tree)


def as_updates(layout: Layout, change: Vector) -> Any:
    """A tree that `apply_updates` can add to the params."""
    tree = _arrays(layout.unpack(change))
    return jax.tree.map(lambda leaf: leaf if is_variable(leaf) else jnp.zeros_like(leaf), tree)


def check_call(name: str, params: Any, value: Any) -> Array:
    if params is None or value is None:
        raise TypeError(
            f"gmm_jax.{name}() needs the params and the value of the objective there. Write:\n"
            "    value, grad = jax.value_and_grad(f)(params)\n"
            "    updates, state = opt.update(grad, state, params, value=value)"
        )
    return _oracle.as_value(value, "`value`")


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
    change = narrow(_tree.subtract(point, params))
    landed = narrow(_tree.add(params, change))
    if problem.is_free:
        return landed

    def nudge(u: Array, landed: Array, inside: Array, wanted: Array) -> Array:
        shift = jnp.sign(wanted - landed) * jnp.abs(u) * problem.layout.eps
        return jnp.where(inside == landed, u, u + shift)

    change = narrow(_tree.each(nudge, change, landed, problem.enter(landed), point))
    return narrow(_tree.add(params, change))


def _same_value(problem: Problem, state: State, value: Array) -> Array:
    noise = _outcome.rounding(problem, state, jnp.abs(state.f)) + state.monitor.noise
    return jnp.abs(value - state.f) <= _SAME_VALUE * noise


def _restart_if(condition: Array, problem: Problem, state: State, params: Vector) -> State:
    return _control.cond(condition, lambda: _step.restart(problem, state, params), state)


def _search(
    problem: Problem, oracle: _oracle.Oracle, state: State, params: Vector, given: Any
) -> State:
    """Backtrack from `params` until a step is accepted."""
    continues = _tree.equal(params, state.x) & _same_value(problem, state, given[0])
    state = _restart_if(~continues, problem, state, params)
    # Users differ on whether to conjugate a complex gradient, so theirs is not relied on.
    usable = _tree.equal(params, state.x) & all(map(jnp.isrealobj, params))
    budget = state.num_evals + _step.MAX_TRIALS

    def evaluate(x: Vector) -> tuple[Array, Vector]:
        f, gradient, _ = oracle(x)
        return f.astype(given[0].dtype), gradient

    def attempt(carry: tuple[State, Array]) -> tuple[State, Array]:
        state = propose(problem, carry[0])
        state = retarget(problem, state, _reachable(problem, params, state.trial.point))
        starting = state.monitor.phase == START
        known = _control.cond(~(starting & usable), lambda: evaluate(state.trial.point), given)
        state, accepted = _step.observe(problem, state, *known)
        return state, accepted & ~starting

    def unfinished(carry: tuple[State, Array]) -> Array:
        state, done = carry
        return ~done & (state.status == Status.RUNNING) & (state.num_evals < budget)

    return _control.while_loop(unfinished, attempt, (state, jnp.array(False)))[0]


def _advance(problem: Problem, state: State, params: Vector, given: Any) -> State:
    """Take `params` as the trial point, and aim `state.trial` at the next one."""
    ended, as_planned = state.status != Status.RUNNING, _tree.equal(params, state.trial.point)
    changed = ~as_planned | (_tree.equal(params, state.x) & ~_same_value(problem, state, given[0]))
    state = _restart_if((state.monitor.phase == START) | (ended & changed), problem, state, params)
    inside = problem.enter(params)

    def iterate() -> State:
        observed, _ = _step.observe(problem, retarget(problem, state, params), *given)
        return propose(problem, observed)

    # A value from outside the constraint is of no use: go to the projection and ask again.
    feasible = _tree.equal(inside, params) | (as_planned & (state.monitor.phase != START))
    state = _control.cond((state.status == Status.RUNNING) & feasible, iterate, state)
    goal = _tree.select(state.status == Status.RUNNING, state.trial.point, state.x)
    return retarget(problem, state, _reachable(problem, params, goal))


def _external(problem: Problem, count: Array, value: Array, state: State) -> GMMState:
    grad = as_updates(problem.layout, _tree.each(jnp.conj, state.gradient))
    return GMMState(count, value, grad, state._replace(x=_arrays(problem.layout.unpack(state.x))))


@jax.jit
def _update(inputs: Filtered) -> Filtered:
    options, state, params, value, grad, value_fn, extras = lax.stop_gradient(inputs).tree
    problem = _problem.build(params, **options)
    layout = problem.layout
    solver, point = state.solver._replace(x=layout.pack(state.solver.x)), layout.pack(params)
    given = (value, _oracle.as_gradient(layout, grad))
    axes = _control.varying_axes(inputs)
    solver, point, given = _control.vary((solver, point, given), axes)
    if value_fn is None:
        solver = _advance(problem, solver, point, given)
        goal, value = solver.trial.point, jnp.full_like(solver.f, jnp.inf)
    else:
        objective = functools.partial(value_fn, **extras)
        oracle = _oracle.build(objective, layout, has_aux=False, value_and_grad=False)
        solver = _search(problem, oracle, solver, point, given)
        goal, value = solver.x, solver.f
    change = tuple(jnp.where(jnp.isfinite(u), u, 0) for u in _tree.subtract(goal, point))
    state = _external(problem, optax.safe_increment(state.count), value, solver)
    return Filtered(_implicit.refuse((as_updates(layout, change), state), inputs))


def gmm(
    prox: Any = None, geometry: Geometry | None = None, method: Method | None = None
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

    Args:
        prox: As for `solve`. The params stay feasible after `optax.apply_updates`.
        geometry: As for `solve`.
        method: As for `solve`.
    """
    _problem.check_options(geometry, method)
    options = {"prox": prox, "geometry": geometry, "method": method, "tol": _UNREACHABLE_TOL}

    def init(params: Any) -> GMMState:
        problem = _problem.build(params, **options)
        solver = _step.blank(problem, problem.layout.pack(params))
        state = _external(problem, jnp.int32(0), jnp.full_like(solver.f, jnp.inf), solver)
        # No two leaves may share a buffer, or the state could not be donated.
        return jax.tree.map(jnp.copy, _control.vary(state, _control.varying_axes(state)))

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
        extras = {} if value_fn is None else _wanted_extras(value_fn, extras)
        grad = updates if grad is None else grad
        return _update(Filtered((options, state, params, value, grad, value_fn, extras))).tree

    return optax.GradientTransformationExtraArgs(init, update)


def best_params(state: Any) -> Any:
    """The accepted point of `gmm()`, from its state or from that of a chain that holds it."""
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, GMMState))
    found = [node for node in nodes if isinstance(node, GMMState)]
    if len(found) != 1:
        raise ValueError(f"`state` must hold the state of one gmm_jax.gmm(), found {len(found)}.")
    return found[0].solver.x
