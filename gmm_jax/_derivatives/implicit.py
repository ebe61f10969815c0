"""Derivatives of the solution, by the implicit function theorem. Each is right or NaN.

A minimiser is a fixed point of `x -> prox(x - h grad f(x))` for any step h. Let H be the Hessian of
f and J the Jacobian of the prox, in the variables `x / sqrt(h)`. If a change of the parameters
moves the prox by dy and the gradient by dg, then x moves by `dy + J w`, where
`(J - J J + J H J) w = J (dy - H dy - dg)`. That matrix is symmetric and positive semidefinite.

At a saddle point, the entries that are maximised step uphill. With their signs in the diagonal
matrix S, the system is `(S (J - J J) + J H J) w = J (S dy - H dy - dg)`, which is indefinite.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from gmm_jax._core.states import Iterate, Status
from gmm_jax._derivatives import hessian
from gmm_jax._jax import compiled, control, program
from gmm_jax._jax.program import Program
from gmm_jax._linalg import systems, tree
from gmm_jax._linalg.tree import Vector
from gmm_jax._methods.default.trial import is_nonsmooth
from gmm_jax._problem.inputs import Filtered
from gmm_jax._problem.oracle import Objective
from gmm_jax._problem.setup import Setup, has_tracers

# The share of a change in the gradient that the Hessian may fail to predict where f is smooth.
_MAX_MISS = 0.5


class Functions(NamedTuple):
    """A pytree whose leaves are all the parameters of the problem."""

    objective: Objective
    prox: Program  # of x, v and h
    psi: Program  # of the prox's result, v and h
    restrict: Program


class Found(NamedTuple):
    x: Vector
    f: Array
    gradient: Vector
    aux: Any


class Context(NamedTuple):
    sizes: Vector  # of the entries of x
    ended_well: Array
    # Long steps on a smooth f can look nonsmooth. At a target, no convergence check has settled
    # which it is.
    may_be_nonsmooth: Array
    # Only at a saddle point, for the blocks that are minimised. The others follow those.
    least_curvatures: Vector | None = None

    def signed(self, v: Vector) -> Vector:
        """S v."""
        k = len(self.least_curvatures or v)
        return v[:k] + tree.scale(-1, v[k:])

    def minimised(self, v: Vector) -> Vector:
        """v, with zeros in the blocks that are maximised."""
        k = len(self.least_curvatures or v)
        return v[:k] + tree.each(jnp.zeros_like, v[k:])


def _step_sizes(functions: Functions, x: Vector, g: Vector, context: Context) -> Vector:
    """The inverse of the Hessian's diagonal, so that the prox can tell the active entries."""
    product = hessian.products(functions.objective, x)
    if context.least_curvatures is not None:
        h = hessian.saddle_steps(product, x, context.sizes, context.least_curvatures)
        return functions.restrict(h)
    diagonal = hessian.diagonal(product, x, context.sizes)

    def inverse(curvature: Array, g: Array, size: Array) -> Array:
        rate = jnp.where(curvature > 0, curvature, jnp.abs(g) / size)
        return jnp.where((rate > 0) & jnp.isfinite(1 / rate), 1 / rate, size**2)

    return functions.restrict(tree.each(inverse, diagonal, g, context.sizes))


def _gradient_jumps(objective: Objective, x: Vector, sizes: Vector) -> Array:
    """Whether x lies on a nonsmooth point, where a gradient of zero may be one choice of many."""
    eps = float(jnp.finfo(sizes[0].dtype).eps)
    waves = hessian.waves(sizes, 0)
    tiny = tree.each(lambda x, s, w: w * (16 * eps * jnp.abs(x) + eps**1.5 * s), x, sizes, waves)
    wide = tree.each(lambda t, s, w: 100 * t + w * eps**0.25 * s, tiny, sizes, waves)

    def variation(d: Vector) -> Vector:
        return tree.absolute(
            tree.subtract(*(objective(move(x, d))[1] for move in (tree.add, tree.subtract)))
        )

    variations = lax.map(variation, tree.each(lambda a, b: jnp.stack([a, b]), tiny, wide))
    weighted = tree.each(lambda both, s: both * s[None], variations, sizes)
    close = tuple(b[0] for b in weighted)
    far = tuple(b[1] for b in weighted)
    floor = eps**0.25 * tree.max_abs(far)
    return ~tree.all_true(tree.each(lambda a, b: ~(a > (b + floor) / 2), close, far))


def _is_quadratic(functions: Functions, x: Vector, g: Vector, context: Context) -> Array:
    """Whether the Hessian explains how the gradient changes over a step towards the minimiser."""
    try:
        h = _step_sizes(functions, x, g, context)
        y = functions.prox(x, tree.subtract(x, tree.multiply(h, context.signed(g))), h)
        expected = hessian.products(functions.objective, x)(tree.subtract(y, x))
    except hessian.NOT_DIFFERENTIABLE:
        return jnp.array(False)
    miss = tree.subtract(tree.subtract(functions.objective(y)[1], g), expected)
    return tree.dot(miss, tree.multiply(h, miss)) <= _MAX_MISS**2 * tree.dot(
        expected, tree.multiply(h, expected)
    )


