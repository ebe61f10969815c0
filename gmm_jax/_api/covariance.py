"""The inverse Hessian at a fit, for standard errors."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from gmm_jax._api import running, tilt
from gmm_jax._api.solution import Solution
from gmm_jax._constraints import arguments
from gmm_jax._core.quasi_newton import in_range
from gmm_jax._derivatives import hessian
from gmm_jax._jax import compiled
from gmm_jax._linalg import tree
from gmm_jax._linalg.vector import Vector
from gmm_jax._problem import composite, setup
from gmm_jax._problem.inputs import Filtered, as_mask, as_start
from gmm_jax._problem.layout import is_variable
from gmm_jax._problem.problem import Problem
from gmm_jax._problem.setup import Setup
from gmm_jax._terms import Separable, Term

# The matrix then takes 800 MB in float64, and computing it a few times that.
MAX_SIZE = 10_000
# The Hessian counts as singular once rounding may have changed its inverse by this fraction.
_MAX_ERROR = 0.1
# x is a minimiser if Newton's step is this fraction of x and promises this fraction of F, or if it
# promises no more than this many roundings.
_STEP = 1e-2
_FALL = 1e-3
_ROUNDINGS = 100.0


def movable(problem: Problem, x: Vector) -> Vector:
    """Zero for each entry that is fixed, or at zero under L1, and else one."""

    def of_term(term: Term, x: Vector) -> Vector:
        ones = tree.ones_like(x)
        return (
            Vector([jnp.where(term.is_pinned(x[0]), 0, ones[0])])
            if isinstance(term, Separable)
            else ones
        )

    return problem.unheld(problem.psi.map(of_term, x))


def _is_minimiser(
    problem: Problem, x: Vector, f: Array, g: Vector, h: Vector, times: Callable[[Vector], Vector]
) -> Array:
    """By Newton's step. `times` multiplies by the inverse Hessian, and h is its diagonal guess."""
    eps = problem.layout.eps
    back = x - problem.prox(x, x - h * g, h)
    slope = back / h
    if problem.psi.has_faces:  # which has more digits
        slope = problem.psi.map(lambda term, x, g: term.least_slope(x, g), x, problem.reduced(x, g))
    step = times(slope)
    # The inverse leaves out an entry at zero under L1, even if it should move.
    fall = jnp.maximum(tree.dot(slope, step), tree.dot(back, back / h)) / 2
    length = jnp.maximum(tree.dot(step, step / h), 2 * fall)
    size = tree.dot(x, x / h)
    height = jnp.abs(f) + jnp.abs(problem.psi.value(x))
    is_rounding = fall <= _ROUNDINGS * eps * (height + _ROUNDINGS * eps * size)
    return is_rounding | ((fall <= _FALL * height) & (length <= _STEP**2 * size))


