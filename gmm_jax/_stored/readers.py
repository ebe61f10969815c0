"""One reader for each earlier format: from its nested dicts to the durable fields of a `State`.

Each also takes x in blocks, and the durable fields of `like`. The numbers of cuts and pairs are
the stored ones.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from gmm_jax._core import coordinates
from gmm_jax._core.quasi_newton import CompactPairs, ExplicitPairs, Metric
from gmm_jax._linalg import tree
from gmm_jax._linalg.vector import Vector
from gmm_jax._stored.conversion import as_fields, from_fields
from gmm_jax._stored.states import Fields

_UNCHANGED = ("status", "residual", "num_steps", "num_evals", "num_dual_steps", "f", "gradient")


def _unchanged(old: Fields) -> Fields:
    return {name: old[name] for name in _UNCHANGED} | {"psi": old.get("psi")}


def _is_compact(like: Fields) -> bool:
    return "inverse" in like["metric"]["pairs"]


def _learned_in_x(metric: Metric, x: Vector) -> Fields:
    """Formats 1 and 2 learned the metric in x, also in a positive geometry."""
    metric = from_fields(Metric, as_fields(metric))  # which makes vectors of its tuples
    if metric.diagonal is not None and all(map(jnp.isrealobj, x)):
        metric = tree.select(metric.in_roots, coordinates.into_roots(x, metric), metric)
    return as_fields(metric)


def _replayed(old: Fields, x: Vector, like: Fields) -> CompactPairs | ExplicitPairs:
    """Format 1 has the pairs as plain steps and changes. Store them again, the oldest first."""
    count = old["stored"].size

    def replay(age: Array, pairs: CompactPairs | ExplicitPairs) -> CompactPairs | ExplicitPairs:
        slot = (old["newest"] + 1 + age) % count
        s = Vector(block[slot] for block in old["steps"])
        y = Vector(block[slot] for block in old["changes"])
        return tree.select(old["stored"][slot], pairs.add(s, y, jnp.array(True)), pairs)

    empty = (CompactPairs if _is_compact(like) else ExplicitPairs).empty(count, x)
    return lax.fori_loop(0, count, replay, empty)


def _metric_of_format_1(old: Fields, x: Vector, like: Fields, started: Array) -> Fields:
    learned = old.get("metric", {})
    metric = Metric(
        pairs=_replayed(learned, x, like) if learned else None,
        diagonal=learned.get("diagonal"),
        scaling=jnp.where(started, learned.get("scale", old["step_size"]), 0),
        boost=learned.get("boost", like["metric"]["boost"]),
        scales=Vector(jnp.where(block != 0, jnp.abs(block), 1) for block in x),
        radius=jnp.ones_like(old["f"]),
        in_roots=like["metric"]["in_roots"],
    )
    return _learned_in_x(metric, x)


def _format_1(old: Fields, x: Vector, like: Fields) -> Fields:
    started = old["monitor"]["phase"] != 0
    has_metric = "metric" in like
    # It has no distances, and kept norms and Q whether or not the method used them.
    unknown = dict.fromkeys(("norms", "distances"), jnp.zeros_like(old["bundle"]["errors"]))
    cuts = unknown | old["bundle"] | {"stored_at": old["num_evals"]}
    return _unchanged(old) | {
        "f": jnp.where(started, old["f"], jnp.inf),
        "origin": x,
        "roughness": old["monitor"]["kinked"].astype(old["f"].dtype),
        "step_size": jnp.ones_like(old["f"]) if has_metric else old["step_size"],
        "metric": _metric_of_format_1(old, x, like, started) if has_metric else None,
        "cuts": {name: cuts[name] for name in like["cuts"]},
    }


def _metric_of_format_2(old: Fields, x: Vector, like: Fields) -> Fields:
    """It has the rows of T in the place of S, so that R is the identity."""
    pairs = old.get("pairs")
    if pairs is not None and _is_compact(like):
        weights = pairs["weights"]
        pairs = CompactPairs(**pairs, inverse=jnp.eye(weights.size, dtype=weights.dtype))
    elif pairs is not None:
        pairs = ExplicitPairs(**pairs)
    metric = Metric(
        pairs=pairs,
        diagonal=old.get("diagonal"),
        scaling=old["level"],
        boost=old["boost"],
        scales=old["sizes"],
        radius=old["reach"],
        in_roots=like["metric"]["in_roots"],
    )
    return _learned_in_x(metric, x)


def _format_2(old: Fields, x: Vector, like: Fields) -> Fields:
    has_metric = "metric" in like
    return _unchanged(old) | {
        "f": jnp.where(old["phase"] != 0, old["f"], jnp.inf),
        "origin": old["monitor"]["origin"],
        "roughness": old["monitor"]["cornered"],
        "step_size": jnp.ones_like(old["f"]) if has_metric else old["step_size"],
        "metric": _metric_of_format_2(old["metric"], x, like) if has_metric else None,
        "cuts": old["bundle"] | {"stored_at": old["num_evals"]},
    }


def _format_3(old: Fields, x: Vector, like: Fields) -> Fields:
    """Its cuts are stale while f is smooth. If they lack only a null step, they still hold at x."""
    stored_at = old["supervisor"]["stored_at"]
    holds = (stored_at + 1 == old["num_evals"]) & ~old["outcome"]["serious"]
    rounds = old.get("rounds")
    return _unchanged(old) | {
        "origin": old["origin"],
        "roughness": old["roughness"],
        "step_size": old["step_size"],
        "metric": old.get("metric"),
        "cuts": old["bundle"] | {"stored_at": stored_at + holds},
        "multipliers": rounds and {"rows": rounds["multipliers"], "stiffness": rounds["stiffness"]},
    }


READERS: dict[int, Callable[[Fields, Vector, Fields], Fields]] = {
    1: _format_1,
    2: _format_2,
    3: _format_3,
    4: lambda old, x, like: old,
}
