"""What a run under constraints returns: the user's own F, the multipliers and their derivatives."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmm_jax._constraints import best, rounds, saddle
from gmm_jax._constraints.lagrangian import Lagrangian
from gmm_jax._core.states import Iterate, Status
from gmm_jax._derivatives.fixed_point import Found
from gmm_jax._jax import compiled, control
from gmm_jax._linalg import tree
from gmm_jax._linalg.vector import Vector
from gmm_jax._problem import setup
from gmm_jax._problem.inputs import Filtered
from gmm_jax._problem.oracle import Objective
from gmm_jax._problem.setup import Setup

# The other statuses say something of the last point.
_WITHOUT_AN_ANSWER = (Status.RUNNING, Status.STALLED, Status.DIVERGED, Status.INFEASIBLE)


@compiled.jit
def _at_x(inputs: Filtered, state: Iterate) -> tuple[Array, Array, Vector, Array]:
    lagrangian = Lagrangian.of(inputs.tree.problem())
    own = state.rounds
    assert own is not None
    envelope = lagrangian.envelope(own.at_x.values, own.multipliers, own.steps)
    misses = lagrangian.violations(own.at_x.values)
    # x is at least as far from the solution as from any of its constraints.
    distance = tree.largest(tree.select(own.is_first, misses, envelope.residuals) / own.units.rows)
    return (
        rounds.reported(inputs.tree.problem(), state).f,
        jnp.maximum(state.residual, jnp.nan_to_num(distance)),
        tree.select(own.is_first, own.multipliers, envelope.multipliers),
        tree.max_abs(misses),
    )


@compiled.jit
def _reverted(inputs: Filtered, state: Iterate) -> tuple[Iterate, Array]:
    problem = inputs.tree.problem()
    assert state.rounds is not None
    own = best.remembered(problem, state.rounds, state.x).best
    has_failed = jnp.isin(state.status, jnp.array(_WITHOUT_AN_ANSWER, jnp.int32))
    reverts = has_failed & ~tree.equal(own.x, state.x)
    earlier = state._replace(
        x=own.x,
        psi=None if state.psi is None else problem.psi.value(own.x),
        residual=jnp.full_like(state.residual, jnp.inf),
        rounds=state.rounds._replace(
            at_x=own.at, multipliers=own.multipliers, is_first=jnp.array(True)
        ),
    )
    return tree.select(reverts, earlier, state), reverts


def at_the_best(inputs: Filtered, state: Iterate) -> tuple[Iterate, Array]:
    """After a failure, the state at the best point, and whether that is another than the last."""
    buffers: Any = {"bundle": None, "metric": None}
    found, reverts = _reverted(jax.lax.stop_gradient(inputs), state._replace(**buffers))
    return found._replace(bundle=state.bundle, metric=state.metric), reverts


@compiled.jit
def _aux_at(objective: Objective, x: Vector, is_due: Array, aux: Any) -> Any:
    return control.cond(is_due, lambda: objective.program(x)[2], aux)


def at_the_end(inputs: Filtered, state: Iterate) -> tuple[Iterate, Vector, Array]:
    """The state with the user's own F, the multipliers in blocks, and the violation."""
    buffers: Any = {"bundle": None, "metric": None}
    light = state._replace(**buffers)
    f, residual, multipliers, violation = _at_x(jax.lax.stop_gradient(inputs), light)
    return state._replace(f=f, residual=residual), multipliers, violation


@compiled.jit
def by_item(inputs: Filtered, blocks: Vector) -> list[Any]:
    """One tree for each constraint and penalty. Complex ones are as `jax.vjp` takes them."""
    return Lagrangian.of(inputs.tree.problem()).layout.unpack(blocks.conj())


def _raise_if_not_finite(inputs: Filtered, labels: list[str], state: Iterate) -> None:
    """Under a trace, the status NONFINITE says this."""
    if setup.has_tracers(state) or jax.device_get(state.status) != Status.NONFINITE:
        return
    assert state.rounds is not None
    x, results = jax.device_get((state.x, by_item(inputs, state.rounds.at_x.values)))
    if not all(np.isfinite(block).all() for block in x):
        return
    for label, result in zip(labels, results):
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result)):
            raise ValueError(f"{label} is not finite at x0: start inside the domain of its map.")


def finish(
    given: Setup,
    objective: Objective,
    maps: Any,
    labels: list[str],
    state: Iterate,
    aux: Any,
    *,
    traced: bool,
) -> tuple[Found, Iterate, dict[str, Any]]:
    """The solution, its state, and its fields `multipliers` and `violation`."""
    inputs = Filtered(given)
    _raise_if_not_finite(inputs, labels, state)
    state, reverts = at_the_best(inputs, state)
    if jax.tree.leaves(aux):
        aux = _aux_at(jax.lax.stop_gradient(setup.on_device(objective)), state.x, reverts, aux)
    state, multipliers, violation = at_the_end(inputs, state)
    assert state.rounds is not None
    found = Found(state.x, state.f, state.rounds.at_x.gradient, aux)
    if traced or setup.has_tracers(Filtered(maps)):
        found, multipliers, violation = saddle.attach(
            given, objective, maps, state, found, multipliers, violation
        )
    listed = tuple(by_item(inputs, multipliers)[: len(labels)])
    return found, state, {"multipliers": listed, "violation": violation}