def _poisoned(trusted: Array, tangent: Array) -> Array:
    """Zero if `trusted`, else NaN. In reverse, a cotangent of zero stays zero."""

    def backward(_: Any, cotangent: Array) -> Array:
        return jnp.where(trusted | (cotangent == 0), 0, jnp.full_like(cotangent, jnp.nan))

    def forward(_: Any, b: Array) -> Array:
        return jnp.where(trusted, 0 * jnp.isfinite(b), jnp.full_like(b, jnp.nan))

    return lax.custom_linear_solve(lambda b: b, tangent, forward, backward)


def _is_real(leaf: Any) -> bool:
    return jnp.issubdtype(jax.typeof(leaf).dtype, jnp.inexact)


@compiled.jit
def _tangents(functions: Functions, found: Found, context: Context, changes: list[Any]) -> Found:
    """`changes` has the tangent of each leaf of `functions`, or None where it is constant."""
    leaves, structure = jax.tree.flatten(functions)
    frozen = lax.stop_gradient(functions)
    x, _, g, _ = found
    is_saddle = context.least_curvatures is not None
    g = functions.objective(x)[1] if is_saddle else g
    sizes = context.sizes
    trusted = context.ended_well & ~_gradient_jumps(frozen.objective, lax.stop_gradient(x), sizes)
    at = lax.stop_gradient((x, g))
    trusted &= control.cond(
        context.may_be_nonsmooth, lambda: _is_quadratic(frozen, *at, context), jnp.array(True)
    )
    moving = [leaf for leaf, change in zip(leaves, changes) if change is not None]
    given = [change for change in changes if change is not None]
    # In reverse, this keeps the NaNs of a failed instance from a parameter that a batch shares.
    guarded = [jnp.where(trusted, change, 0) for change in given]

    def with_moving(moving: list[Array]) -> Functions:
        own = iter(moving)
        return jax.tree.unflatten(
            structure, [a if t is None else next(own) for a, t in zip(leaves, changes)]
        )

    def along(
        fn: Callable[[Functions, Vector], Any], dx: Vector | None = None, x: Vector = x
    ) -> Any:
        """The change in `fn(functions, x)`."""
        if dx is None:
            return jax.jvp(lambda m: fn(with_moving(m), x), (moving,), (guarded,))[1]
        return jax.jvp(lambda m, x: fn(with_moving(m), x), (moving, x), (guarded, dx))[1]

    def value(both: tuple[list[Array], Vector]) -> Array:
        return with_moving(both[0]).objective.value(both[1])

    objective = functions.objective
    in_reverse = objective.program.code.has_reverse_rules and not objective.gives_gradient
    in_reverse &= all(map(jnp.isrealobj, (*x, *moving)))

    def gradient_change(x: Vector, dx: Vector) -> Vector:
        if in_reverse:
            return hessian.joint_product(value, (moving, x), (guarded, dx))[1]
        return along(lambda p, x: p.objective(x)[1], dx, x)

    def moved_point(h: Vector, v: Vector, dy: Vector) -> Vector:
        root = tree.each(jnp.sqrt, h)
        through = jax.linearize(lambda v: functions.prox(x, v, h), v)[1]
        product = hessian.products(functions.objective, x)

        def jacobian(u: Vector) -> Vector:
            return tree.divide(through(tree.multiply(u, root)), root)

        def matrix(u: Vector) -> Vector:
            free = jacobian(u)
            curved = tree.multiply(root, product(tree.multiply(root, free)))
            signed = context.signed(free)
            return tree.add(signed, jacobian(tree.subtract(curved, signed)))

        dg = tree.multiply(root, gradient_change(x, dy))
        right = jacobian(tree.subtract(context.signed(tree.divide(dy, root)), dg))
        if is_saddle:  # JAX can only transpose the solve if every block depends on the tangents
            zero = 0 * tree.sum_all(right).real
            right = tuple(block + zero for block in right)
        w = systems.solve_or_nan(matrix, right, jacobian, is_definite=not is_saddle)
        return tree.add(dy, tree.multiply(root, jacobian(w)))

    try:
        h = _step_sizes(frozen, *lax.stop_gradient((x, g)), context)
        twice = True
    except hessian.NOT_DIFFERENTIABLE:
        slope = tree.max_abs(tree.multiply(lax.stop_gradient(g), sizes))
        h = frozen.restrict(tuple(s**2 / jnp.where(slope > 0, slope, 1) for s in sizes))
        twice = False
    v = tree.subtract(x, tree.multiply(h, context.signed(g)))

    def through_prox(p: Functions, x: Vector) -> tuple[Vector, Array]:
        y = p.prox(x, v, h)
        return y, p.psi(y, v, h) + tree.dot(g, y)

    # The envelope theorem gives the change in F without dx, so also where x is not unique.
    dy, dpsi = along(through_prox)
    if in_reverse:
        df = tree.total(map(jnp.sum, map(jnp.multiply, jax.grad(value)((moving, x))[0], guarded)))
    else:
        df = along(lambda p, x: p.objective.value(x))
    dvalue = df.astype(dpsi.dtype) + dpsi
    if twice:
        dx = moved_point(h, v, dy)
        # Without its multipliers, a Lagrangian is f.
        dg = gradient_change(context.minimised(x), context.minimised(dx))
        daux = found.aux
        if any(map(_is_real, jax.tree.leaves(daux))):
            daux = along(lambda p, x: p.objective.program(x)[2], dx)
        else:
            daux = jax.tree.map(_no_tangent, daux)
    else:
        dx, dg, daux = jax.tree.map(_no_tangent, (x, g, found.aux))
    # Ties the NaN to every parameter, even one that a subgradient does not depend on.
    any_change = sum(jnp.sum(change).real.astype(dvalue.dtype) for change in given)

    def checked(known: Array, tangent: Any) -> Any:
        if not _is_real(tangent):
            return tangent
        spread = jnp.broadcast_to(any_change, tangent.shape).astype(tangent.dtype)
        return jnp.where(known, tangent, 0) + _poisoned(known, spread)

    dx, dg, daux = jax.tree.map(lambda t: checked(trusted & twice, t), (dx, dg, daux))
    return Found(dx, checked(trusted, dvalue), dg, daux)


