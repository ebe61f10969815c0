"""Loops and branches for carries that start as constants, under any transformation."""

import contextlib
import functools
import importlib
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
from jax import Array, lax

T = TypeVar("T")


def exact_products() -> contextlib.AbstractContextManager[Any]:
    """Unless the user chose a precision: a GPU would round the factors of a product to 10 bits."""
    chosen = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
    return jax.default_matmul_precision(chosen or "highest")


@contextlib.contextmanager
def own_rules() -> Iterator[None]:
    """JAX's default modes, for the solver's own arithmetic. The user's modes apply to f alone.

    The solver scales complex vectors by real numbers, and selects around NaNs on purpose.
    """
    with (
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        jax.debug_nans(False),
        jax.debug_infs(False),
        exact_products(),
    ):
        yield


def float64() -> contextlib.AbstractContextManager[Any]:
    home = jax if hasattr(jax, "enable_x64") else importlib.import_module("jax.experimental")
    return home.enable_x64(True)


def quick_to_compile(*, optimised: bool) -> dict[str, Any]:
    """Options for a `jit` that is never nested. Each halves a CPU's time to compile."""
    version = tuple(int(part) for part in jaxlib.__version__.split(".")[:2])
    options: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False} if version < (0, 11) else {}
    return options if optimised else options | {"xla_backend_optimization_level": 0}


