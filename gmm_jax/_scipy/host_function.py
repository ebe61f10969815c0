"""A NumPy function with its gradient, called and counted as SciPy does."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gmm_jax._scipy.differences import Differences

# The imaginary step of `jac="cs"`, relative to each entry. No difference is taken, so any will do.
_COMPLEX_STEP = 1e-20


class BudgetSpent(Exception):
    """Raised in place of a call of `fun` beyond `maxfun`."""


def _number(value: Any) -> float:
    if isinstance(value, tuple) or np.size(value) != 1:
        raise ValueError(
            "`fun` must return one number, or (value, gradient) with jac=True. For a vector r of "
            "residuals, return np.sum(r**2) / 2."
        )
    return float(np.asarray(value).item())


class HostFunction:
    def __init__(
        self,
        fun: Callable[..., Any],
        jac: Any,
        args: tuple[Any, ...],
        x0: np.ndarray,
        bounds: tuple[np.ndarray, np.ndarray],
        **steps: Any,
    ) -> None:
        if not (callable(jac) or jac in (None, False, True, "2-point", "3-point", "cs")):
            raise ValueError(
                f"`jac` must be a function, a bool, '2-point', '3-point' or 'cs', got {jac!r}."
            )
        self._fun = fun
        self._jac = jac
        self._args = args
        self.differences = None
        if jac in (None, False, "2-point", "3-point"):
            central = jac == "3-point"
            self.differences = Differences(self.value, x0, bounds, central=central, **steps)
        self.budget = np.inf
        self.nfev = 0
        self.njev = 0

    def _call(self, x: np.ndarray) -> Any:
        if self.nfev >= self.budget:
            raise BudgetSpent
        self.nfev += 1
        return self._fun(x.copy(), *self._args)

    def value(self, x: np.ndarray) -> float:
        return _number(self._call(x))

    def _by_complex_steps(self, x: np.ndarray) -> np.ndarray:
        steps = _COMPLEX_STEP * np.where(x != 0, np.abs(x), 1)
        points = (x + 1j * steps * (np.arange(x.size) == i) for i in range(x.size))
        return np.array([np.imag(self._call(point)).item() for point in points]) / steps

    def __call__(self, x: np.ndarray, measures_noise: bool = False) -> tuple[float, np.ndarray]:
        result = self._call(x)
        if self._jac is True and not (isinstance(result, tuple | list) and len(result) == 2):
            raise ValueError("With jac=True, `fun` must return (value, gradient).")
        value = _number(result[0] if self._jac is True else result)
        if not np.isfinite(value):
            return value, np.zeros_like(x)
        if self.differences is not None:
            if measures_noise:
                self.differences.adapt_to(x, value)
            given = self.differences(x, value)
        elif self._jac == "cs":
            given = self._by_complex_steps(x)
        else:
            given = result[1] if self._jac is True else self._jac(x.copy(), *self._args)
        self.njev += 1
        gradient = np.asarray(given, float)
        if gradient.size != x.size:
            raise ValueError(f"`jac` gave the shape {gradient.shape} where x0 has {x.shape}.")
        return value, gradient.reshape(x.shape)
