"""Keys for jaxprs, which decide whether a compiled program may be used again.

A key fails safe. It looks inside jaxprs, plain containers and arrays. Everything else is compared
as JAX's own caches compare it, by `==` or by identity, so an object that is new at each trace
prevents reuse.

The lowered module would be a key that JAX defines, but lowering takes several times as long as
tracing, is refused for a collective outside its mapping, and hides rules for derivatives.
"""

import functools
import types
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

# These compute their inner jaxpr. Their other parameters are rules that only derivatives use.
_WITH_RULES = ("custom_jvp_call", "custom_vjp_call")
# A rule is traced if its function has this few inputs, as `relu` has. So are the rules that it
# calls, to this depth. Larger ones could take longer to trace than to compile.
_MAX_RULE_INPUTS = 4
_MAX_RULE_DEPTH = 3


class Same:
    """Compares by value where that is possible, and by identity where it is not."""

    def __init__(self, item: Any) -> None:
        self.item = item
        try:
            hash(item)
            self.key = (type(item), item)
        except TypeError:
            self.key = (type(item), id(item))

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Same) and self.key == other.key


def opened(jaxpr: Any) -> tuple[Any, list[Any]]:
    """The jaxpr and its constants, whether or not it is closed."""
    return getattr(jaxpr, "jaxpr", jaxpr), list(getattr(jaxpr, "consts", ()))


def _is_jaxpr(value: Any) -> bool:
    return isinstance(value, core.Jaxpr | core.ClosedJaxpr)


def inner_jaxprs(eqn: Any) -> list[Any]:
    values = (v for p in eqn.params.values() for v in (p if isinstance(p, tuple) else (p,)))
    return [value for value in values if _is_jaxpr(value)]


def equations_of(eqn: Any) -> Iterator[Any]:
    """The equation, and all those inside it."""
    yield eqn
    for inner in inner_jaxprs(eqn):
        yield from equations(inner)


def equations(jaxpr: Any) -> Iterator[Any]:
    for eqn in jaxpr.eqns:
        yield from equations_of(eqn)


def has_rules(jaxpr: Any) -> bool:
    return any(eqn.primitive.name in _WITH_RULES for eqn in equations(jaxpr))


def _of_host_function(function: Any) -> Any:
    """JAX wraps the function of a `debug.callback` anew at each trace. It has no results."""
    if isinstance(function, functools.partial):
        return _of_host_function(function.func), for_values((function.args, function.keywords))
    if isinstance(function, types.FunctionType) and function.__module__.startswith("jax."):
        return function.__code__, for_values([c.cell_contents for c in function.__closure__ or ()])
    return Same(function)


def _of_parameters(eqn: Any) -> Any:
    if eqn.primitive.name in _WITH_RULES:
        return for_values(inner_jaxprs(eqn))
    if eqn.primitive.name == "debug_callback":
        return tuple(map(_of_host_function, eqn.params.values()))
    return for_values(eqn.params)


def _of_jaxpr(closed: Any) -> Any:
    jaxpr, constants = opened(closed)
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Any:
        if isinstance(atom, core.Literal):
            return atom.aval, np.asarray(atom.val).tobytes()
        return numbers.setdefault(atom, len(numbers)), atom.aval

    def line(eqn: Any) -> Any:
        atoms = tuple(map(name, (*eqn.invars, *eqn.outvars)))
        return eqn.primitive, _of_parameters(eqn), Same(eqn.ctx), atoms

    inputs = tuple(map(name, (*jaxpr.constvars, *jaxpr.invars)))
    lines = tuple(map(line, jaxpr.eqns))
    return inputs, lines, tuple(map(name, jaxpr.outvars)), for_values(constants)


def _holds_numbers(item: Any) -> bool:
    if isinstance(item, type | jax.core.Tracer) or not hasattr(item, "__array__"):
        return False
    return hasattr(item, "dtype") and not jnp.issubdtype(item.dtype, jax.dtypes.extended)


def for_values(item: Any) -> Any:
    """A key that is equal only for items that compute the same values, if not derivatives."""
    if _is_jaxpr(item):
        return _of_jaxpr(item)
    if type(item) is dict:
        return tuple((name, for_values(value)) for name, value in item.items())
    if type(item) in (tuple, list) or (isinstance(item, tuple) and hasattr(item, "_fields")):
        return type(item), *map(for_values, item)
    if _holds_numbers(item):
        return item.dtype, item.shape, np.asarray(jax.device_get(item)).tobytes()
    return Same(item)


def _forward_rule(eqn: Any) -> Any:
    """The jaxpr of the forward derivative of one equation, or None if that may not show it all."""
    if eqn.primitive.name != "custom_jvp_call" or len(eqn.invars) > _MAX_RULE_INPUTS:
        return None
    if eqn.params["num_consts"] or eqn.params["symbolic_zeros"]:
        return None
    inputs = [core.Var(atom.aval) for atom in eqn.invars]
    info = opened(inner_jaxprs(eqn)[0])[0].debug_info
    alone = core.Jaxpr([], inputs, eqn.outvars, [eqn.replace(invars=inputs)], eqn.effects, info)

    def derivative(primals: list[Any], changes: list[Any]) -> Any:
        tangents = [
            t if jnp.issubdtype(t.dtype, jnp.inexact) else np.zeros(t.shape, jax.dtypes.float0)
            for t in changes
        ]
        return jax.jvp(functools.partial(jax.core.eval_jaxpr, alone, []), primals, tangents)

    avals = [atom.aval for atom in eqn.invars]
    try:
        return jax.make_jaxpr(derivative)(avals, avals)
    except Exception:  # A user's rule may raise anything, and may never be needed.
        return None


def for_rules(jaxpr: Any, enclosing: tuple[Any, ...] = ()) -> Any:
    """What `for_values` leaves out: the rules for derivatives of every order."""
    found = []
    for eqn in equations(jaxpr):
        if eqn.primitive.name not in _WITH_RULES:
            continue
        rule = _forward_rule(eqn) if len(enclosing) < _MAX_RULE_DEPTH else None
        if rule is None:
            return object()
        key = for_values(rule)
        # Most rules call their own function, and so repeat for ever.
        found.append(enclosing.index(key) if key in enclosing else key)
        if key not in enclosing:
            found.append(for_rules(rule, (*enclosing, key)))
    return tuple(found)
