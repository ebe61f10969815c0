"""Between the iteration's own named tuples and the plain dicts of a `State`. Nothing is copied.

optax finds `value`, `grad` and `count` by name anywhere in a state, so no field has those names.
"""

import functools
import typing
from collections.abc import Mapping
from typing import Any

from gmm_jax._constraints.sqp.state import Run
from gmm_jax._core.round_states import Rounds
from gmm_jax._core.states import Iterate
from gmm_jax._linalg.vector import Vector
from gmm_jax._methods.least_squares.iteration import Fit
from gmm_jax._methods.protocol import OWN_STATES
from gmm_jax._stored.states import State

# The key under which the working fields lie. Raise it in a release that changes any of them.
WORK = "v1"

# Parts whose types lie in a later layer than the state that holds them.
_UNANNOTATED: dict[Any, dict[str, list[Any]]] = {
    Iterate: {"own": list(OWN_STATES), "fit": [Fit]},
    Rounds: {"linearised": [Run]},
}
_AS_THEY_ARE = [name for name in State._fields if name in Iterate._fields]


def as_fields(node: Any) -> Any:
    """Named tuples as dicts, without the fields that are None, and vectors as tuples."""
    if isinstance(node, Vector):
        return node.blocks
    if not hasattr(node, "_fields"):
        return node
    return {name: as_fields(child) for name, child in node._asdict().items() if child is not None}


@functools.cache
def _kinds(kind: Any) -> dict[str, list[Any]]:
    """For each field, the named tuples that it may hold."""
    return {
        name: [option for option in (hint, *typing.get_args(hint)) if hasattr(option, "_fields")]
        for name, hint in typing.get_type_hints(kind).items()
    } | _UNANNOTATED.get(kind, {})


def from_fields(kind: Any, fields: Mapping[str, Any]) -> Any:
    """The inverse of `as_fields`."""

    def child(node: Any, options: list[Any]) -> Any:
        if type(node) is tuple:
            return Vector(node)
        if not options or not isinstance(node, Mapping):
            return node
        return from_fields(min(options, key=lambda o: len(set(o._fields) ^ set(node))), node)

    return kind(*(child(fields.get(name), options) for name, options in _kinds(kind).items()))


def to_state(iterate: Iterate) -> State:
    work = as_fields(iterate._replace(x=None))
    durable = {name: work.pop(name, None) for name in _AS_THEY_ARE}
    cuts = work.pop("bundle")
    multipliers = None
    if "rounds" in work:
        multipliers = {
            "rows": work["rounds"].pop("multipliers"),
            "stiffness": work["rounds"].pop("stiffness"),
        }
    state = State(**durable, cuts=cuts, multipliers=multipliers, work={WORK: work})
    return state._replace(x=iterate.x)


def to_iterate(state: State) -> Iterate:
    fields = state.work[WORK] | {name: getattr(state, name) for name in _AS_THEY_ARE} | {"x": None}
    fields["bundle"] = state.cuts
    if state.multipliers is not None:
        fields["rounds"] = fields["rounds"] | {
            "multipliers": state.multipliers["rows"],
            "stiffness": state.multipliers["stiffness"],
        }
    return from_fields(Iterate, fields)._replace(x=state.x)
