"""Optimal control by the trapezoid rule, from a start of zeros.

x holds each state at all knots, and then each control. F is the mean square of the controls.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks.problems.constrained import Constrained


class Task(NamedTuple):
    rates: Callable[..., list[Any]]  # of the states, from the states and the controls
    first: list[float]
    last: list[float]
    duration: float
    limits: list[float]  # on the size of each state and each control

    def rows(self, z: list[Any], xp: Any = jnp) -> list[Any]:
        """For any kind of array."""
        dt = self.duration / z[0].shape[0]
        moves = [
            state[1:] - state[:-1] - dt / 2 * (rate[1:] + rate[:-1])
            for state, rate in zip(z, self.rates(xp, z))
        ]
        firsts = [state[:1] - value for state, value in zip(z, self.first)]
        return moves + firsts + [state[-1:] - value for state, value in zip(z, self.last)]

    def problem(self, size: int) -> Constrained:
        """With about this many variables."""
        knots = size // len(self.limits)
        upper = np.repeat(self.limits, knots)

        def effort(x: Array) -> Array:
            return jnp.sum(x[len(self.first) * knots :] ** 2) / knots

        def rows(x: Array) -> Array:
            return jnp.concatenate(self.rows(list(x.reshape(-1, knots))))

        return Constrained(effort, np.zeros(upper.size), rows, 0.0, 0.0, (-upper, upper))


def _pendulum(xp: Any, z: list[Any]) -> list[Any]:
    angle, speed, torque = z
    return [speed, torque - 9.8 * xp.sin(angle)]


def _car(xp: Any, z: list[Any]) -> list[Any]:
    _, _, heading, speed, turn = z
    return [speed * xp.cos(heading), speed * xp.sin(heading), turn]


def _crane(xp: Any, z: list[Any]) -> list[Any]:
    _, speed, angle, swing, push = z
    return [speed, push, swing, -9.8 * xp.sin(angle) - push * xp.cos(angle)]


def _van_der_pol(_: Any, z: list[Any]) -> list[Any]:
    place, speed, force = z
    return [speed, (1 - place**2) * speed - place + force]


def _cart_pole(xp: Any, z: list[Any]) -> list[Any]:
    _, speed, angle, swing, force = z
    sine = xp.sin(angle)
    cosine = xp.cos(angle)
    push = (force + 0.3 * sine * (0.5 * swing**2 + 9.8 * cosine)) / (1 + 0.3 * sine**2)
    return [speed, push, swing, -(push * cosine + 9.8 * sine) / 0.5]


def _drone(xp: Any, z: list[Any]) -> list[Any]:
    _, _, tilt, across, climb, thrust, turn = z
    lift = 9.8 + thrust
    return [across, climb, turn, -lift * xp.sin(tilt), lift * xp.cos(tilt) - 9.8]


_FREE = np.inf
TASKS = {
    "a pendulum's swing-up": Task(_pendulum, [0, 0], [np.pi, 0], 4, [_FREE, _FREE, 6]),
    "parking a car": Task(_car, [0, 0, 0], [3, 2, 0], 5, [_FREE] * 3 + [1, 1]),
    "a crane": Task(_crane, [0] * 4, [4, 0, 0, 0], 4, [_FREE, 1.6, _FREE, _FREE, 3]),
    "an oscillator": Task(_van_der_pol, [1, 0], [0, 0], 5, [_FREE, 0.3, 1]),
    "a cart and pole": Task(_cart_pole, [0] * 4, [1, 0, np.pi, 0], 2, [2] + [_FREE] * 3 + [20]),
    "a drone": Task(
        _drone, [0] * 5, [4, 2, 0, 0, 0], 2.5, [_FREE, _FREE, 0.35, _FREE, _FREE, 5, 3]
    ),
}
