"""Derivatives of a solution under constraints.

x and the multipliers m are a saddle point of `f(x) + <m, c(x)> + psi(x) - phi*(m)`, where phi* is
the conjugate of phi. That is the problem of `_derivatives/implicit.py` in the joint variables
`(x, m)`, but that it is a maximum in m. Moreau's identity gives the prox of phi* from that of phi.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from gmm_jax._constraints.arguments import Constraints
from gmm_jax._constraints.lagrangian import Lagrangian
from gmm_jax._core.states import Iterate, Status
from gmm_jax._derivatives import implicit
from gmm_jax._derivatives.implicit import Context, Found, Functions
from gmm_jax._jax import control, program
from gmm_jax._linalg import tree
from gmm_jax._linalg.tree import Vector
from gmm_jax._methods.default.trial import is_nonsmooth
from gmm_jax._problem.oracle import Objective
from gmm_jax._problem.setup import Setup


def _inverse(h: Vector) -> Vector:
    return tuple(1 / block for block in h)


def _functions(
    given: Setup, objective: Objective, constraints: Constraints, joint: Vector, k: int
) -> Functions:
    """The first k blocks of a joint vector are those of x."""
    real = tuple(block.real for block in joint)
    own = implicit.functions_of(given, objective, joint[:k], real[:k])

    def lagrangian(joint: Vector) -> tuple[Array, Vector | None, Any]:
        f, gradient, aux = objective.program(joint[:k])
        if gradient is None:
            values = Lagrangian.of(constraints).values(joint[:k])
        else:
            values, transpose = Lagrangian.of(constraints).with_transpose(joint[:k])
            gradient = tree.add(gradient, transpose(joint[k:])) + values
        return f + tree.dot(joint[k:], values), gradient, aux

    def prox(at: Vector, v: Vector, h: Vector) -> Vector:
        shifted = tree.divide(v[k:], h[k:])
        nearest = Lagrangian.of(constraints).phi.prox(shifted, _inverse(h[k:]))
        return own.prox(at[:k], v[:k], h[:k]) + tree.multiply(
            h[k:], tree.subtract(shifted, nearest)
        )

    def psi(y: Vector, v: Vector, h: Vector) -> Array:
        nearest = tree.divide(tree.subtract(v[k:], y[k:]), h[k:])
        conjugate = tree.dot(y[k:], nearest) - Lagrangian.of(constraints).phi.value(nearest)
        return own.psi(y[:k], v[:k], h[:k]) - conjugate

    def restrict(h: Vector) -> Vector:
        phi = Lagrangian.of(constraints).phi
        return own.restrict(h[:k]) + _inverse(phi.restrict(_inverse(h[k:])))

    return Functions(
        objective=Objective(program.trace(lagrangian, (joint,)), False).differentiable(),
        prox=program.trace(prox, (joint, joint, real)).differentiable(),
        psi=program.trace(psi, (joint, joint, real)).differentiable(),
        restrict=program.trace(restrict, (real,)).differentiable(),
    )


@jax.custom_jvp
def _with_tangent_of(value: Array, other: Array) -> Array:
    return value


_with_tangent_of.defjvp(lambda primals, tangents: (_with_tangent_of(*primals), tangents[1]))


@control.own_rules()
def attach(
    given: Setup,
    objective: Objective,
    constraints: Constraints,
    state: Iterate,
    found: Found,
    multipliers: Vector,
    violation: Array,
) -> tuple[Found, Vector, Array]:
    """Give the solution, the multipliers and the violation their derivatives."""
    assert state.rounds is not None
    units = state.rounds.units
    k = len(found.x)
    joint = found.x + multipliers
    force = jnp.where(units.force > 0, units.force, 1)
    ended_well = (state.status == Status.CONVERGED) | (state.status == Status.PRECISION_LIMIT)
    context = Context(
        sizes=units.scales + tuple(force / row for row in units.rows),
        ended_well=ended_well,
        may_be_nonsmooth=is_nonsmooth(state),
        least_curvatures=tuple(force / scale / scale for scale in units.scales),
    )
    both = found._replace(x=joint, gradient=found.gradient + tree.zeros_like(multipliers))
    functions = _functions(given, objective, constraints, joint, k)
    both = implicit.solution(functions, *lax.stop_gradient((both, context)))
    # The violation of a solution stays zero. That of a failure has the NaN of its value.
    violation = _with_tangent_of(violation, jnp.where(ended_well, 0, both.f))
    return both._replace(x=both.x[:k], gradient=both.gradient[:k]), both.x[k:], violation
