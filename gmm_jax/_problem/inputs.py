"""Turning what users pass into arrays, and into the static and traced parts that `jit` needs."""

import dataclasses
import numbers
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gmm_jax._jax.keys import Same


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


def refuse_masked(value: Any) -> Any:
    """NumPy drops a mask silently, and leaves whatever number lay under it."""
    for leaf in jax.tree.leaves(value):
        if np.ma.is_masked(leaf):
            raise TypeError(
                "Got a masked array with masked entries. Fill them first, as by "
                "`array.filled(np.inf)` for an upper limit that is absent, or leave them out."
            )
    return value


def from_table(leaf: Any) -> Any:
    """The numbers of a pandas Series, a DataFrame or the like. Any other leaf is unchanged."""
    refuse_masked(leaf)
    if is_numeric(leaf) or isinstance(leaf, type | np.ndarray) or not hasattr(leaf, "__array__"):
        return leaf
    if not jax.tree_util.all_leaves([leaf]):  # such as a variable of flax
        return leaf
    try:
        array = np.asarray(leaf)
        return array if is_numeric(array) else array.astype(float)
    except (TypeError, ValueError):
        return leaf


def _is_setting(node: Any) -> bool:
    """Whether a field of a dataclass holds integers alone, like the sizes in an Equinox module."""
    return all(
        is_numeric(leaf) and jnp.issubdtype(jnp.result_type(leaf), jnp.integer)
        for leaf in jax.tree.leaves(node)
    )


def _is_flax_state(node: Any) -> bool:
    """Whether it is a variable of flax that is no parameter, like the counter of a Dropout."""
    nnx = sys.modules.get("flax.nnx")
    return nnx is not None and isinstance(node, nnx.Variable) and not isinstance(node, nnx.Param)


def _is_raw_key(node: Any) -> bool:
    """Whether it looks like the result of `jax.random.PRNGKey`."""
    return isinstance(node, jax.Array) and node.dtype == jnp.uint32 and node.shape == (2,)


def as_start(x0: Any, in_dataclass: bool = False) -> Any:
    """Make arrays of numbers and of lists of numbers, and floats of integers."""
    if (in_dataclass or _is_flax_state(x0)) and _is_setting(x0):
        return x0
    x0 = from_table(x0)
    if is_numeric(x0) or _is_number_list(x0):
        array = x0 if isinstance(x0, jax.Array) else np.asarray(x0)
        return array.astype(float) if jnp.issubdtype(array.dtype, jnp.integer) else array
    inside = in_dataclass or dataclasses.is_dataclass(x0)
    return jax.tree.map(
        lambda node: node if node is x0 or _is_raw_key(node) else as_start(node, inside),
        x0,
        is_leaf=lambda node: node is not x0,
    )


def check_integers(args: Any) -> None:
    """Without x64, JAX keeps only the low 32 bits of an integer."""
    for leaf in jax.tree.leaves(args):
        is_array = isinstance(leaf, np.ndarray | np.generic)
        if not is_array or leaf.dtype.kind not in "iu" or not leaf.size:
            continue
        limits = np.iinfo(jax.dtypes.canonicalize_dtype(leaf.dtype))
        if leaf.min() < limits.min or leaf.max() > limits.max:
            raise OverflowError(
                f"`args` holds integers from {leaf.min()} to {leaf.max()}, which do not fit JAX's "
                f"{limits.dtype}. Subtract an origin, convert them to floats, or enable x64."
            )


def as_arguments(args: tuple[Any, ...]) -> tuple[Any, ...]:
    """Make arrays of integers, so that they are traced. Those in a dataclass stay settings."""
    return jax.tree.map(
        lambda leaf: jax.device_put(leaf) if type(leaf) is int else leaf,
        args,
        is_leaf=dataclasses.is_dataclass,
    )


def _is_sparse(node: Any) -> bool:
    """Whether it is a sparse matrix of SciPy's or of JAX's."""
    return hasattr(node, "todense")


def as_parameter(value: Any) -> Any:
    """Give Python and NumPy numbers one type, so that `1` after `0.5` compiles nothing."""

    def convert(leaf: Any) -> Any:
        if _is_sparse(leaf):
            raise TypeError(
                f"Expected a dense array, got a sparse {type(leaf).__name__}. Pass its `todense()`."
            )
        leaf = from_table(leaf)
        if not (is_numeric(leaf) or _is_number_list(leaf)) or np.iscomplexobj(leaf):
            raise TypeError(f"Expected a real number or an array of them, got {leaf!r}.")
        return leaf if isinstance(leaf, jax.Array) else np.asarray(leaf, float)

    return jax.tree.map(convert, value, is_leaf=lambda v: _is_number_list(v) or _is_sparse(v))


def as_bound(value: Any, absent: float) -> Any:
    """As `as_parameter`, with `absent` in place of each `None` inside a list or a tree."""
    if value is None:
        return None
    return as_parameter(
        jax.tree.map(lambda v: absent if v is None else v, value, is_leaf=lambda v: v is None)
    )


def as_mask(value: Any) -> Any:
    """Make arrays of booleans, so that another mask compiles nothing."""

    def convert(leaf: Any) -> Any:
        leaf = from_table(leaf)
        return np.asarray(leaf) if isinstance(leaf, bool) else leaf

    return jax.tree.map(convert, value)


def check_requirements(owner: str, requirements: dict[str, Any]) -> None:
    """Raise for the first condition that is known to fail. Traced ones are checked at run time."""
    for description, conditions in requirements.items():
        for holds in jax.tree.leaves(conditions):
            if not isinstance(holds, jax.core.Tracer) and not np.all(np.asarray(holds)):
                raise ValueError(f"{owner}: {description}.")


@jax.tree_util.register_pytree_node_class
class Filtered:
    """Carries any pytree through `jit`: arrays and floats are traced, and the rest is static."""

    def __init__(self, tree: Any) -> None:
        leaves, structure = jax.tree.flatten(tree)
        others = tuple(None if is_numeric(v) and type(v) is not int else Same(v) for v in leaves)
        self.arrays = [leaf for leaf, key in zip(leaves, others) if key is None]
        self.static = (structure, others)

    @property
    def tree(self) -> Any:
        structure, others = self.static
        arrays = iter(self.arrays)
        leaves = [next(arrays) if key is None else key.item for key in others]
        return jax.tree.unflatten(structure, leaves)

    def tree_flatten(self) -> tuple[list[Any], Any]:
        return self.arrays, self.static

    @classmethod
    def tree_unflatten(cls, static: Any, arrays: Any) -> "Filtered":
        self = object.__new__(cls)
        self.arrays = list(arrays)
        self.static = static
        return self
