"""A call's arguments as one pytree, from which any compiled piece can build the same problem."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmm_jax import _terms
from gmm_jax._jax import control, keys
from gmm_jax._jax.smoothness import Smoothness
from gmm_jax._problem import composite, geometries, oracle
from gmm_jax._problem.composite import Composite
from gmm_jax._problem.geometries import Geometry
from gmm_jax._problem.inputs import Filtered, is_numeric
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
from gmm_jax._problem.problem import Problem, check_options
from gmm_jax._terms import Term

T = TypeVar("T")

# A step is short enough to tell a corner from a curve at this power of the rounding.
_SHORT = 1 / 6


def has_tracers(values: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def is_tracing() -> bool:
    """Under `jit` even a constant is a tracer."""
    return isinstance(jax.device_put(0), jax.core.Tracer)


def on_device(values: T) -> T:
    """Transfer once and explicitly, rather than at each compiled piece."""
    return jax.tree.map(lambda v: v if isinstance(v, Array) else jax.device_put(v), values)


@dataclasses.dataclass(frozen=True)
class _Witness:
    """What the user's own functions in a prox or a geometry compute now, as a static key."""

    key: Any
    reads_tracers: bool


def _is_number(leaf: Any) -> bool:
    return is_numeric(leaf) and not jnp.issubdtype(jnp.result_type(leaf), jax.dtypes.extended)


def _check_pair(psi: Composite, geometry: Geometry) -> None:
    for term, _ in psi.parts:
        if not geometry.supports(term):
            kinds = (
                geometries.Euclidean,
                geometries.Entropy,
                geometries.Burg,
                geometries.Quartic,
                geometries.Custom,
            )
            pairs = "".join(f"\n  geometry.{kind.name}: {kind.works_with}" for kind in kinds)
            raise ValueError(
                f"There is no step formula for prox.{term.name} in this geometry.{geometry.name}. "
                f"These pairs work:{pairs}"
            )


class Setup(NamedTuple):
    """The user's arguments, and the defaults that were chosen for them."""

    x: Any
    prox: Any = None
    geometry: Geometry | None = None
    method: Method | None = None
    tol: Any = None
    target: Any = None
    fixed: Any = None
    noise: Any = None
    memory: Memory | None = None  # that of a stored state replaces the default
    prox_step: ProxStep | None = None
    in_user_loop: bool = False
    ignores_bounds: bool = False
    is_smooth: bool = False
    corners_below: Any = math.inf
    has_jacobian: bool = False
    linearises: bool = False
    phi: "Setup | None" = None  # the constraints and the penalties, for points like their rows
    witness: _Witness | None = None

    def problem(self) -> Problem:
        check_options(self.geometry, self.method)
        method = self.method or Method()
        layout, psi = composite.bind(self.prox, self.x)
        if self.ignores_bounds:
            psi = Composite([(term.without_bounds(), blocks) for term, blocks in psi.parts])
        geometry = (self.geometry or geometries.Euclidean()).bind(layout)
        _check_pair(psi, geometry)
        if method.pairs and not geometry.has_known_domain:
            raise ValueError("geometry.custom takes no learned metric: leave `pairs` at None or 0.")
        memory = self.memory or self._memory(layout, None)
        prox_step = self.prox_step or default_prox_step(layout.size, None)
        if isinstance(geometry, geometries.Positive):
            prox_step = ProxStep.ON_FACE
        elif psi.is_zero or not psi.has_faces or any(map(jnp.iscomplexobj, layout.variables)):
            prox_step = ProxStep.EXACT
        parameters = jax.tree.leaves((self.prox, self.geometry, self.fixed))
        return Problem(
            layout=layout,
            psi=psi,
            geometry=geometry,
            method=method,
            cuts=method.cuts or memory.cuts,
            pairs=memory.pairs * geometry.has_known_domain
            if method.pairs is None
            else method.pairs,
            prox_step=prox_step,
            tol=None if self.tol is None else jnp.asarray(self.tol, layout.dtype),
            target=None if self.target is None else jnp.asarray(self.target, layout.dtype),
            noise=self.noise,
            held=composite.held(self.fixed, self.x, layout),
            in_user_loop=self.in_user_loop,
            is_smooth=self.is_smooth,
            corners_below=self.corners_below,
            has_jacobian=self.has_jacobian,
            linearises=self.linearises,
            numbers=[leaf for leaf in parameters if _is_number(leaf)],
            phi=self.phi and self.phi.problem(),
        )

    @property
    def terms(self) -> list[Term]:
        return jax.tree.leaves(self.prox, lambda node: isinstance(node, Term))

    @property
    def _has_prox(self) -> bool:
        return bool(self.terms) or isinstance(self.geometry, geometries.Positive)

    def _memory(self, layout: Layout, cost: float | None, has_corners: bool = False) -> Memory:
        return default_memory(
            layout.size,
            layout.dtype.itemsize,
            cost,
            has_prox=self._has_prox,
            has_diagonal=all(term.elementwise_steps for term in self.terms),
            has_rounds=self.phi is not None,
            has_corners=has_corners,
        )

    def _corners_below(self, layout: Layout, smoothness: Smoothness) -> float:
        """A sharp curve looks like a corner from afar, so an unknown f is judged by short steps."""
        if self.linearises and smoothness == Smoothness.SMOOTH:
            return 0
        is_plain = self.method is None and self.phi is None  # a penalty has corners in its slope
        if (
            not is_plain
            or smoothness == Smoothness.CORNERED
            or isinstance(self.geometry, geometries.Custom)
        ):
            return math.inf
        return 0 if smoothness == Smoothness.SMOOTH else layout.eps**_SHORT

    def sized_for(self, cost: float, smoothness: Smoothness = Smoothness.UNKNOWN) -> "Setup":
        """With the defaults for an f of this cost. The cost itself would be a key of its own."""
        layout = composite.lay_out(self.prox, self.x)
        has_corners = layout.size > ROOM_FOR_A_VERTEX and smoothness == Smoothness.CORNERED
        corners_below = self._corners_below(layout, smoothness)
        return self._replace(
            memory=self._memory(layout, cost, has_corners),
            prox_step=default_prox_step(layout.size, cost) if self._has_prox else ProxStep.EXACT,
            is_smooth=corners_below == 0,
            corners_below=jax.device_put(np.float32(corners_below)),
        )

    @property
    def reads_tracers(self) -> bool:
        return any(part is not None and part.reads_tracers for part in (self.witness, self.phi))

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
        plain, x = oracle.trace_varying(f, layout, example(layout), args, self, **options)
        return plain, plain.cacheable(x)


def example(layout: Layout) -> Any:
    """Blocks to trace with. Shapes will do, and compile nothing, unless a mesh is involved."""
    if control.on_a_mesh(layout.variables):
        return layout.pack(layout.structure.unflatten(layout.leaves))
    return layout.shapes()
