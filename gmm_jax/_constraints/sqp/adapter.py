"""Between the method's flat arrays and the problem and state that all methods share."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from gmm_jax._constraints import best
from gmm_jax._constraints.lagrangian import Lagrangian
from gmm_jax._constraints.sqp import iteration
from gmm_jax._constraints.sqp import state as own
from gmm_jax._constraints.sqp.constants import SQP
from gmm_jax._constraints.sqp.state import Point, Run, Terms
from gmm_jax._core.round_states import Evaluation, Rounds, Units
from gmm_jax._core.states import Iterate, Status, Task, has_started
from gmm_jax._jax import control
from gmm_jax._linalg import tree
from gmm_jax._linalg.vector import Vector
from gmm_jax._methods.least_squares.model import flat_term
from gmm_jax._problem import composite
from gmm_jax._problem.layout import Layout
from gmm_jax._problem.problem import Problem
from gmm_jax._problem.setup import Setup
from gmm_jax._terms import Separable

# Derivatives that are computed together, which bounds the memory that the maps take.
_AT_ONCE = 64
_DOUBTFUL = (Status.STALLED, Status.PRECISION_LIMIT, Status.INFEASIBLE)


def _is_polyhedral(given: Setup) -> bool:
    layout = composite.lay_out(given.prox, given.x)
    is_plain = all(isinstance(term, Separable) and not term.is_curved for term in given.terms)
    is_real = all(map(jnp.isrealobj, layout.variables))
    return is_plain and is_real and layout.eps == jnp.finfo(layout.dtype).eps


def suits(given: Setup, *, are_functions: bool) -> bool:
    """Whether a step is a quadratic programme, and worth its dense factors.

    Many rows that `are_functions`, and so may be nonlinear, are worth far more: products with the
    Jacobian alone take thousands of calls there, and may not get to a feasible point.
    """
    assert given.phi is not None
    size, rows = (composite.lay_out(part.prox, part.x).size for part in (given, given.phi))
    is_hard = are_functions and rows >= SQP.many_rows * size
    is_affordable = size**2 * (size + rows) <= (SQP.work_if_hard if is_hard else SQP.work)
    is_affordable &= size * rows <= SQP.max_entries
    return is_affordable and given.geometry is None and all(map(_is_polyhedral, (given, given.phi)))


def linearise(layout: Layout, lagrangian: Lagrangian, maps: Any, x: Vector) -> tuple[Array, Array]:
    """c(x) and its Jacobian, in the mode that takes fewer passes."""

    def rows(flat: Array) -> Array:
        return lagrangian.layout.ravel(lagrangian.values(maps, layout.unravel(flat)))

    def images(product: Any, like: Array) -> Array:
        def image(i: Array) -> Array:
            return product(tree.axis(i, like))

        if like.size <= 4 * _AT_ONCE:
            return jax.vmap(image)(jnp.arange(like.size))
        return lax.map(image, jnp.arange(like.size), batch_size=_AT_ONCE)

    flat = layout.ravel(x)
    if maps.has_reverse_rules or lagrangian.layout.size < layout.size:
        values, pull = jax.vjp(rows, flat)
        return values, images(lambda u: pull(u)[0], values)
    values, push = jax.linearize(rows, flat)
    return values, images(push, flat).T


def _terms(problem: Problem, x: Vector) -> Terms:
    assert problem.phi is not None
    parts = [(flat_term(part), part.layout.size) for part in (problem.phi, problem)]
    rows = problem.phi.layout.size

    def joined(name: str, neutral: float) -> Array:
        full = functools.partial(jnp.full, fill_value=neutral, dtype=problem.layout.dtype)
        fields = ((getattr(term, name), size) for term, size in parts)
        return jnp.concatenate([full(size) if field is None else field for field, size in fields])

    held = jnp.pad(problem.held_entries(x), (rows, 0))
    start = jnp.pad(problem.layout.ravel(x), (rows, 0))
    return Terms(
        lower=jnp.where(held, start, joined("lower", -jnp.inf)),
        upper=jnp.where(held, start, joined("upper", jnp.inf)),
        l1=joined("l1", 0),
        rows=rows,
        has_bounds=not problem.psi.is_zero or problem.held is not None,
        tol=problem.tol,
        noise=0.0 if problem.noise is None else problem.noise,
    )


def begin(problem: Problem, state: Iterate, old: Iterate | None) -> Iterate:
    """A warm start keeps W, the scales and the multipliers, unless its run has failed."""
    assert problem.phi is not None and state.rounds is not None
    rows = problem.phi.layout.size
    run = own.unstarted(problem.layout.ravel(state.x), rows)
    has_handed_over = jnp.array(False)
    if old is not None and old.rounds is not None and old.rounds.linearised is not None:
        last = old.rounds.linearised
        multipliers = last.multipliers.at[:rows].set(
            problem.phi.layout.ravel(old.rounds.multipliers)
        )
        warm = run._replace(root=last.root, scales=last.scales, multipliers=multipliers)
        usable = (Status.RUNNING, Status.STOPPED, Status.CONVERGED, Status.PRECISION_LIMIT)
        run = tree.select(jnp.isin(old.status, jnp.array(usable, jnp.int32)), warm, run)
        has_handed_over = problem.unless_smooth(~old.rounds.is_first)
    return state._replace(
        task=jnp.where(has_handed_over, state.task, jnp.int32(Task.JACOBIAN)),
        rounds=state.rounds._replace(linearised=control.vary(run, control.varying_axes(state.x))),
    )


def _units(problem: Problem, old: Units, terms: Terms, run: Run) -> Units:
    """Those that the result and its derivatives read."""
    assert problem.phi is not None
    as_rows = problem.phi.layout.unravel
    sizes = own.gauge(terms, run)
    slopes = jnp.abs(run.at.gradient) + terms.l1[terms.rows :]
    slopes += tree.matmul(jnp.abs(run.multipliers[: terms.rows]), jnp.abs(run.at.jacobian))
    curvatures = (run.columns * run.scales) ** 2
    return old._replace(
        scales=problem.layout.unravel(run.scales),
        force=jnp.maximum(jnp.max(slopes * run.scales), jnp.min(curvatures)),
        rows=as_rows(sizes.units),
        sizes=as_rows(sizes.rounding / (SQP.roundings * terms.eps)),
        rounding=as_rows(sizes.rounding),
    )


def observe(
    problem: Problem, state: Iterate, f: Array, gradient: Vector, values: Array, jacobian: Array
) -> Iterate:
    """Take in f and the rows at the proposed point, and propose the next one."""
    layout = problem.layout
    rounds: Rounds = state.rounds  # type: ignore[assignment]
    assert problem.phi is not None
    as_rows = problem.phi.layout.unravel
    point = state.proposal.point
    terms = _terms(problem, state.x)
    trial = Point(
        x=layout.ravel(point),
        f=f.astype(layout.dtype),
        gradient=layout.ravel(problem.unheld(gradient)),
        values=values,
        jacobian=jnp.where(problem.held_entries(point), 0, jacobian),
    )
    run, verdict = iteration.observe(terms, rounds.linearised, trial, state.num_evals)

    status = best.in_view_of(rounds.best, verdict.status)
    is_doubtful = jnp.isin(status, jnp.array(_DOUBTFUL, jnp.int32))
    hands_over = problem.unless_smooth(is_doubtful)
    moved = verdict.has_moved
    x = tree.select(moved, point, state.x)
    at_x = tree.select(moved, Evaluation(trial.f, gradient, as_rows(values)), rounds.at_x)
    rounds = rounds._replace(
        multipliers=as_rows(jnp.where(hands_over, 0, verdict.multipliers[: terms.rows])),
        units=_units(problem, rounds.units, terms, run),
        at_x=at_x,
        has_ended=(status != Status.RUNNING) & ~hands_over,
        linearised=run,
    )
    following = layout.unravel(jnp.clip(run.plan.point, *terms.bounds))
    is_first = ~has_started(state)
    return state._replace(
        x=x,
        status=jnp.where(hands_over, jnp.int32(Status.STOPPED), status),
        residual=verdict.residual,
        num_steps=state.num_steps + (moved & ~is_first),
        num_evals=state.num_evals + 1,
        f=at_x.f,
        psi=None if state.psi is None else problem.psi.value(x),
        gradient=problem.unheld(at_x.gradient),
        first_value=run.first_value,
        proposal=state.proposal._replace(point=following),
        outcome=state.outcome._replace(serious=moved, step_size=jnp.ones_like(at_x.f)),
        rounds=best.remembered(problem, rounds, x),
    )
