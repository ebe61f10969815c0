"""Stored states of earlier releases. Nothing else knows their layout.

Format 1 has the pairs as plain steps S and changes Y, a bundle without distances, and a monitor of
which only the phase and the values of F still mean anything. Its `stochastic_gmm` keeps blocks.
"""

import collections
import importlib
import sys
import types
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gmm_jax._frontends import mappings
from gmm_jax._frontends.mappings import children as _children
from gmm_jax._frontends.optimiser_states import StochasticState
from gmm_jax._model import bundle, metric
from gmm_jax._model.bundle import Bundle
from gmm_jax._model.metric import Metric
from gmm_jax._model.state import (
    EVALUATE,
    FORMAT_VERSION,
    SEARCH,
    SOLVE,
    START,
    State,
    Status,
    Trial,
)
from gmm_jax._numerics import compiled, control, tree
from gmm_jax._numerics.tree import Vector
from gmm_jax._problem.layout import Layout, is_variable

# The classes that pickles of format 1 name, by module.
_FORMAT_1 = {
    "_state": {
        "State": "x status residual num_steps num_evals num_dual_steps f psi gradient step_size "
        "bundle metric trial monitor version",
        "Trial": "point step_size weights decreases psi psi_change predicted length",
        "Monitor": "phase kinked roughness noise size grain origin reach first lowest marked "
        "marked_length quiet idle failures pending doubts",
    },
    "_bundle": {"Bundle": "gradients errors weights centre newest norms gram"},
    "_metric": {"Metric": "steps changes table stored newest diagonal scale boost"},
    "_optax": {"GMMState": "count value grad solver"},
    "_stochastic": {"StochasticState": "count intercept slope squares losses"},
}
# Modules whose classes have only moved. A pickle may hold a whole solution, or the options.
_MOVED = {
    "_solution": "_frontends.solution",
    "_method": "_problem.method",
    "_terms": "_problem.terms",
    "_mirror": "_problem.geometries",
}


def _old_module(name: str) -> Any:
    module = sys.modules[f"gmm_jax.{name}"] = types.ModuleType(f"gmm_jax.{name}")
    for kind, fields in _FORMAT_1[name].items():
        setattr(module, kind, collections.namedtuple(kind, fields, module=module.__name__))
    return module


_OLD = {name: _old_module(name) for name in _FORMAT_1}
sys.modules.update(
    {f"gmm_jax.{a}": importlib.import_module(f"gmm_jax.{b}") for a, b in _MOVED.items()}
)
OldState: Any = _OLD["_state"].State
OldGMMState: Any = _OLD["_optax"].GMMState
OldState.value = State.value
_OLD["_state"].Status = Status


def is_old(state: Any) -> bool:
    return isinstance(state, OldState | OldGMMState | _OLD["_stochastic"].StochasticState)


def _kind_of_mapping(like: Any) -> Any:
    """The kind of state of ours that a mapping stands for, if any."""
    if not isinstance(like, Mapping):
        return None
    if set(like) == set(StochasticState._fields):
        return StochasticState
    return State if {"bundle", "version"} <= set(like) <= set(State._fields) else None


def _fill(stored: Any, like: Any, where: str = "") -> Any:
    """The tree `like` with the leaves of `stored`, and with any state in it brought up to date."""
    if (kind := _kind_of_mapping(like)) is not None:
        own = mappings.as_kind(mappings.plain(like), kind)
        return mappings.as_variables(_fill(mappings.plain(stored), own, where), like)
    if isinstance(like, State) and _version(stored, where) != FORMAT_VERSION:
        return _state(stored, like, where)
    if isinstance(like, StochasticState) and _holds_blocks(stored, like):
        return _stochastic(stored, like, where)
    if jax.tree_util.all_leaves([like]):
        return stored
    inside, structure = mappings.flatten_once(like)
    return structure.unflatten(
        _fill(_get(stored, name, where), child, f"{where}/{name}")
        if jax.tree.leaves(child)
        else child
        for name, child in inside.items()
    )


