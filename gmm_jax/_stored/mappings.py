"""Trees by the names of their children, since checkpoint libraries keep names but not classes."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np


def flatten_once(node: Any) -> tuple[dict[str, Any], Any]:
    """The children of a pytree node by name, and its structure. A leaf has none."""
    found, structure = jax.tree.flatten_with_path(node, is_leaf=lambda child: child is not node)
    names = {jax.tree_util.keystr(path, simple=True): child for path, child in found if path}
    return names, structure


def children(node: Any) -> dict[str, Any]:
    if isinstance(node, Mapping):
        return {str(key): child for key, child in node.items()}
    return flatten_once(node)[0]


def _is_variable(node: Any) -> bool:
    """`flax.nnx.state` shows our states as mappings, with each array inside a variable."""
    inside = children(node)
    return list(inside) == ["value"] and not children(inside["value"])


def plain(node: Any) -> Any:
    """The same tree as dicts, with each variable replaced by its array."""
    if _is_variable(node):
        return children(node)["value"]
    return {name: plain(child) for name, child in children(node).items()} or node


def as_variables(node: Any, like: Any) -> Any:
    """The arrays of `node` in the mappings and variables of `like`."""
    inside, structure = flatten_once(like)
    if not inside:
        return node
    if _is_variable(like) and not children(node):
        return structure.unflatten([node])
    return structure.unflatten(as_variables(children(node)[k], v) for k, v in inside.items())


def normalised(node: Any) -> Any:
    """Named children as dicts, numbered ones as tuples, and None for what holds no array."""
    inside = {name: normalised(child) for name, child in children(node).items()}
    inside = {name: child for name, child in inside.items() if child is not None}
    if not inside:
        return node if hasattr(node, "dtype") or np.isscalar(node) else None
    return tuple(inside[str(i)] for i in range(len(inside))) if "0" in inside else inside
