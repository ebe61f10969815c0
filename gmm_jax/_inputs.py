"""Turning what users pass into arrays, and into the static and traced parts that `jit` needs."""

import dataclasses
import dis
import functools
import numbers
import types
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def is_numeric(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSU"
    return isinstance(leaf, jax.Array | numbers.Number) and not isinstance(leaf, bool)


def _is_number_list(node: Any) -> bool:
    return (
        type(node) in (list, tuple)
        and len(node) > 0
        and all(isinstance(item, numbers.Number) or _is_number_list(item) for item in node)
    )


def _is_setting(node: Any) -> bool:
    """Whether a field of a dataclass holds integers alone, like the sizes in an Equinox module."""
    return all(
        is_numeric(leaf) and jnp.issubdtype(jnp.result_type(leaf), jnp.integer)
        for leaf in jax.tree.leaves(node)
    )


def as_start(x0: Any, in_dataclass: bool = False) -> Any:
    """Make arrays of numbers and of lists of numbers, and floats of integers."""
    if in_dataclass and _is_setting(x0):
        return x0
    if is_numeric(x0) or _is_number_list(x0):
        array = x0 if isinstance(x0, jax.Array) else np.asarray(x0)
        return array.astype(float) if jnp.issubdtype(array.dtype, jnp.integer) else array
    inside = in_dataclass or dataclasses.is_dataclass(x0)
    return jax.tree.map(
        lambda node: node if node is x0 else as_start(node, inside),
        x0,
        is_leaf=lambda node: node is not x0,
    )


def as_arguments(args: tuple[Any, ...]) -> tuple[Any, ...]:
    """Make arrays of integers, so that they are traced. Those in a dataclass stay settings."""
    return jax.tree.map(
        lambda leaf: jnp.asarray(leaf) if type(leaf) is int else leaf,
        args,
        is_leaf=dataclasses.is_dataclass,
    )


def as_parameter(value: Any) -> Any:
    """Give Python and NumPy numbers one type, so that `1` after `0.5` compiles nothing."""

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array):
            return leaf
        if not (is_numeric(leaf) or _is_number_list(leaf)) or np.iscomplexobj(leaf):
            raise TypeError(f"Expected a real number or an array of them, got {leaf!r}.")
        return np.asarray(leaf, float)

    return jax.tree.map(convert, value, is_leaf=_is_number_list)


def check_requirements(owner: str, requirements: dict[str, Any]) -> None:
    """Raise for the first condition that is known to fail. Traced ones are checked at run time."""
    for description, conditions in requirements.items():
        for holds in jax.tree.leaves(conditions):
            if not isinstance(holds, jax.core.Tracer) and not np.all(np.asarray(holds)):
                raise ValueError(f"{owner}: {description}.")


class _Key:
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
        return isinstance(other, _Key) and self.key == other.key


@functools.lru_cache(maxsize=1024)
def _names_only_read(code: types.CodeType) -> frozenset[str]:
    instructions = list(dis.get_instructions(code))
    read = {i.argval for i in instructions if i.opname == "LOAD_GLOBAL"} | set(code.co_freevars)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            read |= _names_only_read(constant) - set(constant.co_freevars)
    written = {i.argval for i in instructions if i.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    return frozenset(read - written)


def _captured(function: Any, seen: set[int]) -> Iterator[Any]:
    """The variables that a function, and those of its module that it calls, read from outside."""
    if not isinstance(function, types.FunctionType) or id(function) in seen:
        return
    seen.add(id(function))
    cells = dict(zip(function.__code__.co_freevars, function.__closure__ or ()))
    for name in _names_only_read(function.__code__):
        try:
            value = cells[name].cell_contents if name in cells else function.__globals__[name]
        except (KeyError, ValueError):  # a builtin, or a variable with no value yet
            continue
        if is_numeric(value) or isinstance(value, bool | str | tuple | types.FunctionType):
            yield value
        if isinstance(value, types.FunctionType) and value.__module__ == function.__module__:
            yield from _captured(value, seen)


@jax.tree_util.register_pytree_node_class
class Filtered:
    """Carries any pytree through `jit`: arrays and floats are traced, and the rest is static.

    The key of a function includes the variables that it captures. Rebinding one of them therefore
    compiles again, where a plain `jit` would quietly solve the old problem.
    """

    def __init__(self, tree: Any) -> None:
        leaves, structure = jax.tree.flatten(tree)
        others = tuple(None if is_numeric(v) and type(v) is not int else _Key(v) for v in leaves)
        self.arrays = [leaf for leaf, key in zip(leaves, others) if key is None]
        captured = tuple(_Key(v) for key in others if key for v in _captured(key.item, set()))
        self.static = (structure, others, captured)

    @property
    def tree(self) -> Any:
        structure, others, _ = self.static
        arrays = iter(self.arrays)
        leaves = [next(arrays) if key is None else key.item for key in others]
        return jax.tree.unflatten(structure, leaves)

    def tree_flatten(self) -> tuple[list[Any], Any]:
        return self.arrays, self.static

    @classmethod
    def tree_unflatten(cls, static: Any, arrays: Any) -> "Filtered":
        self = object.__new__(cls)
        self.arrays, self.static = list(arrays), static
        return self
