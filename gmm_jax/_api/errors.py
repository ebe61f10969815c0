"""The covariance of the parameters of a least-squares fit.

With w the curvatures of the loss and s its slopes at the residuals, let C be the inverse of
`J^T diag(w) J` along the constraints. For m residuals, and p parameters that the data determine,

    covariance = C |r|^2 / (m - p)                              for a sum of squares
    covariance = C J^T diag(s^2) J C m / (m - p)                for a robust loss: the sandwich.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gmm_jax._api import covariance, tilt
from gmm_jax._core.states import Iterate
from gmm_jax._derivatives import implicit
from gmm_jax._drivers import python
from gmm_jax._jax import compiled, control
from gmm_jax._linalg import factors, tree
from gmm_jax._linalg.vector import Vector
from gmm_jax._methods.least_squares.model import flat_term
from gmm_jax._problem import composite
from gmm_jax._problem.inputs import Filtered
from gmm_jax._problem.problem import Problem
from gmm_jax._problem.residuals import Jacobian, Loss
from gmm_jax._problem.setup import Setup, has_tracers

# The data do not determine a direction whose singular value is this many roundings for each column.
_ROUNDINGS = 4.0


class Errors(NamedTuple):
    standard: Any  # like x
    covariance: Array

    def read(self) -> "Errors":
        return self


class _Inverse(NamedTuple):
    """`root root^T / units units^T` is the pseudo-inverse of `J^T J`."""

    root: Array
    units: Array
    is_unknown: Array  # true for each entry that the data do not determine
    rank: Array


def _inverse(problem: Problem, x: Vector, transposed: Array) -> _Inverse:
    """Under a separable psi. An entry that cannot move gets a row of zeros."""
    size = problem.layout.size
    movable = problem.layout.ravel(covariance.movable(problem, x)) > 0
    ridge = flat_term(problem).l2
    ridge = jnp.zeros(size, transposed.dtype) if ridge is None else jnp.sqrt(ridge)
    columns = jnp.hstack([transposed, jnp.diag(ridge)])
    columns = jnp.where(
        movable[:, None], columns, jnp.eye(size, columns.shape[1], transposed.shape[1])
    )
    factor = factors.triangle(columns)
    norms = factors.column_norms(factor)
    norms = jnp.where(norms > 0, norms, 1)
    factor /= norms
    least = _ROUNDINGS * size * problem.layout.eps

    def without_null_space(found: _Inverse) -> _Inverse:
        _, values, directions = jnp.linalg.svd(jnp.nan_to_num(factor))
        is_null = values <= least
        return found._replace(
            root=jnp.where(is_null, 0, directions.T / values),
            is_unknown=jnp.sum(jnp.where(is_null, directions.T**2, 0), axis=1) > least,
            rank=found.rank - jnp.sum(is_null),
        )

    identity = jnp.eye(size, dtype=factor.dtype)
    root = jax.vmap(functools.partial(factors.solve_triangular, factor), out_axes=1)(identity)
    found = _Inverse(root, norms, jnp.zeros(size, bool), jnp.sum(movable))
    found = control.update_rarely(~(jnp.sum(root**2) < least**-2), without_null_space, found)
    root = jnp.where(movable[:, None], found.root, 0)
    return found._replace(root=root + 0 * jnp.sum(factor))  # a NaN in J stays one


def _as_errors(problem: Problem, scaled: Array, units: Array, success: Array) -> Errors:
    """For the covariance `scaled / units units^T`, whose own entries may underflow."""
    layout = problem.layout
    scaled = jnp.where(success, (scaled + scaled.T) / 2, jnp.nan)
    standard = jnp.sqrt(jnp.abs(jnp.diagonal(scaled))) / units
    return Errors(layout.as_changes(layout.unravel(standard)), scaled / units / units[:, None])


def _times(factor: Array, matrix: Array) -> Array:
    """With no freedom left the factor is infinite, and a fixed entry still has no error."""
    return jnp.where(matrix == 0, 0, factor * matrix)


def _factor(loss: Loss, r: Array, parameters: Array, absolute_sigma: bool) -> Array:
    freedom = r.size - parameters.astype(r.dtype)
    total = r.size if loss.is_robust else jnp.sum(r**2)
    factor = jnp.where(freedom > 0.5, total / freedom, jnp.inf)
    return jnp.ones_like(factor) if absolute_sigma else factor


@functools.partial(compiled.jit, static_argnums=5)
def _separable(
    inputs: Filtered, x: Vector, r: Array, transposed: Array, success: Array, absolute_sigma: bool
) -> Filtered:
    given, loss = inputs.tree
    problem = given.problem()
    r = r.astype(transposed.dtype)
    inverse = _inverse(problem, x, transposed)
    root = inverse.root
    if loss.is_robust:
        # In the basis of the root, J has orthonormal columns.
        is_used = jnp.any(root != 0, axis=1)[:, None]
        basis = tree.matmul(root.T, jnp.where(is_used, transposed / inverse.units[:, None], 0))
        slopes, curvatures = loss.derivatives(r)
        bread = jnp.eye(len(root)) + tree.matmul(basis * (curvatures - 1), basis.T)
        root = tree.matmul(root, jnp.linalg.solve(bread.astype(r.dtype), basis * slopes))
    scaled = _times(_factor(loss, r, inverse.rank, absolute_sigma), tree.matmul(root, root.T))
    is_movable = problem.layout.ravel(covariance.movable(problem, x)) > 0
    is_unknown = (
        (inverse.is_unknown | inverse.is_unknown[:, None]) & is_movable & is_movable[:, None]
    )
    return Filtered(
        _as_errors(problem, jnp.where(is_unknown, jnp.inf, scaled), inverse.units, success)
    )


@control.own_rules()
def _coupled(fit: "Deferred", r: Array, transposed: Array) -> Errors:
    """Under constraints or a term that couples its entries, C comes from the quadratic model."""
    given, jacobian, maps, absolute_sigma = fit.inputs.tree
    problem = given.problem()
    layout = problem.layout
    r = r.astype(transposed.dtype)
    slopes, curvatures = jacobian.loss.derivatives(r)
    hessian = tree.matmul(transposed * curvatures, transposed.T)
    gradient = tree.matmul(transposed, slopes)
    centre = layout.ravel(fit.state.x)

    def model(x: Any) -> Array:
        d = layout.ravel(layout.pack(x)) - centre
        return tree.matmul(d, gradient + tree.matmul(hessian, d) / 2)

    at_x = given._replace(x=layout.unpack(fit.state.x))
    if maps is None:
        inverse = covariance.under_a_prox(at_x, model, ())
    else:
        inverse = tilt.along_constraints(at_x, model, (), maps, fit.state)
    factor = _factor(jacobian.loss, r, jnp.sum(inverse * hessian), absolute_sigma)
    if jacobian.loss.is_robust:
        root = tree.matmul(inverse, transposed * slopes)
        inverse = tree.matmul(root, root.T)
    return _as_errors(problem, _times(factor, inverse), jnp.ones_like(centre), fit.success)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Deferred:
    """All that the errors need, for when they are read. It holds the data of the fit."""

    inputs: Filtered  # the `Setup`, the `Jacobian`, the maps of the constraints, `absolute_sigma`
    state: Iterate
    success: Array

    def read(self) -> Errors:
        if jnp.ndim(self.success):
            return jax.vmap(lambda one: Filtered(one.read()))(self).tree
        frozen = lax.stop_gradient(self) if has_tracers(self) else self
        given, jacobian, maps, absolute_sigma = frozen.inputs.tree
        x = frozen.state.x
        r, transposed, _ = python.columns(given, jacobian, x)
        if maps is None and composite.is_separable(given.prox):
            inputs = Filtered((given._replace(ignores_bounds=True), jacobian.loss))
            found = _separable(inputs, x, r, transposed, frozen.success, absolute_sigma)
        else:
            found = Filtered(_coupled(frozen, r, transposed))
        return implicit.without_known_derivative(found, self.state.x).tree

    def __reduce__(self) -> Any:
        """Traced code cannot be pickled."""
        return Errors, tuple(self.read())


def of_fit(
    given: Setup, jacobian: Jacobian, maps: Any, state: Iterate, success: Array, absolute: bool
) -> Errors | Deferred | None:
    """They are computed now if that costs no more than one step did."""
    if composite.lay_out(given.prox, given.x).size > covariance.MAX_SIZE:
        return None
    unused: Any = dict.fromkeys(("bundle", "metric", "conjugates", "own", "fit"))
    deferred = Deferred(
        Filtered((given, jacobian, maps, absolute)), state._replace(**unused), success
    )
    return deferred.read() if given.has_jacobian else deferred
