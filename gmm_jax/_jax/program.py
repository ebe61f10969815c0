"""A traced function as a pytree: its code is a static key, and all that it read is data.

`jax.jit` keys on the function object. It thus misses a change in what the function reads, compiles
again for each new closure, and keeps the closure's data alive while the key lives. Tracing the
function on each call and keying on the result has none of these faults.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core
from jax.tree_util import Partial

from gmm_jax._jax import control, keys

# What is assumed where the code does not say: the trips of a loop, and the work of a host call.
_TRIPS = 20
_OPAQUE_COST = 1e9
# How many multiplications an entry of these costs.
_COSTLY = dict.fromkeys(
    ("exp", "log", "log1p", "expm1", "tanh", "logistic", "pow", "sin", "cos"), 10
)
_CUBIC = ("cholesky", "lu", "qr", "eigh", "svd", "triangular_solve")


def _products(jaxpr: Any) -> int:
    def count(eqn: Any) -> int:
        if eqn.primitive.name in ("dot_general", "conv_general_dilated"):
            return any(v.aval.ndim > 1 for v in eqn.invars)
        return sum(map(_products, keys.inner_jaxprs(eqn)))

    return sum(map(count, jaxpr.eqns))


def _cost(jaxpr: Any) -> float:
    """Roughly, the multiplications in one run."""
    total = 0.0
    for eqn in jaxpr.eqns:
        name = eqn.primitive.name
        shapes: list[Any] = [getattr(v.aval, "shape", ()) for v in eqn.invars]
        entries = sum(math.prod(getattr(v.aval, "shape", ())) for v in eqn.outvars)
        if inner := keys.inner_jaxprs(eqn):
            trips = eqn.params.get("length", _TRIPS if name == "while" else 1)
            total += trips * sum(map(_cost, inner))
        elif name == "dot_general":
            contracted = eqn.params["dimension_numbers"][0][0]
            total += entries * math.prod(shapes[0][axis] for axis in contracted)
        elif name == "conv_general_dilated":
            features = shapes[1][eqn.params["dimension_numbers"].rhs_spec[0]]
            total += entries * math.prod(shapes[1]) / features
        elif name in _CUBIC:
            total += entries * shapes[0][-1]
        elif name in ("pure_callback", "io_callback", "ffi_call"):
            total += _OPAQUE_COST
        else:
            total += entries * _COSTLY.get(name, 1)
    return total


class Code:
    """A jaxpr that holds no data. It takes the scalars, then the arrays, then the inputs."""

    def __init__(self, jaxpr: Any, results: Any, key: Any, numbers: tuple[Any, ...]) -> None:
        self.jaxpr = jaxpr
        self.results = results
        self.numbers = numbers  # the scalars that it was traced with; they are no part of the key
        self.key = (key, results)
        self._hash = hash(self.key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        # `jit` does not hash what is inside a pytree, so it compares this with every code it holds.
        if not isinstance(other, Code) or self._hash != other._hash or self.key != other.key:
            return False
        self.key = other.key  # so that the next of a run's many comparisons takes no time
        return True

    @functools.cached_property
    def cost(self) -> float:
        """What a call is worth, in multiplications.

        They count once for each matrix product. A deep function, such as a network, takes
        thousands of steps where a linear model takes dozens, so it repays more work for each.
        """
        return _cost(self.jaxpr) * max(_products(self.jaxpr), 1)

    @functools.cached_property
    def has_rules(self) -> bool:
        """Whether its derivatives depend on rules, which the key does not show."""
        return keys.has_rules(self.jaxpr)

    @functools.cached_property
    def has_reverse_rules(self) -> bool:
        return any(eqn.primitive.name == "custom_vjp_call" for eqn in keys.equations(self.jaxpr))

    @functools.cached_property
    def lacks_forward_rule(self) -> bool:
        """Whether it takes a forward derivative of a function that has only reverse ones."""
        return any(eqn.primitive.name == "custom_lin" for eqn in keys.equations(self.jaxpr))

    @functools.cached_property
    def needs_lockstep(self) -> bool:
        """Whether it shards, checks, or has a collective or a `Ref`: `custom_vmap` hides those."""
        return any(
            eqn.primitive.name in ("check", "sharding_constraint", "shard_map")
            or "axis_name" in eqn.params
            or any(map(_is_ref, eqn.outvars))
            or any(not isinstance(axis, int | np.integer) for axis in eqn.params.get("axes", ()))
            for eqn in keys.equations(self.jaxpr)
        )


def _as_operand(array: Any) -> Any:
    """A NumPy scalar stays one, and so shows as a literal in a jaxpr."""
    return array if isinstance(array, np.floating) else jnp.asarray(array)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Program:
    scalars: list[Array]  # a vector for each dtype: one transfer, however many there are
    arrays: list[Any]
    code: Code = dataclasses.field(metadata={"static": True})

    def __call__(self, *inputs: Any) -> Any:
        scalars = [lax.index_in_dim(v, i, 0, False) for v in self.scalars for i in range(len(v))]
        operands = (*scalars, *map(_as_operand, self.arrays), *jax.tree.leaves(inputs))
        results = jax.core.eval_jaxpr(self.code.jaxpr, [], *operands)
        return self.code.results.unflatten(map(jnp.asarray, results))

    def shapes(self) -> Any:
        """Of its results."""
        return self.code.results.unflatten(atom.aval for atom in self.code.jaxpr.outvars)

    def parts_taken(self, position: int) -> list[str]:
        """The operations that take a part or a summary of one of its `arrays`, products apart."""
        jaxpr = self.code.jaxpr
        own = jaxpr.invars[sum(map(len, self.scalars)) + position]
        return [
            eqn.primitive.name
            for eqn in jaxpr.eqns
            if any(atom is own for atom in eqn.invars)
            and eqn.outvars[0].aval.size < own.aval.size
            and not any(e.primitive.name == "dot_general" for e in keys.equations_of(eqn))
        ]

    def differentiable(self) -> "Program":
        """The same, with a key that is also sound for compiling its derivatives."""
        if not self.code.has_rules:
            return self
        key = (self.code.key, keys.for_rules(self.code.jaxpr))
        code = Code(self.code.jaxpr, self.code.results, key, self.code.numbers)
        return dataclasses.replace(self, code=code)


class _Lifter:
    """Copies a jaxpr with its constants, and those of the jitted functions in it, as inputs."""

    def __init__(self) -> None:
        self.eqns: list[Any] = []
        self.arrays: dict[Any, Any] = {}
        self.scalars: dict[Any, dict[Any, Any]] = {}

    def array(self, aval: Any, value: Any) -> Any:
        var = core.Var(aval)
        # JAX remembers the dtype that it gave a NumPy object, even after x64 is switched.
        is_numpy = isinstance(value, np.ndarray) and value.ndim > 0
        self.arrays[var] = np.asarray(value, aval.dtype).view() if is_numpy else value
        return var

    def scalar(self, atom: Any) -> Any:
        is_number = type(atom) is core.Literal and np.ndim(atom.val) == 0
        if not is_number or not jnp.issubdtype(atom.aval.dtype, jnp.inexact):
            return atom
        var = core.Var(atom.aval)
        self.scalars.setdefault(atom.aval.dtype, {})[var] = atom.val
        return var

    def copy(self, closed: Any, inputs: list[Any]) -> list[Any]:
        jaxpr, constants = keys.opened(closed)
        names = {v: self.array(v.aval, value) for v, value in zip(jaxpr.constvars, constants)}
        names.update(zip(jaxpr.invars, inputs, strict=True))

        def read(atom: Any) -> Any:
            return atom if isinstance(atom, core.Literal) else names[atom]

        for eqn in jaxpr.eqns:
            operands = list(map(read, eqn.invars))
            name = eqn.primitive.name
            if name == "jit" and self._holds_data(eqn.params["jaxpr"]):
                results = self.copy(eqn.params["jaxpr"], operands)
            else:
                # XLA has much faster code for some powers, if it knows them.
                operands = operands if name == "pow" else list(map(self.scalar, operands))
                results = [core.Var(v.aval) for v in eqn.outvars]
                self.eqns.append(eqn.replace(invars=operands, outvars=results))
            names.update(zip(eqn.outvars, results))
        return list(map(read, jaxpr.outvars))

    @staticmethod
    def _holds_data(closed: Any) -> bool:
        inner = (jaxpr for eqn in keys.equations(closed) for jaxpr in keys.inner_jaxprs(eqn))
        return any(keys.opened(jaxpr)[1] for jaxpr in (closed, *inner))


def _is_ref(var: Any) -> bool:
    return hasattr(var.aval, "inner_aval")


def _with_refs_read(closed: Any) -> Any:
    """The same jaxpr, with the present value of each `jax.Ref` that it captured as a constant."""
    jaxpr, constants = keys.opened(closed)
    refs = [var for var in jaxpr.constvars if _is_ref(var)]
    if not refs:
        return closed
    values = [c[...] if _is_ref(var) else c for var, c in zip(jaxpr.constvars, constants)]

    def evaluate(*inputs: Any) -> Any:
        own = [jax.new_ref(v) if _is_ref(var) else v for var, v in zip(jaxpr.constvars, values)]
        return jax.core.eval_jaxpr(jaxpr, own, *inputs)

    return jax.make_jaxpr(evaluate)(*(var.aval for var in jaxpr.invars))


def trace(fn: Callable[..., Any], inputs: tuple[Any, ...], data: Any = ()) -> Program:
    """`fn(*inputs, *data)` as a program of the inputs. It carries `data` and all that `fn` read."""
    # A new wrapper, since `make_jaxpr` has a cache of its own.
    with control.exact_products():
        closed, shapes = jax.make_jaxpr(lambda *a: fn(*a), return_shape=True)(*inputs, *data)
    closed = _with_refs_read(closed)
    old = keys.opened(closed)[0]
    lifter = _Lifter()
    count = len(jax.tree.leaves(inputs))
    own = [core.Var(v.aval) for v in old.invars[:count]]
    carried = [lifter.array(v.aval, a) for v, a in zip(old.invars[count:], jax.tree.leaves(data))]
    results = lifter.copy(closed, own + carried)
    invars = [*(v for group in lifter.scalars.values() for v in group), *lifter.arrays, *own]
    info = old.debug_info._replace(arg_names=("",) * len(invars))
    jaxpr = core.Jaxpr([], invars, results, lifter.eqns, old.effects, info)
    scalars = [np.array(list(group.values()), dtype) for dtype, group in lifter.scalars.items()]
    numbers = tuple(number for group in scalars for number in group)
    code = Code(jaxpr, jax.tree.structure(shapes), keys.for_values(jaxpr), numbers)
    return Program(jax.device_put(scalars), list(lifter.arrays.values()), code)


def close(fn: Callable[..., Any], *example: Any) -> Partial:
    """Trace `fn` into a function that is a pytree of all that it captured. It makes no key."""
    closed, shapes = jax.make_jaxpr(fn, return_shape=True)(*example)
    jaxpr, constants = keys.opened(closed)
    structure = jax.tree.structure(shapes)

    def evaluate(captured: list[Any], *inputs: Any) -> Any:
        results = jax.core.eval_jaxpr(jaxpr, captured, *jax.tree.leaves(inputs))
        return jax.tree.unflatten(structure, map(jnp.asarray, results))

    return Partial(evaluate, constants)
