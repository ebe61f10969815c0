"""The default method's own part of the state."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gmm_jax._core.quasi_newton import Metric
from gmm_jax._core.states import Iterate
from gmm_jax._linalg import tree
from gmm_jax._linalg.vector import Vector


class Overshoot(NamedTuple):
    """x and its gradient, less those at the minimum along the last step. Zero if unknown."""

    point: Vector
    gradient: Vector


class Search(NamedTuple):
    overshoot: Overshoot | None
    used_cuts: Array  # whether the dual, when it last ran, mixed cuts for a step of the search
    concavity: Array  # the most that a cut has lain above f, over its squared distance

    @classmethod
    def at(cls, x: Vector, has_overshoot: bool) -> "Search":
        zeros = tree.zeros_like(x)
        overshoot = Overshoot(zeros, zeros) if has_overshoot else None
        return cls(overshoot, jnp.array(False), jnp.zeros((), x[0].real.dtype))

    def afresh(self, x: Vector) -> "Search":
        return self.at(x, self.overshoot is not None)


def search_of(state: Iterate) -> Search:
    assert isinstance(state.own, Search)
    return state.own


def metric_of(state: Iterate) -> Metric:
    assert state.metric is not None
    return state.metric
