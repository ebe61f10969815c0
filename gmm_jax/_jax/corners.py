"""Whether f has corners, read from the jaxpr of its gradient.

A comparison or a sign makes a step function of x. Times a continuous function that may vanish where
it steps, as in Huber's loss, that proves nothing. So f only counts as having corners if its
gradient is a sum of step functions and of continuous ones. A wrong verdict only costs time.
"""

from typing import Any, NamedTuple

from jax.extend import core

from gmm_jax._jax import keys

_STEPPING = (
    "eq",
    "ne",
    "lt",
    "le",
    "gt",
    "ge",
    "sign",
    "floor",
    "ceil",
    "round",
    "argmax",
    "argmin",
)
_ADDING = ("add", "add_any", "sub", "concatenate", "pad")
_CALLS = ("jit", "closed_call", "custom_jvp_call", "custom_vjp_call")


class _Parts(NamedTuple):
    """The kinds of function of x that a variable is made of."""

    continuous: bool = False
    stepping: bool = False
    unknown: bool = False


def _of_equation(eqn: Any, inputs: list[_Parts]) -> list[_Parts]:
    name = eqn.primitive.name
    inner = keys.inner_jaxprs(eqn)
    if name in _CALLS:
        return _of_jaxpr(keys.opened(inner[0])[0], inputs)
    varying = [parts for parts in inputs if any(parts)]
    result = _Parts(*map(any, zip(_Parts(), *varying)))
    is_product = len(varying) > 1 and name not in _ADDING
    if varying and name in _STEPPING:
        result = _Parts(stepping=True)
    elif varying and (inner or (is_product and result.continuous and result.stepping)):
        result = _Parts(unknown=True)
    return [result] * len(eqn.outvars)


def _of_jaxpr(jaxpr: Any, inputs: list[_Parts]) -> list[_Parts]:
    known = dict(zip(jaxpr.invars, inputs))

    def read(atom: Any) -> _Parts:
        return _Parts() if isinstance(atom, core.Literal) else known.get(atom, _Parts())

    for eqn in jaxpr.eqns:
        known.update(zip(eqn.outvars, _of_equation(eqn, list(map(read, eqn.invars)))))
    return list(map(read, jaxpr.outvars))


def in_gradient(closed: Any) -> bool:
    """For a closed jaxpr from x to the gradient."""
    jaxpr = keys.opened(closed)[0]
    found = _of_jaxpr(jaxpr, [_Parts(continuous=True)] * len(jaxpr.invars))
    return any(parts.stepping for parts in found) and not any(parts.unknown for parts in found)