def _no_tangent(leaf: Array) -> Any:
    return jnp.zeros_like(leaf) if _is_real(leaf) else np.zeros(leaf.shape, jax.dtypes.float0)


@jax.custom_jvp
def solution(functions: Functions, found: Found, context: Context) -> Found:
    return found


def _solution_jvp(primals: Any, tangents: Any) -> tuple[Found, Found]:
    functions, _, context = primals
    changes = jax.tree.leaves(tangents[0])
    # Through `solution` again, so that this rule can be differentiated in turn.
    found = solution(*primals)
    changes = [None if isinstance(t, SymbolicZero) or not _is_real(t) else t for t in changes]
    if all(change is None for change in changes):
        return found, jax.tree.map(_no_tangent, found)
    return found, _tangents(functions, found, context, changes)


solution.defjvp(_solution_jvp, symbolic_zeros=True)


def functions_of(given: Setup, objective: Objective, x: Vector, real: Vector) -> Functions:
    """For points like x, and step sizes like `real`."""

    def of_problem(use: Callable[..., Any], *example: Any) -> Program:
        with control.own_rules():
            traced = program.trace(
                lambda *a: use(a[-1].tree, a[-1].tree.problem(), *a[:-1]),
                example,
                (Filtered(given),),
            )
        return traced.differentiable()

    def prox(given: Setup, problem: Any, x: Vector, v: Vector, h: Vector) -> Vector:
        # A held entry is x0's, and has its derivative.
        start = problem.layout.pack(given.x)
        return problem.keep(
            tree.add(x, tree.subtract(start, lax.stop_gradient(start))), problem.prox(x, v, h)
        )

    return Functions(
        objective.differentiable(),
        of_problem(prox, x, x, real),
        of_problem(lambda _, problem, y, v, h: problem.psi.value(y), x, x, real),
        of_problem(lambda _, problem, h: problem.psi.restrict(h), real),
    )


def attach(given: Setup, objective: Objective, state: Iterate, gradient: Vector, aux: Any) -> Found:
    """Give x, F, the gradient and aux their derivatives in all that f and psi depend on."""
    x = state.x
    functions = functions_of(given, objective, x, state.check.probe_sizes)
    context = _context(x, state.origin, state.status, is_nonsmooth(state))
    return solution(functions, Found(x, state.f, gradient, aux), context)


@compiled.jit
def _context(x: Vector, origin: Vector, status: Array, nonsmooth: Array) -> Context:
    def size(x: Array, origin: Array) -> Array:
        own = jnp.maximum(jnp.abs(x), jnp.abs(x - origin))
        return jnp.where(own > 0, own, 1)

    endings = (Status.CONVERGED, Status.TARGET_REACHED, Status.PRECISION_LIMIT)
    ended = jnp.any(status == jnp.array(endings, jnp.int32))
    sizes = tree.each(size, x, origin)
    at_target = status == Status.TARGET_REACHED
    return Context(sizes, ended & (at_target | ~nonsmooth), nonsmooth)


@jax.custom_jvp
def _without_derivative(result: Any, inputs: Any) -> Any:
    return result


@_without_derivative.defjvp
def _raise_for_derivative(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "gmm_jax.init, step and gmm cannot be differentiated. Differentiate gmm_jax.solve, or "
        "pass their inputs through jax.lax.stop_gradient."
    )


def refuse(result: Filtered, inputs: Any) -> Filtered:
    """`result`, whose derivative in `inputs` raises rather than being a silent zero."""
    return _without_derivative(result, inputs) if has_tracers(inputs) else result
