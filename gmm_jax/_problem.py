"""Everything that stays fixed while the iteration runs, checked and in the solver's own terms."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from gmm_jax import _composite, _method, _mirror
from gmm_jax._composite import Composite
from gmm_jax._layout import Layout
from gmm_jax._method import Method, PaperMethod
from gmm_jax._mirror import Geometry
from gmm_jax._tree import Vector


@dataclasses.dataclass(frozen=True)
class Problem:
    layout: Layout
    psi: Composite
    geometry: Geometry
    cuts: int
    pairs: int
    replacement: str
    paper: PaperMethod | None
    tol: Array | None
    target: Array | None

    @property
    def is_euclidean(self) -> bool:
        return isinstance(self.geometry, _mirror.Euclidean | _mirror.Operator)

    @property
    def is_positive(self) -> bool:
        return isinstance(self.geometry, _mirror.Positive)

    @property
    def learns_diagonal(self) -> bool:
        return self.pairs > 0 and not isinstance(self.geometry, _mirror.Operator)

    @property
    def is_free(self) -> bool:
        """Whether a Euclidean step is linear in the gradient: no psi, and no domain to respect."""
        return self.psi.is_zero and not self.is_positive

    @property
    def is_quadratic_dual(self) -> bool:
        """Whether the dual is the QP (38)."""
        return self.is_free and (self.is_euclidean or self.pairs > 0)

    def enter(self, x: Vector) -> Vector:
        """The point at which the iteration starts, given the user's."""
        inside = self.layout.round(self.geometry.enter(self.psi, x))
        # A projection would hide an infinity.
        return tuple(jnp.where(jnp.isfinite(a), b, jnp.nan) for a, b in zip(x, inside))

    def is_valid(self) -> Array:
        valid = self.psi.is_valid() & self.geometry.is_valid(self.psi)
        return valid if self.tol is None else valid & (self.tol >= 0)


def check_options(geometry: Any, method: Any) -> None:
    if geometry is not None and not isinstance(geometry, Geometry):
        raise TypeError(
            "`geometry` must be None or come from gmm_jax.geometry, as in "
            f"gmm_jax.geometry.entropy(); got {geometry!r}."
        )
    if method is not None and not isinstance(method, Method):
        raise TypeError(
            "`method` must be None, gmm_jax.Method(...) or gmm_jax.paper_method(...); "
            f"got {method!r}."
        )


def _check_pair(psi: Composite, geometry: Geometry) -> None:
    for term, _ in psi.parts:
        if not geometry.supports(term):
            kinds = (
                _mirror.Euclidean,
                _mirror.Entropy,
                _mirror.Burg,
                _mirror.Quartic,
                _mirror.Custom,
            )
            pairs = "".join(f"\n  geometry.{kind.name}: {kind.works_with}" for kind in kinds)
            raise ValueError(
                f"There is no step formula for prox.{term.name} in this geometry.{geometry.name}. "
                f"These pairs work:{pairs}"
            )


def build(
    x: Any,
    prox: Any,
    geometry: Geometry | None,
    method: Method | None,
    tol: Any = None,
    target: Any = None,
) -> Problem:
    """The problem for points like `x`."""
    check_options(geometry, method)
    method = Method() if method is None else method
    layout, psi = _composite.bind(prox, x)
    geometry = (_mirror.Euclidean() if geometry is None else geometry).bind(layout)
    _check_pair(psi, geometry)
    if method.pairs and not geometry.has_known_domain:
        raise ValueError("geometry.custom takes no learned metric: leave `pairs` at None or 0.")
    problem = Problem(
        layout=layout,
        psi=psi,
        geometry=geometry,
        cuts=method.cuts or _method.default_cuts(layout.size),
        pairs=method.pairs or 0,
        replacement=method.replacement,
        paper=method if isinstance(method, PaperMethod) else None,
        tol=None if tol is None else jnp.asarray(tol, layout.dtype),
        target=None if target is None else jnp.asarray(target, layout.dtype),
    )
    if method.pairs is None and geometry.has_known_domain:
        pairs = _method.default_pairs(layout.size, composite=not problem.is_free)
        return dataclasses.replace(problem, pairs=pairs)
    return problem
