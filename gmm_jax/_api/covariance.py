"""The inverse Hessian at a fit, for standard errors."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from gmm_jax._api import tilt
from gmm_jax._api.solution import Solution
from gmm_jax._constraints import arguments
from gmm_jax._derivatives import hessian
from gmm_jax._jax import compiled
from gmm_jax._linalg import tree
from gmm_jax._linalg.tree import Vector
from gmm_jax._problem import composite, setup
from gmm_jax._problem.inputs import Filtered, as_mask, as_start
from gmm_jax._problem.layout import is_variable
from gmm_jax._problem.problem import Problem
from gmm_jax._problem.setup import Setup
from gmm_jax._terms import Separable, Term

# The matrix then takes 800 MB in float64, and computing it a few times that.
MAX_SIZE = 10_000
# Columns of the Hessian that are computed together, which bounds the memory that f takes.
_COLUMNS = 32
# The Hessian counts as singular once rounding may have changed its inverse by this fraction.
_MAX_ERROR = 0.1


def _movable(problem: Problem, x: Vector) -> Vector:
    """Zero for each entry that is fixed, on a bound, or at zero under L1, and else one."""

    def of_term(term: Term, x: Vector) -> Vector:
        ones = tree.ones_like(x)
        return (
            (jnp.where(term.is_pinned(x[0]), 0, ones[0]),) if isinstance(term, Separable) else ones
        )

    return problem.unheld(problem.psi.map(of_term, x))


@compiled.jit
def _covariance(inputs: Filtered) -> Array:
    given, objective = inputs.tree
    problem = given.problem()
    layout = problem.layout
    x = problem.layout.pack(given.x)

    def variables(vector: Vector) -> list[Array]:
        return [v for v in jax.tree.leaves(layout.unpack(vector, narrow=False)) if is_variable(v)]

    def flat(vector: Vector) -> Array:
        return ravel_pytree(variables(vector))[0]

    blocks = jax.linear_transpose(flat, x)  # `flat` only permutes

    def matrix(linear: Callable[[Vector], Vector]) -> Array:
        def column(k: Array) -> Array:
            return flat(linear(*blocks(jnp.zeros(layout.size, layout.dtype).at[k].set(1))))

        return lax.map(column, jnp.arange(layout.size), batch_size=_COLUMNS)

    ridge = problem.psi.map(
        lambda term, x: (term.l2,) if getattr(term, "l2", None) is not None else tree.zeros_like(x),
        x,
    )
    movable = flat(_movable(problem, x)) > 0
    product = hessian.products(objective, x)
    curved = matrix(product) + jnp.diag(flat(ridge))
    curved = jnp.where(movable[None] & movable[:, None], (curved + curved.T) / 2, 0)
    diagonal = jnp.abs(jnp.diagonal(curved))
    (h,) = blocks(1 / jnp.where(diagonal > 0, diagonal, 1))
    h = problem.psi.restrict(h)
    root = jnp.sqrt(flat(h))
    identity = jnp.eye(layout.size, dtype=layout.dtype)
    curved *= root[None] * root[:, None]

    # In these variables, with J the Jacobian of the prox, it is R (I - J + R H R)^-1 R for R R = J.
    if all(isinstance(term, Separable) for term, _ in problem.psi.parts):
        half = None
        held = jnp.diag(~movable).astype(layout.dtype)
        middle = curved + held
    else:

        def coupled_prox(v: Vector) -> Vector:
            return problem.psi.map(
                lambda t, v, h: v if isinstance(t, Separable) else t.prox(v, h), v, h
            )

        v = tree.subtract(x, tree.multiply(h, objective(x)[1]))
        jacobian = matrix(jax.linearize(coupled_prox, v)[1]) * root[:, None] / root[None]
        movable &= jnp.diagonal(jacobian) != 0
        jacobian = jnp.where(movable[None] & movable[:, None], (jacobian + jacobian.T) / 2, 0)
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
        u = jnp.where(movable, root * (w if half is None else tree.matmul(half, w)), 0)
        image = jnp.where(movable, root * (flat(product(*blocks(u))) + flat(ridge) * u), 0)
        return tree.matmul(held, w) + (image if half is None else tree.matmul(half, image))

    images = lax.map(times_middle, inverse, batch_size=_COLUMNS)
    correction = inverse - tree.matmul(images, inverse)
    sound &= jnp.all(jnp.abs(jnp.diagonal(correction)) < _MAX_ERROR * jnp.diagonal(inverse))
    inverse += correction
    inverse = inverse if half is None else tree.matmul(half, tree.matmul(inverse, half))
    inverse = jnp.where(sound & problem.is_valid(), (inverse + inverse.T) / 2, jnp.nan)
    return jnp.where(movable[None] & movable[:, None], inverse * root[None] * root[:, None], 0)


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

    Entries that are fixed, on a bound or held at zero get zeros. Under a constraint such as a
    simplex it is the covariance along the constraint, and the curvature of a penalty counts. The
    other entries are NaN if the Hessian is not positive definite, or is singular to rounding.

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
    if arguments.gather(constraints, penalties):
        options = {"args": args, "prox": prox, "fixed": fixed}
        options |= {"constraints": constraints, "penalties": penalties}
        return tilt.covariance(f, x, has_aux=has_aux, columns=_COLUMNS, **options)
    objective, _ = given.trace(f, tuple(args), has_aux=has_aux)
    return _covariance(Filtered((given, setup.on_device(objective.differentiable()))))