def form(tree: Any) -> Any:
    """Its structure, shapes and dtypes."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, [(jnp.shape(leaf), jnp.result_type(leaf)) for leaf in leaves]


def varying_axes(tree: Any) -> frozenset[Any]:
    """The `shard_map` axes along which any leaf differs between devices."""
    types: list[Any] = [jax.typeof(leaf) for leaf in jax.tree.leaves(tree)]
    # `vma` is the name before JAX 0.10.
    axes = (t.manual_axis_type.varying if hasattr(t, "manual_axis_type") else t.vma for t in types)
    return frozenset().union(*axes)


def vary(tree: T, axes: frozenset[Any]) -> T:
    """Mark every leaf as differing between devices along `axes`."""

    def cast(leaf: Array) -> Array:
        missing = tuple(axes - varying_axes(leaf))
        if not hasattr(lax, "pcast"):  # before JAX 0.8.1
            return vars(lax)["pvary"](leaf, missing)
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(cast, tree) if axes else tree


def reshard(array: Array, sharding: Any) -> Array:
    home = next(m for m in (jax, jax.sharding) if hasattr(m, "reshard"))
    return home.reshard(array, sharding)


def place(array: Array, like: Array | None) -> Array:
    """On an Explicit mesh, shard `array` as `like`, or replicate it."""
    sharding = jax.typeof(array if like is None else like).sharding
    if not any(sharding.spec):
        return array
    return reshard(array, sharding.update(spec=jax.P()) if like is None else sharding)


def positions(like: Array) -> Array:
    """The flat index of each entry, in the dtype and with the sharding of `like`."""
    sharding: Any = jax.typeof(like).sharding
    sharding = sharding if any(sharding.spec) else None
    index = jnp.zeros_like(like)
    for axis, length in enumerate(like.shape):
        own = lax.broadcasted_iota(like.dtype, like.shape, axis, out_sharding=sharding)
        index = length * index + own
    return index


def _meshes(tree: Any) -> list[Any]:
    own = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(tree)]
    return [jax.sharding.get_abstract_mesh(), *own]


def on_a_mesh(tree: Any) -> bool:
    return not all(mesh.empty for mesh in _meshes(tree))


def may_be_sharded(tree: Any) -> bool:
    """Whether any leaf lies on a mesh that the compiler, rather than `shard_map`, divides."""
    return any(mesh.auto_axes or mesh.explicit_axes for mesh in _meshes(tree))


def as_matrix(array: Array) -> Array:
    """Merge the axes after the first. XLA copies a buffer that is written in one shape and
    multiplied in another, so loops carry buffers, and `tree` writes them, in this one.
    """
    return array.reshape(len(array), math.prod(array.shape[1:])) if jnp.ndim(array) > 2 else array


def _on_mesh(leaf: Array) -> Array:
    """A constant belongs to no mesh, so `vmap` over an Explicit axis could not batch it."""
    return reshard(leaf, jax.P()) if jax.typeof(leaf).sharding.mesh.empty else leaf


def while_loop(condition: Callable[[T], Array], body: Callable[[T], T], start: T) -> T:
    """A loop whose whole carry varies between devices if any part of `start` does."""
    axes = varying_axes(start)
    explicit = jax.sharding.get_abstract_mesh().explicit_axes
    shapes = [jnp.shape(leaf) for leaf in jax.tree.leaves(start)]
    flattens = not on_a_mesh(start)

    def placed(carry: T) -> T:
        carry = jax.tree.map(as_matrix, carry) if flattens else carry
        return vary(jax.tree.map(_on_mesh, carry) if explicit else carry, axes)

    def shaped(carry: T) -> T:
        leaves, structure = jax.tree.flatten(carry)
        restored = (a.reshape(s) if s[2:] else a for a, s in zip(leaves, shapes))
        return jax.tree.unflatten(structure, restored)

    return shaped(
        lax.while_loop(
            lambda c: condition(shaped(c)), lambda c: placed(body(shaped(c))), placed(start)
        )
    )


@jax.custom_batching.custom_vmap
def _in_any_instance(condition: Array) -> Array:
    """The condition itself. Under `vmap`, whether it holds anywhere in the batch."""
    return condition


@_in_any_instance.def_vmap
def _over_batch(size: int, mapped: list[bool], condition: Array) -> tuple[Array, bool]:
    return _in_any_instance(jnp.any(condition)), False


def update_if(condition: Array, change: Callable[[T], T], value: T) -> T:
    """`change(value)` if `condition`, else `value`.

    It is a loop of at most one trip. Under `vmap`, `lax.cond` would always compute; a loop only
    does when some instance needs it.
    """
    return while_loop(
        lambda carry: carry[0], lambda c: (jnp.array(False), change(c[1])), (condition, value)
    )[1]


@jax.custom_batching.custom_vmap
def _in_this_instance(condition: Array) -> Array:
    """For use where the condition holds in some instance: so it is true, but for under `vmap`."""
    return jnp.ones_like(condition)


@_in_this_instance.def_vmap
def _in_each(size: int, mapped: list[bool], condition: Array) -> tuple[Array, bool]:
    return condition, mapped[0]


def update_rarely(condition: Array, change: Callable[[T], T], value: T) -> T:
    """As `update_if`, but a batch in which no instance needs the change does not even copy."""
    if on_a_mesh(value):
        return update_if(condition, change, value)

    def where_needed(old: T) -> T:
        is_needed = _in_this_instance(condition)
        return jax.tree.map(
            lambda a, b: a if a is b else lax.select(is_needed, a, b), change(old), old
        )

    return lax.cond(_in_any_instance(condition), where_needed, lambda same: same, value)


def cond(condition: Array, compute: Callable[[], T], otherwise: T) -> T:
    return update_if(condition, lambda _: compute(), otherwise)


def switch(index: Array, branches: Sequence[Callable[[], T]], inputs: Any) -> T:
    """`branches[index]()`, for branches that read `inputs`. The first should be the cheapest."""
    if not on_a_mesh(inputs):
        return lax.switch(index.astype(jnp.int32), branches)
    # JAX cannot batch a conditional on every kind of mesh.
    result = branches[0]()
    for number, branch in enumerate(branches[1:], 1):
        result = cond(index == number, branch, result)
    return result


def _in_groups(one: Callable[[list[Array]], T], rows: list[Array], at_once: int) -> T:
    """Groups of one size, so that the code is compiled once. The last repeats an instance."""
    size = len(rows[0])
    groups = -(-size // at_once)
    members = -(-size // groups)
    index = np.minimum(np.arange(groups * members), size - 1).reshape(groups, members)
    found = lax.map(jax.vmap(one), [row[index] for row in rows])
    return jax.tree.map(lambda a: a.reshape(groups * members, *a.shape[2:])[:size], found)


def _batched(
    function: Any, at_once: int | None, size: int, mapped: list[bool], *leaves: Array
) -> tuple[Any, Any]:
    """The rule for `vmap` of a `custom_vmap`.

    `function` applies this rule again under an outer `vmap`, and `function.fun` does not.
    """

    def one(call: Callable[..., Any], row: list[Array]) -> Any:
        own = iter(row)
        return call(*(next(own) if is_mapped else leaf for is_mapped, leaf in zip(mapped, leaves)))

    in_lockstep = jax.vmap(functools.partial(one, function.fun), axis_size=size)
    in_turns: Any = functools.partial(lax.map, functools.partial(one, function))
    if at_once is not None:
        in_turns = functools.partial(
            _in_groups, functools.partial(one, function.fun), at_once=at_once
        )
    rows = [leaf for is_mapped, leaf in zip(mapped, leaves) if is_mapped]
    if may_be_sharded(rows):
        result = in_lockstep(rows)
    else:
        result = lax.platform_dependent(rows, cpu=in_turns, default=in_lockstep)
    return result, jax.tree.map(lambda _: True, result)


def in_turns_on_a_cpu(run: Callable[[], T], at_once: int | None = None) -> T:
    """`run()`, for a pytree of all that it reads. Under `vmap` on a CPU, the instances take turns.

    In lockstep, every instance waits for the slowest and every trip of a loop copies all the
    buffers. That pays on a device with lanes to fill, or if the batch is spread over devices. On a
    CPU it only pays for groups that fit the cache: `at_once` instances then share a turn.
    """
    if may_be_sharded(run):
        return run()
    leaves, structure = jax.tree.flatten(run)
    function = jax.custom_batching.custom_vmap(lambda *own: jax.tree.unflatten(structure, own)())
    function.def_vmap(functools.partial(_batched, function, at_once))
    return function(*leaves)
