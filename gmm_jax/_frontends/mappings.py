"""Our states as `flax.nnx.state` shows them: nested mappings, with each array inside a variable."""

import typing
from collections.abc import Mapping
from typing import Any

import jax

from gmm_jax._numerics.tree import Vector


def _name(key: Any) -> str:
    return str(next(getattr(key, a) for a in ("key", "name", "idx") if hasattr(key, a)))


def flatten_once(node: Any) -> tuple[dict[str, Any], Any]:
    """The children of a pytree node by name, and its structure. A leaf has none."""
    found, structure = jax.tree.flatten_with_path(node, is_leaf=lambda child: child is not node)
    return {_name(path[0]): child for path, child in found if path}, structure


def children(node: Any) -> dict[str, Any]:
    """By name. Checkpoint libraries turn any container into a dict or a list."""
    if isinstance(node, Mapping):
        return {str(key): child for key, child in node.items()}
    return flatten_once(node)[0]


def _is_variable(node: Any) -> bool:
    inside = children(node)
    return list(inside) == ["value"] and not children(inside["value"])


def plain(node: Any) -> Any:
    """The same tree as dicts, with each variable replaced by its array."""
    if _is_variable(node):
        return children(node)["value"]
    return {name: plain(child) for name, child in children(node).items()} or node


def as_kind(node: Any, kind: Any) -> Any:
    """A `plain` tree as the named tuple `kind`, with None for each field that it lacks."""
    options = (kind, *typing.get_args(kind))
    if node is not None and Vector in options:
        return tuple(node[str(i)] for i in range(len(node)))
    kinds = [option for option in options if hasattr(option, "_fields")]
    if node is None or not kinds:
        return node
    kind = max(kinds, key=lambda option: len(set(option._fields) & set(node)))
    hints = typing.get_type_hints(kind)
    return kind(**{name: as_kind(node.get(name), hints[name]) for name in kind._fields})


def as_variables(node: Any, like: Any) -> Any:
    """The arrays of `node` in the mappings and variables of `like`."""
    inside, structure = flatten_once(like)
    if not inside:
        return node
    if _is_variable(like) and not children(node):
        return structure.unflatten([node])
    return structure.unflatten(as_variables(children(node)[k], v) for k, v in inside.items())