@compiled.jit
def _covariance(inputs: Filtered) -> Array:
    given, objective = inputs.tree
    problem = given._replace(ignores_bounds=True).problem()
    layout = problem.layout
    x = problem.layout.pack(given.x)
    flat = layout.ravel
    blocks = layout.unravel

    # In these units the Hessian does not overflow. Powers of two cost no digits.
    units = jnp.ldexp(jnp.ones_like(flat(x)), jnp.minimum(jnp.frexp(flat(x))[1], 0))

    def matrix(linear: Callable[[Vector], Vector]) -> Array:
        """Row k is the image of the unit of entry k."""

        def column(k: Array) -> Array:
            return flat(linear(blocks(jnp.where(jnp.arange(layout.size) == k, units, 0))))

        return lax.map(column, jnp.arange(layout.size), batch_size=tilt.COLUMNS)

    ridge = problem.psi.map(
        lambda term, x: (
            Vector([term.l2]) if getattr(term, "l2", None) is not None else tree.zeros_like(x)
        ),
        x,
    )
    moves = flat(movable(problem, x)) > 0
    product = hessian.products(objective, x)
    f, gradient, _ = objective(x)
    curved = matrix(product) + jnp.diag(flat(ridge) * units)
    diagonal = jnp.abs(jnp.diagonal(curved))
    root = jnp.where(moves & (diagonal > 0), jnp.sqrt(units) / jnp.sqrt(diagonal), 1)
    h = blocks(in_range(root**2))
    if not problem.psi.has_elementwise_steps:
        h = problem.psi.restrict(h)
        root = jnp.sqrt(flat(h))
    identity = jnp.eye(layout.size, dtype=layout.dtype)
    curved = curved * root[None] * (root / units)[:, None]
    curved = jnp.where(moves[None] & moves[:, None], (curved + curved.T) / 2, 0)

    # In these variables, with J the Jacobian of the prox, it is R (I - J + R H R)^-1 R for R R = J.
    if all(isinstance(term, Separable) for term, _ in problem.psi.parts):
        half = None
        held = jnp.diag(~moves).astype(layout.dtype)
        middle = curved + held
    else:

        def coupled_prox(v: Vector) -> Vector:
            return problem.psi.map(
                lambda t, v, h: v if isinstance(t, Separable) else t.prox(v, h), v, h
            )

        v = x - h * gradient
        jacobian = matrix(jax.linearize(coupled_prox, v)[1]) * (root / units)[:, None] / root[None]
        moves &= jnp.diagonal(jacobian) != 0
        jacobian = jnp.where(moves[None] & moves[:, None], (jacobian + jacobian.T) / 2, 0)
        values, vectors = jnp.linalg.eigh(jacobian)
        values = jnp.where(values > layout.size * layout.eps * 4, values, 0)
        half = tree.matmul(vectors * jnp.sqrt(values)[None], vectors.T)
        held = identity - jacobian
        middle = held + tree.matmul(half, tree.matmul(curved, half))
    inverse = jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(middle), True), identity)
    sound = layout.eps * jnp.max(jnp.diagonal(inverse) * jnp.diagonal(middle)) < _MAX_ERROR

    # A product with a nearly flat direction cancels inside f, so it is far more accurate than a
    # sum of the columns. Newton's step for an inverse, C + (C - C M C), thus shows the error of C.
    def times_middle(w: Array) -> Array:
        u = jnp.where(moves, root * (w if half is None else tree.matmul(half, w)), 0)
        image = jnp.where(moves, root * (flat(product(blocks(u))) + flat(ridge) * u), 0)
        return tree.matmul(held, w) + (image if half is None else tree.matmul(half, image))

    images = lax.map(times_middle, inverse, batch_size=tilt.COLUMNS)
    correction = inverse - tree.matmul(images, inverse)
    sound &= jnp.all(jnp.abs(jnp.diagonal(correction)) < _MAX_ERROR * jnp.diagonal(inverse))
    inverse += correction
    inverse = inverse if half is None else tree.matmul(half, tree.matmul(inverse, half))
    inverse = jnp.where(moves[None] & moves[:, None], (inverse + inverse.T) / 2, 0)

    def times(v: Vector) -> Vector:
        return blocks(root * tree.matmul(inverse, root * flat(v)))

    bounded = given.problem()
    sound &= bounded.is_valid() & _is_minimiser(
        bounded, x, f.astype(root.dtype), gradient, h, times
    )
    result = inverse * root[None] * root[:, None]
    # A variance that underflows would pass for that of a fixed entry.
    sound &= jnp.all((jnp.diagonal(result) > 0) | ~(jnp.diagonal(inverse) > layout.eps))
    is_fixed = problem.held_entries(x)
    return jnp.where(sound | is_fixed[None] | is_fixed[:, None], result, jnp.nan)


def under_a_prox(given: Setup, f: Callable[..., Any], args: Any, has_aux: bool = False) -> Array:
    objective, _ = given.trace(f, args, has_aux=has_aux)
    return _covariance(Filtered((given, setup.on_device(objective.differentiable()))))


def covariance(
    f: Callable[..., Any],
    x: Any,
    *,
    args: tuple[Any, ...] = (),
    prox: Any = None,
    fixed: Any = None,
    has_aux: bool = False,
    constraints: Any = (),
    penalties: Any = (),
) -> Array:
    """The exact inverse Hessian of F at x.

    For a negative log-likelihood at its minimiser, this is the covariance of the estimates. The
    arguments are those of `solve`. x must be real, with at most 10,000 entries.

    Entries that are fixed or held at zero by L1 get zeros. A bound changes nothing. Under a
    constraint such as a simplex it is the covariance along the constraint, and the curvature of a
    penalty counts. The result is NaN if x is not a minimiser, or if the Hessian is not positive
    definite or is singular to rounding.

    If the fit had `constraints` or `penalties`, pass them too. Their multipliers are then found by
    a run from x, and the result is NaN unless that run converges at x.

    Returns:
        An `(n, n)` matrix, in the order of `ravel_pytree(x)`.

    Examples:
        >>> f = lambda x: jnp.sum(((x - 1) / jnp.array([0.1, 2.0])) ** 2) / 2
        >>> sol = gmm_jax.solve(f, jnp.zeros(2))
        >>> print(jnp.sqrt(jnp.diag(gmm_jax.covariance(f, sol.x))).round(3))
        [0.1 2. ]
    """
    if not isinstance(args, tuple | list):
        raise TypeError("`args` must be a tuple: write args=(data,) for one argument.")
    if isinstance(x, Solution):
        raise TypeError("`x` must be a point, got a Solution: pass `sol.x`.")
    x = as_start(x)
    if (size := sum(jnp.size(leaf) for leaf in jax.tree.leaves(x) if is_variable(leaf))) > MAX_SIZE:
        raise ValueError(
            f"`x` has {size} entries, and a dense covariance is limited to {MAX_SIZE}."
        )
    given = setup.on_device(Filtered(Setup(x, prox, fixed=as_mask(fixed)))).tree.witnessed()
    if any(map(jnp.iscomplexobj, composite.lay_out(prox, given.x).variables)):
        raise ValueError("`x` must be real: split complex leaves into their two parts.")
    if items := arguments.gather(constraints, penalties):
        return tilt.covariance(running.Function(f, args, has_aux), given, items)
    return under_a_prox(given, f, tuple(args), has_aux)
