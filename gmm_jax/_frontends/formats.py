"""Opening stored states: finding ours inside any tree, and bringing each up to date."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gmm_jax._frontends import mappings, released, upgrade
from gmm_jax._frontends.mappings import children as _children
from gmm_jax._frontends.optimiser_states import GMMState, StochasticState
from gmm_jax._model.states import FORMAT_VERSION, State
from gmm_jax._numerics import control
from gmm_jax._problem.layout import Layout, is_variable


def is_old(state: Any) -> bool:
    """Whether it is a state of an earlier release, as `pickle` loads it."""
    state = state.solver if isinstance(state, GMMState) else state
    return isinstance(state, released.OldState | released.OldGMMState | released.OldStochasticState)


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
    if isinstance(stored, State | released.OldState):  # whose arrays may be traced
        return released.FORMATS.get(type(stored), FORMAT_VERSION)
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
    """Format 1 keeps the blocks of the solver, where later ones keep trees like the params."""
    old = _children(stored)
    layout = Layout.of(like.slope)
    shapes = {k: getattr(v, "shape", None) for k, v in _children(old.get("slope")).items()}
    if shapes != {str(i): block.shape for i, block in enumerate(layout.shapes())}:
        raise ValueError(
            f"The state at {where or '/'} does not fit `like`: build that from the same params."
        )
    slope, squares = (
        layout.as_changes(_blocks(old[k]), narrow=False) for k in ("slope", "squares")
    )
    return StochasticState(old["count"], old["intercept"], slope, squares, old["losses"])


def _as_dicts(node: Any) -> Any:
    """Named fields as dicts, numbered ones as tuples, and nothing for what is empty."""
    inside = {name: _as_dicts(child) for name, child in _children(node).items()}
    inside = {name: child for name, child in inside.items() if child is not None}
    if not inside:
        return jnp.asarray(node) if hasattr(node, "dtype") or np.isscalar(node) else None
    return tuple(inside[str(i)] for i in range(len(inside))) if "0" in inside else inside


def _state(stored: Any, like: State, where: str) -> State:
    version = _version(stored, where)
    if version not in (1, 2):
        raise ValueError(f"The state at {where or '/'} has format {version}: upgrade gmm_jax.")
    fields = _children(stored)
    x = _fill(fields.pop("x"), like.x, f"{where}/x")
    old = _as_dicts(fields)
    fits = [block.shape for block in old["gradient"]] == [block.shape for block in like.gradient]
    fits &= ("psi" in old) == (like.psi is not None)
    if version == 2:
        fits &= ("metric" in old) == (like.metric is not None)
    if not fits:
        raise ValueError(
            f"The state at {where or '/'} does not fit `like`: build that from the same shapes of "
            "x, the same `method` and the same kind of `prox`."
        )
    convert = upgrade.from_format_1 if version == 1 else upgrade.from_format_2
    for _ in range(jnp.ndim(like.f)):  # the states of a batch
        convert = jax.vmap(convert)
    arrays = jax.tree.map(lambda leaf: leaf if is_variable(leaf) else None, x)
    with control.own_rules():
        return convert(old, arrays, like._replace(x=None))._replace(x=x)


def migrate(stored: Any, like: Any) -> Any:
    """Open a checkpoint from any release.

    Args:
        stored: The nested dicts that `flax.serialization.msgpack_restore` or orbax give without a
            template, or what `pickle.load` returns. It may be any tree that holds states of
            `solve`, `gmm()` or `stochastic_gmm()`.
        like: The same tree as this release builds it, with the same options.

    Returns:
        A tree in the structure of `like`, with the stored point, value, counts and every leaf that
        is not ours. It keeps the status, the metric and the cuts too; of format 1, as many as fit.
        The convergence check may start afresh. A current state is unchanged.

    Examples:
        >>> from flax import serialization
        >>> f = lambda x: jnp.sum((x - jnp.array([3.0, 0.5])) ** 2) / 2
        >>> saved = serialization.to_bytes(gmm_jax.solve(f, jnp.zeros(2), max_evals=2).state)
        >>> like = gmm_jax.init(f, jnp.zeros(2))
        >>> state = gmm_jax.migrate(serialization.msgpack_restore(saved), like)
        >>> print(state.num_evals, gmm_jax.solve(f, jnp.zeros(2), state=state).x.round(3))
        2 [3.  0.5]
    """
    return _fill(stored, like)
