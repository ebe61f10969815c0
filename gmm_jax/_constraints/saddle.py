"""Derivatives of a solution under constraints.

x and the multipliers m are a saddle point of `f(x) + <m, c(x)> + psi(x) - phi*(m)`, where phi* is
the conjugate of phi. That is the problem of `_derivatives/implicit.py` in the joint variables
`(x, m)`, but that it is a maximum in m. Moreau's identity gives the prox of phi* from that of phi.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from gmm_jax._constraints.lagrangian import Lagrangian
from gmm_jax._core.states import Iterate, Status, is_nonsmooth
from gmm_jax._derivatives import implicit
from gmm_jax._derivatives.fixed_point import Context, Found, Functions
from gmm_jax._jax import control, program
from gmm_jax._linalg import tree
from gmm_jax._linalg.vector import Vector
from gmm_jax._problem.oracle import Objective
from gmm_jax._problem.setup import Setup


def _functions(given: Setup, objective: Objective, maps: Any, joint: Vector, k: int) -> Functions:
    """The first k blocks of a joint vector are those of x."""
    real = joint.real
    own = implicit.functions_of(
        given._replace(phi=None), objective, joint.split(k)[0], real.split(k)[0]
    )

    def terms() -> Lagrangian:
        """Bound inside each trace, which then sees their numbers as parameters."""
        assert given.phi is not None
        return Lagrangian.of_terms(given.phi.problem())

    def lagrangian(joint: Vector) -> tuple[Array, Vector | None, Any]:
        x, m = joint.split(k)
        f, gradient, aux = objective.program(x)
        if gradient is None:
            values = terms().values(maps, x)
        else:
            values, transpose = terms().with_transpose(maps, x)
            gradient = (gradient + transpose(m)).joined(values)
        return f + tree.dot(m, values), gradient, aux

    def prox(at: Vector, v: Vector, h: Vector) -> Vector:
        v_x, v_m = v.split(k)
        h_x, h_m = h.split(k)
        shifted = v_m / h_m
        nearest = terms().phi.prox(shifted, 1 / h_m)
        return own.prox(at.split(k)[0], v_x, h_x).joined(h_m * (shifted - nearest))

    def psi(y: Vector, v: Vector, h: Vector) -> Array:
        x, m = y.split(k)
        v_x, v_m = v.split(k)
        h_x, h_m = h.split(k)
        nearest = (v_m - m) / h_m
        conjugate = tree.dot(m, nearest) - terms().phi.value(nearest)
        return own.psi(x, v_x, h_x) - conjugate

    def restrict(h: Vector) -> Vector:
        h_x, h_m = h.split(k)
        return own.restrict(h_x).joined(1 / terms().phi.restrict(1 / h_m))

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
    maps: Any,
    state: Iterate,
    found: Found,
    multipliers: Vector,
    violation: Array,
) -> tuple[Found, Vector, Array]:
    """Give the solution, the multipliers and the violation their derivatives."""
    assert state.rounds is not None
    units = state.rounds.units
    k = len(found.x)
    joint = found.x.joined(multipliers)
    force = jnp.where(units.force > 0, units.force, 1)
    ended_well = (state.status == Status.CONVERGED) | (state.status == Status.PRECISION_LIMIT)
    context = Context(
        sizes=units.scales.joined(force / units.rows),
        ended_well=ended_well,
        may_be_nonsmooth=is_nonsmooth(state),
        least_curvatures=force / units.scales / units.scales,
    )
    both = found._replace(x=joint, gradient=found.gradient.joined(tree.zeros_like(multipliers)))
    functions = _functions(given, objective, maps, joint, k)
    both = implicit.solution(functions, *lax.stop_gradient((both, context)))
    # The violation of a solution stays zero. That of a failure has the NaN of its value.
    violation = _with_tangent_of(violation, jnp.where(ended_well, 0, both.f))
    x, multipliers = both.x.split(k)
    return both._replace(x=x, gradient=both.gradient.split(k)[0]), multipliers, violation
