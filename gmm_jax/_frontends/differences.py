"""A NumPy function with its gradient, given or by finite differences inside the bounds."""

from collections.abc import Callable
from typing import Any

import numpy as np

_EPS = float(np.finfo(float).eps)
# A difference of fewer roundings of f than this says nothing.
_VISIBLE = 1e3


class HostFunction:
    """Calls `fun` and `jac` as SciPy does, and counts the calls."""

    def __init__(
        self,
        fun: Callable[..., Any],
        jac: Any,
        args: tuple[Any, ...],
        bounds: tuple[np.ndarray, np.ndarray],
        step: Any = None,
        relative_step: Any = None,
    ) -> None:
        if not (callable(jac) or jac in (None, False, True, "2-point", "3-point", "cs")):
            raise ValueError(
                f"`jac` must be a function, a bool, '2-point', '3-point' or 'cs', got {jac!r}."
            )
        self._fun, self._args, self._bounds = fun, args, bounds
        self._step, self._relative_step = step, relative_step
        self._sizes: np.ndarray | None = None
        self.jac, self.nfev, self.njev = jac or "2-point", 0, 0

    @property
    def takes_differences(self) -> bool:
        return self.jac in ("2-point", "3-point")

    @property
    def calls_per_point(self) -> int:
        per_entry = (
            {"2-point": 1, "3-point": 2, "cs": 1}.get(self.jac, 0)
            if isinstance(self.jac, str)
            else 0
        )
        return 1 + per_entry * int(np.sum(self._bounds[0] < self._bounds[1]))

    def _call(self, x: np.ndarray) -> Any:
        self.nfev += 1
        return self._fun(x.copy(), *self._args)

    @staticmethod
    def _number(value: Any) -> float:
        if isinstance(value, tuple) or np.size(value) != 1:
            raise ValueError("`fun` must return one number, or (value, gradient) with jac=True.")
        return float(np.asarray(value).item())

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        result = self._call(x)
        if self.jac is True and not (isinstance(result, tuple | list) and len(result) == 2):
            raise ValueError("With jac=True, `fun` must return (value, gradient).")
        value = self._number(result[0] if self.jac is True else result)
        if not np.isfinite(value):
            return value, np.zeros_like(x)
        self.njev += 1
        if isinstance(self.jac, str):
            return value, self._differences(x, value)
        gradient = np.asarray(
            result[1] if self.jac is True else self.jac(x.copy(), *self._args), float
        )
        if gradient.size != x.size:
            raise ValueError(f"`jac` gave the shape {gradient.shape} where x0 has {x.shape}.")
        return value, gradient.reshape(x.shape)

    def _differences(self, x: np.ndarray, value: float) -> np.ndarray:
        """Steps are relative to each entry or its start, or to 1 if f cannot notice those."""
        first = self._sizes is None
        sizes = self._sizes = np.where(x != 0, np.abs(x), 1) if self._sizes is None else self._sizes
        fraction = _EPS ** (1 / 3 if self.jac == "3-point" else 1 / 2)
        fraction = fraction if self._relative_step is None else self._relative_step
        gradient = np.zeros_like(x)
        for i in np.flatnonzero(self._bounds[0] < self._bounds[1]).tolist():
            while True:
                own = np.broadcast_to(fraction, x.shape)[i] * max(abs(x[i]), sizes[i])
                step = own if self._step is None else np.broadcast_to(self._step, x.shape)[i]
                gradient[i] = self._slope(x, value, i, step)
                if not (
                    first
                    and sizes[i] < 1
                    and abs(gradient[i]) * step <= _VISIBLE * _EPS * abs(value)
                ):
                    break
                sizes[i] = 1
        return gradient

    def _slope(self, x: np.ndarray, value: float, i: int, step: float) -> float:
        if self.jac == "cs":
            return float(
                np.imag(self._call(x + 1j * step * (np.arange(x.size) == i))).item() / step
            )
        lower, upper = self._bounds[0][i], self._bounds[1][i]

        def secant(step: float) -> tuple[float, float]:
            y = x.copy()
            y[i] = np.clip(x[i] + step, lower, upper)
            return (self._number(self._call(y)) - value) / (y[i] - x[i]), y[i] - x[i]

        above, below = upper - x[i], x[i] - lower
        roomy = min(step, above / 2) if above >= min(2 * step, below) else -min(step, below / 2)
        if self.jac == "2-point":
            return secant(roomy)[0]
        steps = (step, -step) if min(above, below) >= step else (roomy, 2 * roomy)
        (near, a), (far, b) = map(secant, steps)
        return (near * b - far * a) / (b - a)
