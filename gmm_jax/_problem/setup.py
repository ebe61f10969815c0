"""A call's arguments as one pytree, from which any compiled piece can build the same problem."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from gmm_jax import _terms
from gmm_jax._jax import control, keys
from gmm_jax._jax.smoothness import Smoothness
from gmm_jax._problem import composite, geometries, oracle
from gmm_jax._problem import problem as problems
from gmm_jax._problem.geometries import Geometry
from gmm_jax._problem.inputs import Filtered
from gmm_jax._problem.layout import Layout
from gmm_jax._problem.method import (
    ROOM_FOR_A_VERTEX,
    Memory,
    Method,
    ProxStep,
    default_memory,
    default_prox_step,
)
from gmm_jax._problem.oracle import Objective
from gmm_jax._problem.problem import Problem

T = TypeVar("T")


def has_tracers(values: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def on_device(values: T) -> T:
    """Transfer once and explicitly, rather than at each compiled piece."""
    return jax.tree.map(lambda v: v if isinstance(v, Array) else jax.device_put(v), values)


@dataclasses.dataclass(frozen=True)
class _Witness:
    """What the user's own functions in a prox or a geometry compute now, as a static key."""

    key: Any
    reads_tracers: bool


class Setup(NamedTuple):
    """The arguments of `problem.build`, and a witness."""

    x: Any
    prox: Any = None
    geometry: Geometry | None = None
    method: Method | None = None
    tol: Any = None
    target: Any = None
    fixed: Any = None
    noise: Any = None
    memory: Memory | None = None
    prox_step: ProxStep | None = None
    in_user_loop: bool = False
    ignores_bounds: bool = False
    is_smooth: bool = False
    witness: _Witness | None = None

    def problem(self) -> Problem:
        return problems.build(**{k: v for k, v in self._asdict().items() if k != "witness"})

    def sized_for(
        self, cost: float, has_rounds: bool = False, smoothness: Smoothness = Smoothness.UNKNOWN
    ) -> "Setup":
        """With the defaults for an f of this cost. The cost itself would be a key of its own."""
        layout = composite.lay_out(self.prox, self.x)
        used = jax.tree.leaves(self.prox, lambda node: isinstance(node, _terms.Term))
        has_prox = bool(used) or isinstance(self.geometry, geometries.Positive)
        is_large = layout.size > ROOM_FOR_A_VERTEX
        memory = default_memory(
            layout.size,
            layout.dtype.itemsize,
            cost,
            has_prox=has_prox,
            has_diagonal=all(term.elementwise_steps for term in used),
            has_rounds=has_rounds,
            has_corners=is_large and smoothness == Smoothness.CORNERED,
        )
        prox_step = default_prox_step(layout.size, cost) if has_prox else ProxStep.EXACT
        # The maps of the constraints may have corners of their own.
        is_smooth = smoothness == Smoothness.SMOOTH and self.method is None and not has_rounds
        return self._replace(memory=memory, prox_step=prox_step, is_smooth=is_smooth)

    @property
    def reads_tracers(self) -> bool:
        return self.witness is not None and self.witness.reads_tracers

    def witnessed(self) -> "Setup":
        """The same, with a key that changes if a function in the prox or the geometry does."""
        kinds = (_terms.Custom, geometries.Custom, geometries.Operator)
        nodes = jax.tree.leaves((self.prox, self.geometry), lambda node: isinstance(node, kinds))
        if not any(isinstance(node, kinds) for node in nodes):
            return self

        @control.own_rules()
        def use(inputs: Filtered) -> Any:
            problem = inputs.tree.problem()
            x = problem.layout.pack(inputs.tree.x)
            t = jnp.ones((), problem.layout.dtype)
            return problem.geometry.step(problem.psi, x, x, t), problem.psi.value(x)

        closed = jax.make_jaxpr(use)(Filtered(self))
        key = (keys.for_values(closed), keys.for_rules(closed))
        witness = _Witness(key, has_tracers(closed.consts))
        return self._replace(witness=witness)

    def trace(
        self, f: Callable[..., Any], args: Any, **options: Any
    ) -> tuple[Objective, Objective]:
        """f as it is now: for derivatives of the solution, and for the iteration."""
        layout = composite.lay_out(self.prox, self.x)
        plain, x = oracle.trace_varying(f, layout, _example(layout), args, self, **options)
        return plain, plain.cacheable(x)


def _example(layout: Layout) -> Any:
    """Blocks to trace with. Shapes will do, and compile nothing, unless a mesh is involved."""
    if control.on_a_mesh(layout.variables):
        return layout.pack(layout.structure.unflatten(layout.leaves))
    return layout.shapes()
