"""The dialogue with the core, for a caller that evaluates f and the constraints in NumPy."""

from typing import Any

import numpy as np

from gmm_jax._constraints import results
from gmm_jax._core.states import Iterate
from gmm_jax._drivers.dialogue import Dialogue
from gmm_jax._jax import control
from gmm_jax._linalg.vector import Vector
from gmm_jax._problem import setup
from gmm_jax._problem.inputs import Filtered
from gmm_jax._problem.setup import Setup
from gmm_jax._scipy.host_constraints import HostConstraints


class HostIteration:
    """Asks for f at a point, and is told. Only its own work runs in float64."""

    def __init__(
        self,
        given: Setup,
        accuracy: tuple[Any, Any],
        old: Iterate | None,
        constraints: HostConstraints | None,
    ) -> None:
        self._given = given
        self._constraints = constraints
        self._accuracy = accuracy
        self._at_x: Filtered | None = None
        with control.float64():
            self.dialogue = Dialogue(self._setup(), old and old._replace(x=old.x[0]), restarts=True)

    def _setup(self) -> Setup:
        tol, noise = (None if number is None else np.float64(number) for number in self._accuracy)
        return setup.on_device(Filtered(self._given._replace(tol=tol, noise=noise))).tree

    @property
    def state(self) -> Iterate:
        with control.float64():
            return self.dialogue.state

    def ask(self) -> np.ndarray:
        with control.float64():
            return np.array(self.dialogue.ask()[0])

    def tell(
        self, point: np.ndarray, value: float, gradient: Any, accuracy: tuple[Any, Any]
    ) -> None:
        """Take in f at the point that was asked for, and do all the work until the next one."""
        maps = Filtered(self._constraints and self._constraints.linearised(point))
        with control.float64():
            if accuracy != self._accuracy:
                self._accuracy = accuracy
                self.dialogue.set_up(self._setup())
            self.dialogue.tell(np.float64(value), Vector([gradient]), maps)
            if self.dialogue.signals.has_moved or self._at_x is None:
                self._at_x = maps
            self.dialogue.settle(self._at_x)

    def result(self) -> tuple[np.ndarray, float, np.ndarray, np.ndarray]:
        """Under constraints: the point to return, f and its gradient there, and the multipliers."""
        with control.float64():
            state, _ = results.at_the_best(self.dialogue.inputs, self.dialogue.state)
            multipliers = results.at_the_end(self.dialogue.inputs, state)[1]
            assert state.rounds is not None
            at = state.rounds.at_x
            return (
                np.array(state.x[0]),
                float(at.f),
                np.array(at.gradient[0]),
                np.array(multipliers[0]),
            )
