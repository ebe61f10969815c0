"""One solver state of format 1 or 2, as nested dicts, in today's format.

Both keep the point, the value, the counts, the status, the metric and the cuts. The convergence
check starts afresh. Both learned the metric in x, also in a positive geometry.

Format 1 has the pairs as plain steps S and changes Y, and a bundle without distances. Format 2 has
today's bundle, and the rows of T in the place of S, so that R is the identity.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from gmm_jax._model import coordinates, quasi_newton, states
from gmm_jax._model.bundle import Bundle
from gmm_jax._model.quasi_newton import CompactPairs, ExplicitPairs, Metric
from gmm_jax._model.states import State
from gmm_jax._numerics import compiled, tree
from gmm_jax._numerics.tree import Vector

Stored = dict[str, Any]


def _in_blocks(x: Any, like: Vector) -> Vector:
    """Blocks of one leaf come first, in order. The other leaves share the last block."""
    blocks: list[Array] = []
    shared: list[Array] = []
    for leaf in jax.tree.leaves(x):
        is_next = len(blocks) < len(like) and like[len(blocks)].shape == jnp.shape(leaf)
        (blocks if is_next else shared).append(leaf)
    joined = [jnp.concatenate([jnp.ravel(leaf) for leaf in shared])] if shared else []
    return tree.each(lambda block, own: jnp.asarray(block, own.dtype), blocks + joined, like)


def _cuts(old: Stored, like: Bundle) -> Bundle:
    """All cuts in their slots if they fit, else the centre's and those that pass nearest it."""
    count = old["errors"].size
    room = like.errors.size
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


def _metric_of_format_1(old: Stored, x: Vector, like: Metric) -> Metric:
    """Store the old pairs again, the oldest first."""
    stored = old.get("metric")
    scales = tuple(jnp.where(block != 0, jnp.abs(block), 1) for block in x)
    like = like._replace(scales=scales, radius=jnp.ones_like(like.radius))
    like = quasi_newton.forget(like, jnp.array(True))
    if like.pairs is None or not stored:
        return like._replace(scaling=old["step_size"])
    count = stored["stored"].size

    def replay(age: Array, pairs: Any) -> Any:
        slot = (stored["newest"] + 1 + age) % count
        s = tuple(block[slot] for block in stored["steps"])
        y = tuple(block[slot] for block in stored["changes"])
        return tree.select(stored["stored"][slot], pairs.add(s, y, jnp.array(True)), pairs)

    return like._replace(
        pairs=lax.fori_loop(0, count, replay, like.pairs),
        diagonal=stored.get("diagonal"),
        scaling=stored["scale"],
        boost=stored["boost"],
    )


def _pairs_of_format_2(old: Stored, explicit: bool) -> CompactPairs | ExplicitPairs:
    weights = old["weights"]
    if explicit:
        return ExplicitPairs(**old)
    return CompactPairs(**old, inverse=jnp.eye(weights.size, dtype=weights.dtype))


def _metric_of_format_2(old: Stored, like: Metric) -> Metric:
    pairs = old.get("pairs")
    return Metric(
        pairs=pairs and _pairs_of_format_2(pairs, isinstance(like.pairs, ExplicitPairs)),
        diagonal=old.get("diagonal"),
        scaling=old["level"],
        boost=old["boost"],
        scales=old["sizes"],
        radius=old["reach"],
        in_roots=like.in_roots,
    )


def _rebuilt(
    old: Stored, x: Vector, like: State, started: Array, cuts: Bundle, metric: Metric | None
) -> State:
    """The fields that both formats hold alike."""
    monitor = old["monitor"]
    calls = old["num_evals"]
    psi = old.get("psi")
    zero = jnp.zeros_like(old["f"])
    no = jnp.array(False)
    eps = jnp.finfo(zero.dtype).eps
    height = jnp.abs(old["f"]) + (0 if psi is None else jnp.abs(psi))
    value = old["f"] + (0 if psi is None else psi)
    # With no pairs the trial cannot choose a point, so it repeats x, and the dual then takes over.
    pending = ~started | (metric is not None and metric.pairs is None)
    if metric is not None and metric.diagonal is not None and all(map(jnp.isrealobj, x)):
        metric = tree.select(metric.in_roots, coordinates.into_roots(x, metric), metric)
    return like._replace(
        status=old["status"],
        residual=old["residual"],
        num_steps=old["num_steps"],
        num_evals=calls,
        num_dual_steps=old["num_dual_steps"],
        f=jnp.where(started, old["f"], jnp.inf),
        psi=psi,
        gradient=old["gradient"],
        origin=x,
        first_value=jnp.where(started, monitor["first"], jnp.inf),
        lowest_value=jnp.where(started, monitor["lowest"], jnp.inf),
        rounding=jnp.where(started, eps * (4 * height + monitor["grain"]), 0),
        noise=monitor["noise"],
        step_size=old["step_size"] if metric is None else zero + 1,
        metric=metric,
        proposal=like.proposal._replace(
            point=x,
            aggregate=old["gradient"],
            error=zero,
            gain=None if psi is None else zero + jnp.inf,
            weights=cuts.weights,
            pending=pending,
            from_dual=no,
            is_probe=no,
        ),
        batch_end=calls + 1,
        task=jnp.zeros_like(calls),
        bundle=cuts,
        supervisor=states.new_supervisor(calls, cuts),
        progress=states.new_progress(calls, jnp.where(started, value, jnp.inf)),
        check=states.new_check(x),
    )


@compiled.jit
def from_format_1(old: Stored, x: Any, like: State) -> State:
    x = _in_blocks(x, like.gradient)
    started = old["monitor"]["phase"] != 0
    metric = like.metric and _metric_of_format_1(old, x, like.metric)
    metric = metric and metric._replace(scaling=jnp.where(started, metric.scaling, 0))
    state = _rebuilt(old, x, like, started, _cuts(old["bundle"], like.bundle), metric)
    return state._replace(roughness=old["monitor"]["kinked"].astype(state.f.dtype))


@compiled.jit
def from_format_2(old: Stored, x: Any, like: State) -> State:
    """It keeps its own numbers of cuts and pairs."""
    x = _in_blocks(x, like.gradient)
    cuts = Bundle(**{name: old["bundle"].get(name) for name in Bundle._fields})
    metric = like.metric and _metric_of_format_2(old["metric"], like.metric)
    state = _rebuilt(old, x, like, old["phase"] != 0, cuts, metric)
    return state._replace(
        origin=old["monitor"]["origin"],
        roughness=old["monitor"]["cornered"],
        checksum=old["checksum"],
    )
