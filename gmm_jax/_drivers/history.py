"""The record of a run, step by step."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array


class History(NamedTuple):
    """Entry k describes the point after k steps. Entries past `num_steps` are NaN, or 0 if counts.

    Attributes:
        value: F.
        residual: As `Solution.residual`.
        L: The constant that the step was accepted with, relative to the learned metric if any.
        num_evals: The calls of f so far.
    """

    value: Array
    residual: Array
    L: Array
    num_evals: Array


def empty_history(length: int, dtype: Any) -> History:
    unknown = jnp.full(length, jnp.nan, dtype)
    return History(unknown, unknown, unknown, jnp.zeros(length, jnp.int32))
