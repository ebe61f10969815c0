"""The ring buffer of cuts behind the model (6), and the rules that pick a cut to replace.

A cut is kept as its gradient and its error at the centre x,
`e_i = f(x) - f(z_i) - <g_i, x - z_i>`. The points z_i are not needed, and nothing large cancels.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from gmm_jax._core.frank_wolfe import average
from gmm_jax._jax import reduce
from gmm_jax._linalg import tree
from gmm_jax._linalg.vector import Rows, Vector


class Bundle(NamedTuple):
    gradients: Rows  # G
    errors: Array  # e: zero for the centre's cut, infinite for an empty slot
    weights: Array  # lambda of the last step, the start for the next
    centre: Array  # the slot of the cut at x, which (7) requires
    newest: Array  # the slot written last
    stored_at: Array  # the calls of f that it has taken in
    norms: Array | None  # the diagonal of Q, for max-norm replacement
    distances: Array | None  # how far from x each cut was made, at most
    gram: Array | None  # Q of (37), where a fixed B lets it be updated a column at a time


def empty(
    cuts: int,
    like: Vector,
    *,
    with_norms: bool,
    with_distances: bool = False,
    with_gram: bool = False,
) -> Bundle:
    zeros = jnp.zeros(cuts, like[0].real.dtype)
    return Bundle(
        gradients=tree.empty_rows(cuts, like),
        errors=zeros + jnp.inf,
        weights=zeros,
        centre=jnp.int32(0),
        newest=jnp.int32(cuts - 1),
        stored_at=jnp.int32(0),
        norms=zeros if with_norms else None,
        distances=zeros if with_distances else None,
        gram=jnp.zeros((cuts, cuts), zeros.dtype) if with_gram else None,
    )


def _slots(bundle: Bundle) -> Array:
    return jnp.asarray(np.arange(bundle.errors.size, dtype=np.int32))


def centre_vertex(bundle: Bundle) -> Array:
    """The weights of the plain gradient step (5)."""
    return (_slots(bundle) == bundle.centre).astype(bundle.errors.dtype)


def decreases(bundle: Bundle, slopes: Array) -> Array:
    """The decrease of f that each cut predicts for a step s, from `slopes = G s`."""
    return jnp.where(jnp.isinf(bundle.errors), jnp.inf, bundle.errors - slopes)


def forget(bundle: Bundle, which: Array) -> Bundle:
    """Empty the slots in the mask `which`, except for the centre's."""
    dropped = which & (_slots(bundle) != bundle.centre)
    return bundle._replace(errors=jnp.where(dropped, jnp.inf, bundle.errors))


def _slot_to_replace(bundle: Bundle, rule: str, protect_centre: Array) -> Array:
    slots = _slots(bundle)
    if rule == "cyclic":
        score = -((slots - bundle.newest - 1) % slots.size).astype(bundle.errors.dtype)
    elif rule == "max_norm":
        assert bundle.norms is not None
        score = jnp.where(jnp.isinf(bundle.errors), jnp.inf, bundle.norms)
    else:
        idle = (bundle.weights == 0) | jnp.isinf(bundle.errors)
        score = jnp.where(idle, bundle.errors, -bundle.weights)
    score = jnp.where(protect_centre & (slots == bundle.centre), -jnp.inf, score)
    return reduce.argmax(score)


def insert(
    bundle: Bundle,
    gradient: Vector,
    error: Array,
    *,
    rule: str,
    is_centre: Array,
    enabled: Array,
    distance: Array | float = 0.0,
    inverse: Callable[[Vector], Vector],
) -> Bundle:
    """Add a cut if `enabled`, at O(mn). `inverse` applies the inverse of the fixed operator B."""
    enabled &= is_centre | (bundle.errors.size > 1)
    slot = _slot_to_replace(bundle, rule, ~is_centre)
    written = (_slots(bundle) == slot) & enabled
    gradients = tree.set_row(bundle.gradients, slot, gradient, enabled)
    norms = bundle.norms
    distances = bundle.distances
    gram = bundle.gram
    if norms is not None:
        norms = jnp.where(written, tree.dot(gradient, inverse(gradient)), norms)
    if gram is not None:
        column = tree.project(gradients, inverse(gradient))
        gram = jnp.where(written[None], column[:, None], gram)
        gram = jnp.where(written[:, None], column[None], gram)
    return bundle._replace(
        gradients=gradients,
        errors=jnp.where(written, error, bundle.errors),
        weights=jnp.where(written, 0, bundle.weights),
        centre=jnp.where(enabled & is_centre, slot, bundle.centre),
        newest=jnp.where(enabled, slot, bundle.newest),
        norms=norms,
        distances=None if distances is None else jnp.where(written, distance, distances),
        gram=gram,
    )


def make_room(bundle: Bundle) -> Bundle:
    """If every cut has weight, merge the two lightest, so that the next one displaces none."""
    slots = _slots(bundle)
    weights = bundle.weights
    others = jnp.where(slots == bundle.centre, jnp.inf, weights)
    lightest = reduce.argmax(-others)
    second = reduce.argmax(-jnp.where(slots == lightest, jnp.inf, others))
    full = reduce.smallest(others) > 0
    merged = full & ((slots == lightest) | (slots == second))
    mass = reduce.total(jnp.where(merged, weights, 0))
    shares = jnp.where(full, jnp.where(merged, weights / mass, 0), slots == second)
    shares = shares.astype(weights.dtype)

    def mixed(values: Any) -> Any:
        if values is None:
            return None
        return jnp.where(full & (slots == second), average(shares, values), values)

    return bundle._replace(
        gradients=tree.set_row(bundle.gradients, second, tree.combine(shares, bundle.gradients)),
        errors=jnp.where(full & (slots == lightest), jnp.inf, mixed(bundle.errors)),
        weights=jnp.where(merged, jnp.where(slots == second, mass, 0), weights),
        distances=mixed(bundle.distances),
    )
