"""Opening stored states: finding ours inside any tree, and bringing each up to date."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from gmm_jax._core.states import FORMAT_VERSION
from gmm_jax._linalg.vector import Vector
from gmm_jax._problem.layout import Layout, is_variable
from gmm_jax._stored import mappings, readers, rebuild, released
from gmm_jax._stored.conversion import WORK
from gmm_jax._stored.states import State, StochasticState


def is_old(state: Any) -> bool:
    """Whether it is a solver's state of another release, as `pickle` loads it."""
    return type(state) in released.FORMATS or (isinstance(state, State) and WORK not in state.work)


def _from_mapping(like: Any) -> State | StochasticState | None:
    """The state of ours that a mapping stands for, if any."""
    if not isinstance(like, Mapping):
        return None
    if set(like) == set(StochasticState._fields):
        return StochasticState(**mappings.plain(like))
    if not {"cuts", "work"} <= set(like) <= set(State._fields):
        return None
    fields = mappings.plain(like)
    own = {name: mappings.normalised(fields.get(name)) for name in State._fields if name != "x"}
    return State(x=fields["x"], **own)


def _fill(stored: Any, like: Any, where: str = "") -> Any:
    """The tree `like` with the leaves of `stored`, and with any state in it brought up to date."""
    if (own := _from_mapping(like)) is not None:
        return mappings.as_variables(_fill(mappings.plain(stored), own, where), like)
    if isinstance(like, State):
        return _state(stored, like, where)
    if isinstance(like, StochasticState):
        return _stochastic(stored, like, where)
    return stored if jax.tree_util.all_leaves([like]) else _fill_children(stored, like, where)


def _fill_children(stored: Any, like: Any, where: str) -> Any:
    inside, structure = mappings.flatten_once(like)
    return structure.unflatten(
        _fill(_get(stored, name, where), child, f"{where}/{name}")
        if jax.tree.leaves(child)
        else child
        for name, child in inside.items()
    )


def _get(stored: Any, name: str, where: str) -> Any:
    child = mappings.children(stored).get(name)
    if child is None:
        raise ValueError(f"`stored` does not match `like`: it has nothing at {where}/{name}.")
    return child


def _shapes(node: Any) -> Any:
    """Of its arrays, by their paths."""
    inside = {name: _shapes(child) for name, child in mappings.children(node).items()}
    inside = {name: shape for name, shape in inside.items() if shape is not None}
    return inside or getattr(node, "shape", None)


def _misfit(where: str) -> ValueError:
    return ValueError(
        f"The state at {where or '/'} does not fit `like`: build that from the same shapes of x, "
        "the same `method` and the same kinds of `prox` and `constraints`."
    )


def _stochastic(stored: Any, like: StochasticState, where: str) -> StochasticState:
    """Format 1 keeps the blocks of the solver, where later ones keep trees like the params."""
    shapes = _shapes(_get(stored, "slope", where))
    if shapes == _shapes(like.slope):
        return _fill_children(stored, like, where)
    layout = Layout.of(like.slope)
    if shapes != _shapes(layout.shapes().blocks):
        raise _misfit(where)
    old = mappings.normalised(stored)
    trees = {
        name: layout.as_changes(Vector(old[name]), narrow=False) for name in ("slope", "squares")
    }
    return StochasticState(**(old | trees))


def _version(stored: Any, where: str) -> int:
    if isinstance(stored, State) or type(stored) in released.FORMATS:  # its arrays may be traced
        return released.FORMATS.get(type(stored), FORMAT_VERSION)
    return int(np.max(_get(stored, "version", where)))


def _state(stored: Any, like: State, where: str) -> State:
    version = _version(stored, where)
    if version not in readers.READERS:
        raise ValueError(f"The state at {where or '/'} has format {version}: upgrade gmm_jax.")
    fields = mappings.children(stored)
    x = _fill(fields.pop("x"), like.x, f"{where}/x")
    old = mappings.normalised(fields)
    fits = _shapes(old["gradient"]) == _shapes(like.gradient)
    fits &= [np.shape(v) for v in jax.tree.leaves(x)] == [
        np.shape(v) for v in jax.tree.leaves(like.x)
    ]
    fits &= ("psi" in old) == (like.psi is not None)
    fits &= ("rounds" in old or "multipliers" in old) == (like.multipliers is not None)
    # In format 1, the default method had no metric unless it had pairs.
    has_pairs = like.metric is not None and (version > 1 or "pairs" in like.metric)
    fits &= ("metric" in old) == has_pairs
    if not fits:
        raise _misfit(where)
    if WORK in old.get("work", ()):
        state = State(**(dict.fromkeys(State._fields) | old))
    else:
        variables = [leaf for leaf in jax.tree.leaves(x) if is_variable(leaf)]
        state = rebuild.rebuilt(version, old, variables, like._replace(x=None))
    if _shapes(state.multipliers) != _shapes(like.multipliers):
        raise _misfit(where)
    return state._replace(x=x)


def migrate(stored: Any, like: Any) -> Any:
    """Open a checkpoint from any release.

    Args:
        stored: The nested dicts that `flax.serialization.msgpack_restore` or orbax give without a
            template, or what `pickle.load` returns. It may be any tree that holds states of
            `solve`, `gmm()` or `stochastic_gmm()`.
        like: The same tree as this release builds it, with the same options.

    Returns:
        A tree in the structure of `like`, with the stored point, value, counts and every leaf that
        is not ours. It keeps the status, the metric, the cuts and the multipliers too, in their
        stored numbers. The working fields may start afresh. A current state is unchanged.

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
