"""The states of the optax transformations. Users checkpoint them, so they are a stored format."""

from typing import Any, NamedTuple

from jax import Array

from gmm_jax._model.states import State


class GMMState(NamedTuple):
    count: Array  # type: ignore[assignment]  # optax's name, which hides `tuple.count`
    value: Array  # f at the next params, or infinity if it is not known
    grad: Any  # its gradient there
    solver: State


class StochasticState(NamedTuple):
    count: Array  # type: ignore[assignment]
    intercept: Array  # the mean cut at zero, so that other transformations may move the params
    slope: Any  # its gradient, in the structure of the params
    squares: Any  # the running mean of the squared gradients, likewise
    losses: Array  # the mean loss over a long and a short recent part of the run
