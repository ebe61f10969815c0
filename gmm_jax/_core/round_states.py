"""The parts of the state that only constraints and penalties need."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from gmm_jax._linalg import tree
from gmm_jax._linalg.vector import Vector


class Evaluation(NamedTuple):
    """The parts of an augmented Lagrangian at one point."""

    f: Array
    gradient: Vector  # of f
    values: Vector  # c


class Best(NamedTuple):
    """The point to return after a failure."""

    x: Vector
    at: Evaluation
    multipliers: Vector
    violation: Array
    value: Array  # F


class Units(NamedTuple):
    """Of the variables, of f and of each row of c, as they were last measured."""

    is_known: Array
    point: Vector  # where
    gradient: Vector  # of f there
    largest: Vector  # the largest size that each entry has had at such a point
    steepest: Vector  # and that of its gradient
    from_start: Vector  # its scale by x0, or zero
    scales: Vector  # S
    force: Array
    rows: Vector  # r
    spans: Vector  # r, or the violation if that is more
    sizes: Vector  # what the tolerance on each row refers to
    rounding: Vector  # the error in each row that the dtype explains


class Rounds(NamedTuple):
    """The state of the method of multipliers. A round minimises one augmented Lagrangian."""

    multipliers: Vector
    steps: Vector  # h = 1 / rho
    stiffness: Array  # rho, in the units
    units: Units
    at_x: Evaluation
    is_first: Array  # the first round has no penalty: it measures the units, or linearises the rows
    has_ended: Array  # whether `status` is that of the whole run
    began_at: Array  # the calls of f until this round
    residual: Array  # the norm of `(c - z) / r` after the last round
    limit: Array  # the entry of that at which x has strayed
    passed_at: Array  # once x is feasible, the residual over the tolerance that needs no new round
    slow_rounds: Array  # in a row, that hardly lowered the residual
    best: Best
    linearised: Any = None  # only where the first round is sequential quadratic programming


def new_units(x: Vector, values: Vector) -> Units:
    zeros = tree.zeros_like(x).real
    rows = tree.ones_like(values)
    return Units(
        is_known=jnp.array(False),
        point=x,
        gradient=tree.zeros_like(x),
        largest=zeros,
        steepest=zeros,
        from_start=zeros,
        scales=tree.ones_like(x),
        force=jnp.zeros((), zeros[0].dtype),
        rows=rows,
        spans=rows,
        sizes=rows,
        rounding=rows,
    )