def _version(stored: Any, where: str) -> int:
    if isinstance(stored, State | OldState):  # whose arrays may be traced
        return FORMAT_VERSION if isinstance(stored, State) else 1
    return int(np.max(_get(stored, "version", where)))


def _get(stored: Any, name: str, where: str) -> Any:
    child = _children(stored).get(name)
    if child is None:
        raise ValueError(f"`stored` does not match `like`: it has nothing at {where}/{name}.")
    return child


def _blocks(stored: Any) -> Any:
    children = _children(stored)
    return tuple(jnp.asarray(children[str(i)]) for i in range(len(children))) or None


def _holds_blocks(stored: Any, like: StochasticState) -> bool:
    if isinstance(stored, tuple):
        return is_old(stored)
    try:
        slope = _fill(_children(stored)["slope"], like.slope)
        return not jax.tree.all(
            jax.tree.map(lambda a, b: getattr(a, "shape", None) == b.shape, slope, like.slope)
        )
    except ValueError:
        return True


def _stochastic(stored: Any, like: StochasticState, where: str) -> StochasticState:
    old, layout = _children(stored), Layout.of(like.slope)
    shapes = {k: getattr(v, "shape", None) for k, v in _children(old.get("slope")).items()}
    if shapes != {str(i): block.shape for i, block in enumerate(layout.shapes())}:
        raise ValueError(
            f"The state at {where or '/'} does not fit `like`: build that from the same params."
        )
    slope, squares = (
        layout.as_changes(_blocks(old[k]), narrow=False) for k in ("slope", "squares")
    )
    return StochasticState(old["count"], old["intercept"], slope, squares, old["losses"])


def _state(stored: Any, like: State, where: str) -> State:
    old = _children(stored)
    version = _version(stored, where)
    if version != 1:
        raise ValueError(f"The state at {where or '/'} has format {version}: upgrade gmm_jax.")
    x = _fill(old.pop("x"), like.x, f"{where}/x")
    parts = {name: _children(old.get(name)) for name in ("bundle", "metric", "trial", "monitor")}
    for node, names in (
        (old, ["gradient"]),
        (parts["bundle"], ["gradients"]),
        (parts["metric"], ["steps", "changes", "diagonal"]),
        (parts["trial"], ["point"]),
    ):
        node.update({name: _blocks(node[name]) for name in names if name in node})
    shapes = [[block.shape for block in v] for v in (old["gradient"], like.gradient)]
    if shapes[0] != shapes[1] or (old.get("psi") is None) != (like.psi is None):
        raise ValueError(
            f"The state at {where or '/'} does not fit `like`: build that from the same shapes of "
            "x and the same kind of `prox`."
        )
    convert = _from_format_1
    for _ in range(jnp.ndim(like.f)):  # the states of a batch
        convert = jax.vmap(convert)
    arrays = jax.tree.map(lambda leaf: leaf if is_variable(leaf) else None, x)
    with control.own_rules():
        return convert(old | parts, arrays, like._replace(x=None))._replace(x=x)


def _in_blocks(x: Any, like: Vector) -> Vector:
    """Blocks of one leaf come first, in order. The other leaves share the last block."""
    blocks: list[Array] = []
    shared: list[Array] = []
    for leaf in jax.tree.leaves(x):
        is_next = len(blocks) < len(like) and like[len(blocks)].shape == jnp.shape(leaf)
        (blocks if is_next else shared).append(leaf)
    joined = [jnp.concatenate([jnp.ravel(leaf) for leaf in shared])] if shared else []
    return tree.each(lambda block, own: jnp.asarray(block, own.dtype), blocks + joined, like)


