"""The states that users hold. Pickles name these classes, so this module never moves."""

from typing import Any, NamedTuple

from jax import Array

Fields = dict[str, Any]


class State(NamedTuple):
    """The whole state of the iteration, as a pytree of fixed shapes. Other fields are private.

    Attributes:
        x: The current point, in the structure and dtypes of x0.
        value: F at `x`.
        status: A `Status`, as an integer array.
        residual: As `Solution.residual`.
        num_steps: Accepted steps.
        num_evals: Calls of f.
        num_dual_steps: Frank-Wolfe steps.
    """

    x: Any
    status: Array
    residual: Array
    num_steps: Array
    num_evals: Array
    num_dual_steps: Array
    f: Array
    psi: Array | None
    gradient: tuple[Array, ...]
    origin: tuple[Array, ...]
    roughness: Array
    step_size: Array
    metric: Fields | None
    cuts: Fields
    multipliers: Fields | None
    version: Array
    # All else. It may change in any release, which then builds it anew from the fields above.
    work: Fields

    # Not a field: optax searches a whole optimiser state for the one field with this name.
    @property
    def value(self) -> Array:
        return self.f if self.psi is None else self.f + self.psi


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
