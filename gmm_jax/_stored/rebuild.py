"""A whole state from durable fields alone. The run goes on from x, with no check under way."""

import jax
import jax.numpy as jnp
from jax import Array

from gmm_jax._core import states
from gmm_jax._core.bundle import Bundle
from gmm_jax._core.quasi_newton import Metric
from gmm_jax._core.round_states import new_units
from gmm_jax._core.states import Iterate
from gmm_jax._jax import compiled
from gmm_jax._linalg import tree
from gmm_jax._linalg.vector import Vector
from gmm_jax._stored import conversion, readers
from gmm_jax._stored.states import Fields, State


def _in_blocks(leaves: list[Array], like: Vector) -> Vector:
    """Blocks of one leaf come first, in order. The other leaves share the last block."""
    blocks: list[Array] = []
    shared: list[Array] = []
    for leaf in leaves:
        is_next = len(blocks) < len(like) and like[len(blocks)].shape == jnp.shape(leaf)
        (blocks if is_next else shared).append(leaf)
    joined = [jnp.concatenate([jnp.ravel(leaf) for leaf in shared])] if shared else []
    return tree.each(lambda block, own: jnp.asarray(block, own.dtype), blocks + joined, like)


def _iterate(durable: Fields, x: Vector, like: Iterate) -> Iterate:
    cuts = conversion.from_fields(Bundle, durable["cuts"])
    metric = like.metric and conversion.from_fields(Metric, durable["metric"])
    f = durable["f"]
    psi = durable.get("psi")
    calls = durable["num_evals"]
    started = jnp.isfinite(f)
    value = f if psi is None else f + psi
    height = jnp.abs(f) if psi is None else jnp.abs(f) + jnp.abs(psi)
    # Stale cuts must stay so, or they would give a false bound on F.
    stored_at = jnp.where(durable["cuts"]["stored_at"] == calls, calls, calls - 2)
    blank = states.unstarted(x, psi, cuts, metric, like.checksum)
    rounds = like.rounds
    if rounds is not None:
        rounds = rounds._replace(
            multipliers=Vector(durable["multipliers"]["rows"]),
            stiffness=durable["multipliers"]["stiffness"],
            units=new_units(x, rounds.multipliers),
            is_first=jnp.ones_like(rounds.is_first),
            linearised=jax.tree.map(jnp.zeros_like, rounds.linearised),
            has_ended=durable["status"] != states.Status.RUNNING,
        )
    return blank._replace(
        status=durable["status"],
        residual=durable["residual"],
        num_steps=durable["num_steps"],
        num_evals=calls,
        num_dual_steps=durable["num_dual_steps"],
        f=f,
        gradient=Vector(durable["gradient"]),
        origin=Vector(durable["origin"]),
        roughness=durable["roughness"],
        step_size=durable["step_size"],
        first_value=value,
        lowest_value=value,
        rounding=jnp.where(started, 4 * jnp.finfo(f.dtype).eps * height, 0),
        proposal=blank.proposal._replace(
            aggregate=Vector(durable["gradient"]),
            gain=None if psi is None else jnp.full_like(f, jnp.inf),
            # With no pairs a trial cannot choose a point. It repeats x, and the dual takes over.
            pending=~started | (metric is not None and metric.pairs is None),
        ),
        batch_end=calls + 1,
        bundle=cuts._replace(stored_at=stored_at),
        progress=states.new_progress(calls, value),
        own=like.own and like.own.afresh(x),
        fit=like.fit,  # it is not read: the run goes on without Jacobians
        rounds=rounds,
    )


def _rebuilt(version: int, old: Fields, variables: list[Array], like: State) -> State:
    """`old` is a state of this format as nested dicts, and `variables` are the leaves of its x."""

    def one(old: Fields, variables: list[Array], like: State) -> State:
        x = _in_blocks(variables, Vector(like.gradient))
        durable = readers.READERS[version](old, x, conversion.as_fields(like))
        return conversion.to_state(_iterate(durable, x, conversion.to_iterate(like)))

    for _ in range(jnp.ndim(like.f)):  # the states of a batch
        one = jax.vmap(one)
    return one(old, variables, like)


rebuilt = compiled.jit(_rebuilt, static_argnums=0)