def _cuts(old: dict[str, Any], like: Bundle) -> Bundle:
    """All cuts in their slots if they fit, else the centre's and those that pass nearest it."""
    count, room = old["errors"].size, like.errors.size
    order = jnp.argsort(jnp.where(jnp.arange(count) == old["centre"], -jnp.inf, old["errors"]))
    kept = jnp.arange(count) if count <= room else order[:room]

    def rows(new: Any, stored: Any) -> Any:
        return None if new is None else jnp.zeros_like(new).at[: kept.size].set(stored[kept])

    gram = like.gram
    if gram is not None:
        gram = jnp.zeros_like(gram).at[: kept.size, : kept.size].set(old["gram"][kept][:, kept])
    return Bundle(
        gradients=tree.each(rows, like.gradients, old["gradients"]),
        errors=jnp.full_like(like.errors, jnp.inf).at[: kept.size].set(old["errors"][kept]),
        weights=rows(like.weights, old["weights"]),
        centre=jnp.asarray(old["centre"] if count <= room else 0, jnp.int32),
        newest=jnp.asarray(old["newest"] if count <= room else 0, jnp.int32),
        norms=rows(like.norms, old.get("norms")),
        distances=None if like.distances is None else jnp.zeros_like(like.distances),
        gram=gram,
    )


def _learned(old: dict[str, Any], like: Metric, step_size: Array) -> Metric:
    """Store the old pairs again, the oldest first."""
    if like.pairs is None or not old:
        return metric.forget(like, jnp.array(True))._replace(level=step_size)
    count = old["stored"].size

    def replay(age: Array, pairs: metric.Pairs) -> metric.Pairs:
        slot = (old["newest"] + 1 + age) % count
        s, y = (tuple(block[slot] for block in old[name]) for name in ("steps", "changes"))
        return tree.select(old["stored"][slot], metric.store(pairs, s, y, jnp.array(True)), pairs)

    empty = metric.forget(like, jnp.array(True)).pairs
    return like._replace(
        pairs=lax.fori_loop(0, count, replay, empty._replace(following=jnp.int32(0))),  # type: ignore[union-attr]
        diagonal=old.get("diagonal"),
        level=old["scale"],
        boost=old["boost"],
    )


@compiled.jit
def _from_format_1(old: dict[str, Any], x: Any, like: State) -> State:
    x = _in_blocks(x, like.gradient)
    started, zero = old["monitor"]["phase"] != 0, jnp.zeros_like(like.f)
    cuts, learned = _cuts(old["bundle"], like.bundle), like.metric
    if learned is not None:
        learned = _learned(old["metric"], learned, old["step_size"])
        learned = learned._replace(
            level=jnp.where(started, learned.level, 0),
            sizes=tree.each(lambda size, x: jnp.maximum(size, jnp.abs(x)), learned.sizes, x),
            in_doubt=learned.in_doubt & ~started,
            reach=jnp.where(started, jnp.maximum(learned.reach, 1), learned.reach),
        )
    t = old["step_size"] if learned is None else zero + 1
    vertex, psi = bundle.centre_vertex(cuts), old.get("psi")
    values = {
        name: old["monitor"][name] for name in ("noise", "grain", "first", "lowest", "marked")
    }
    counts = {
        name: old[name]
        for name in ("status", "residual", "num_steps", "num_evals", "num_dual_steps")
    }
    return like._replace(
        **counts,
        f=jnp.where(started, old["f"], jnp.inf),
        psi=psi,
        gradient=old["gradient"],
        step_size=t,
        phase=jnp.where(started, SEARCH, START).astype(jnp.int32),
        task=jnp.where(started, SOLVE, EVALUATE).astype(jnp.int32),
        bundle=cuts,
        metric=learned,
        trial=Trial(x, old["gradient"], t, vertex, cuts.errors, psi, zero, zero),
        monitor=like.monitor._replace(
            **values, origin=x, shortest=zero + jnp.inf, cornered=zero + old["monitor"]["kinked"]
        ),
    )


def migrate(stored: Any, like: Any) -> Any:
    """Open a checkpoint from any release.

    Args:
        stored: The nested dicts that `flax.serialization.msgpack_restore` or orbax give without a
            template, or what `pickle.load` returns. It may be any tree that holds states of
            `solve`, `gmm()` or `stochastic_gmm()`.
        like: The same tree as this release builds it, with the same options.

    The result has the structure of `like`, with the stored point, value, counts and every leaf
    that is not ours. It keeps as many pairs and cuts as fit. A current state is unchanged.
    """
    return _fill(stored, like)
