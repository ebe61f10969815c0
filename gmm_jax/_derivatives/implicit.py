"""Derivatives of the solution, by the implicit function theorem. Each is right or NaN.

A minimiser is a fixed point of `x -> prox(x - h grad f(x))` for any step h. Let H be the Hessian of
f and J the Jacobian of the prox, in the variables `x / sqrt(h)`. If a change of the parameters
moves the prox by dy and the gradient by dg, then x moves by `dy + J w`, where
`(J - J J + J H J) w = J (dy - H dy - dg)`. That matrix is symmetric and positive semidefinite.

At a saddle point, the entries that are maximised step uphill. With their signs in the diagonal
matrix S, the system is `(S (J - J J) + J H J) w = J (S dy - H dy - dg)`, which is indefinite.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from gmm_jax._core.states import Iterate, Status, is_nonsmooth
from gmm_jax._derivatives import fixed_point, hessian
from gmm_jax._derivatives.fixed_point import Context, Found, Functions
from gmm_jax._jax import compiled, control, program
from gmm_jax._jax.program import Program
from gmm_jax._linalg import systems, tree
from gmm_jax._linalg.vector import Vector
from gmm_jax._problem.inputs import Filtered
from gmm_jax._problem.oracle import Objective
from gmm_jax._problem.setup import Setup, has_tracers


def _poisoned(trusted: Array, tangent: Array) -> Array:
    """Zero if `trusted`, else NaN. In reverse, a cotangent of zero stays zero."""

    def backward(_: Any, cotangent: Array) -> Array:
        return jnp.where(trusted | (cotangent == 0), 0, jnp.full_like(cotangent, jnp.nan))

    def forward(_: Any, b: Array) -> Array:
        return jnp.where(trusted, 0 * jnp.isfinite(b), jnp.full_like(b, jnp.nan))

    return lax.custom_linear_solve(lambda b: b, tangent, forward, backward)


def _is_real(leaf: Any) -> bool:
    return jnp.issubdtype(jax.typeof(leaf).dtype, jnp.inexact)


@dataclasses.dataclass(frozen=True)
class _Variation:
    """A change in some parameters of the problem, and what it does to functions of them."""

    functions: Functions
    changes: list[Array | None]  # one for each leaf of those; None where it is constant

    @property
    def _moving(self) -> list[Array]:
        leaves = jax.tree.leaves(self.functions)
        return [leaf for leaf, change in zip(leaves, self.changes) if change is not None]

    @property
    def _given(self) -> list[Array]:
        return [change for change in self.changes if change is not None]

    def _with(self, moving: list[Array]) -> Functions:
        leaves, structure = jax.tree.flatten(self.functions)
        own = iter(moving)
        return jax.tree.unflatten(
            structure, [a if t is None else next(own) for a, t in zip(leaves, self.changes)]
        )

    def _value(self, both: tuple[list[Array], Vector]) -> Array:
        return self._with(both[0]).objective.value(both[1])

    def _needs_reverse(self, x: Vector) -> bool:
        objective = self.functions.objective
        is_real = all(map(jnp.isrealobj, (*x, *self._moving)))
        return objective.program.code.has_reverse_rules and not objective.gives_gradient and is_real

    def of(self, fn: Callable[[Functions], Any]) -> Any:
        return jax.jvp(lambda m: fn(self._with(m)), (self._moving,), (self._given,))[1]

    def along(self, fn: Callable[[Functions, Vector], Any], x: Vector, dx: Vector) -> Any:
        """The change in `fn(functions, x)` if x moves too."""
        return jax.jvp(lambda m, x: fn(self._with(m), x), (self._moving, x), (self._given, dx))[1]

    def of_value(self, x: Vector) -> Array:
        if not self._needs_reverse(x):
            return self.of(lambda functions: functions.objective.value(x))
        slopes = jax.grad(self._value)((self._moving, x))[0]
        return tree.total(jnp.sum(slope * change) for slope, change in zip(slopes, self._given))

    def of_gradient(self, x: Vector, dx: Vector) -> Vector:
        if self._needs_reverse(x):
            return hessian.joint_product(self._value, (self._moving, x), (self._given, dx))[1]
        return self.along(lambda functions, x: functions.objective(x)[1], x, dx)

    def of_aux(self, aux: Any, x: Vector, dx: Vector) -> Any:
        if not any(map(_is_real, jax.tree.leaves(aux))):
            return jax.tree.map(_no_tangent, aux)
        return self.along(lambda functions, x: functions.objective.program(x)[2], x, dx)


def _moved_point(
    variation: _Variation, context: Context, x: Vector, h: Vector, v: Vector, dy: Vector
) -> Vector:
    """dx, from the system above. x is the prox of v."""
    functions = variation.functions
    root = tree.each(jnp.sqrt, h)
    through = jax.linearize(lambda v: functions.prox(x, v, h), v)[1]
    product = hessian.products(functions.objective, x)

    def jacobian(u: Vector) -> Vector:
        return through(u * root) / root

    def matrix(u: Vector) -> Vector:
        free = jacobian(u)
        signed = context.signed(free)
        return signed + jacobian(root * product(root * free) - signed)

    right = jacobian(context.signed(dy / root) - root * variation.of_gradient(x, dy))
    if context.is_saddle:  # JAX can only transpose the solve if every block depends on the tangents
        right += 0 * tree.sum_all(right).real
    w = systems.solve_or_nan(matrix, right, jacobian, is_definite=not context.is_saddle)
    return dy + root * jacobian(w)


def _or_nan(known: Array, tangents: Any, any_change: Array) -> Any:
    """`any_change` ties the NaN to every parameter, even one that a subgradient ignores."""

    def checked(tangent: Any) -> Any:
        if not _is_real(tangent):
            return tangent
        spread = jnp.broadcast_to(any_change, tangent.shape).astype(tangent.dtype)
        return jnp.where(known, tangent, 0) + _poisoned(known, spread)

    return jax.tree.map(checked, tangents)


@compiled.jit
def _tangents(functions: Functions, found: Found, context: Context, changes: list[Any]) -> Found:
    """`changes` has the tangent of each leaf of `functions`, or None where it is constant."""
    x = found.x
    g = functions.objective(x)[1] if context.is_saddle else found.gradient
    frozen = lax.stop_gradient((functions, x, g))
    trusted = fixed_point.is_trusted(*frozen, context)
    # In reverse, this keeps the NaNs of a failed instance from a parameter that a batch shares.
    variation = _Variation(functions, jax.tree.map(lambda t: jnp.where(trusted, t, 0), changes))
    try:
        h = fixed_point.step_sizes(*frozen, context)
        has_hessian = True
    except hessian.NOT_DIFFERENTIABLE:
        h = fixed_point.steps_by_slope(frozen[0], frozen[2], context.sizes)
        has_hessian = False
    v = x - h * context.signed(g)

    def through_prox(functions: Functions) -> tuple[Vector, Array]:
        y = functions.prox(x, v, h)
        return y, functions.psi(y, v, h) + tree.dot(g, y)

    # The envelope theorem gives the change in F without dx, so also where x is not unique.
    dy, dpsi = variation.of(through_prox)
    dvalue = variation.of_value(x).astype(dpsi.dtype) + dpsi
    if has_hessian:
        dx = _moved_point(variation, context, x, h, v, dy)
        # Without its multipliers, a Lagrangian is f.
        dg = variation.of_gradient(context.minimised(x), context.minimised(dx))
        daux = variation.of_aux(found.aux, x, dx)
    else:
        dx, dg, daux = jax.tree.map(_no_tangent, (x, g, found.aux))
    any_change = tree.total(jnp.sum(t).real.astype(dvalue.dtype) for t in jax.tree.leaves(changes))
    dx, dg, daux = _or_nan(trusted & has_hessian, (dx, dg, daux), any_change)
    return Found(dx, _or_nan(trusted, dvalue, any_change), dg, daux)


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
        return problem.keep(x + (start - lax.stop_gradient(start)), problem.prox(x, v, h))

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
def _with_nan_derivative(result: Any, x: Vector) -> Any:
    return result


@_with_nan_derivative.defjvp
@control.own_rules()
def _nan_for_derivative(primals: Any, tangents: Any) -> Any:
    zeros = jax.tree.map(_no_tangent, primals[0])
    return _with_nan_derivative(*primals), _or_nan(
        jnp.array(False), zeros, tree.sum_all(tangents[1])
    )


def without_known_derivative(result: Filtered, x: Vector) -> Filtered:
    """`result`, whose derivative is NaN wherever x has one."""
    return _with_nan_derivative(result, x) if has_tracers(x) else result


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
