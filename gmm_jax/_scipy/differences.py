"""Gradients by finite differences inside the bounds, with steps sized by the noise in f."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from gmm_jax._scipy import noise

Function = Callable[[np.ndarray], Any]

_EPS = float(np.finfo(float).eps)
# The customary relative steps, which suit an f that is accurate to the last digit of float64.
_FORWARD_STEP = _EPS ** (1 / 2)
_CENTRAL_STEP = _EPS ** (1 / 3)
# A difference says enough at this many times the noise. A step grows until it does, by this factor.
_VISIBLE = 100.0
_GROWTH = 4.0
# No step grows beyond this fraction of its entry's size, or of 1.
_LONGEST_STEP = 0.25
# Forward differences are of no use if the noise is this many roundings of float64.
_NOISY = 1e3
# Two values differ by at most this many standard deviations of the noise.
_NOISE_BOUND = 4.0
# Truncation shifts the zero of the slopes. That changes f by this share of a second difference.
_TRUNCATION = 1e-3


class Differences:
    """The gradient of f. It remembers a step for each entry from one point to the next."""

    def __init__(
        self,
        f: Callable[[np.ndarray], float],
        x0: np.ndarray,
        bounds: tuple[np.ndarray, np.ndarray],
        *,
        central: bool,
        step: Any = None,
        relative_step: Any = None,
    ) -> None:
        self._f = f
        self._lower, self._upper = bounds
        self._step = step
        self._relative_step = relative_step
        self._least_sizes = np.where(x0 != 0, np.minimum(np.abs(x0), 1), 1)
        self._stretch = np.ones_like(x0)  # of each step, over the customary or the user's one
        # Of the last difference in each entry: its step as wanted and as taken, its size,
        # and its second difference.
        self._wanted = np.zeros_like(x0)
        self._steps = np.zeros_like(x0)
        self._signals = np.zeros_like(x0)
        self._bends = np.zeros_like(x0)
        self._measured: tuple[Any, float] = (None, 0.0)
        self.is_noisy = False
        self._is_first = True
        self.central = central
        self.noise = 0.0

    @property
    def varies(self) -> np.ndarray:
        """Which entries have room between their bounds."""
        return self._lower < self._upper

    def _sizes(self, x: np.ndarray) -> np.ndarray:
        return np.maximum(np.abs(x), self._least_sizes)

    def _usual_steps(self, x: np.ndarray) -> np.ndarray:
        fraction = _CENTRAL_STEP if self.central else _FORWARD_STEP
        fraction = fraction if self._relative_step is None else self._relative_step
        steps = fraction * self._sizes(x) if self._step is None else self._step
        return np.maximum(np.abs(steps), 16 * np.spacing(np.abs(x)))

    def _longest_steps(self, x: np.ndarray) -> np.ndarray:
        """An entry that is tiny by chance needs a step far beyond its size."""
        return np.minimum(_LONGEST_STEP * np.maximum(self._sizes(x), 1), self._upper - self._lower)

    def noise_at(self, x: np.ndarray, value: float) -> float:
        """Measured along a line that stays inside the bounds."""
        above = self._upper - x
        below = x - self._lower
        sizes = self._sizes(x)
        limits = self._longest_steps(x)
        signs = np.where(above >= np.minimum(below, limits), 1, -1)
        slant = np.linspace(1, 0.5, x.size)

        def change(t: float) -> float:
            moved = x + signs * slant * np.minimum(t * sizes, limits)
            return self._f(np.clip(moved, self._lower, self._upper)) - value

        if not np.array_equal(x, self._measured[0]):
            found = noise.estimate(change, np.max(limits / sizes)) if self.varies.any() else 0.0
            self._measured = (x, max(found, _EPS * abs(value)))
        return self._measured[1]

    def adapt_to(self, x: np.ndarray, value: float) -> None:
        """Start afresh from the noise at x."""
        self.noise = self.noise_at(x, value)
        self.is_noisy = self.noise > _NOISY * _EPS * abs(value)
        self.central |= self.is_noisy
        self._stretch[:] = 1

    def resolution(self, x: np.ndarray) -> float:
        """The relative distance within which the noise hides the change in f, along any entry."""
        seen = self._signals > self.noise
        lengths = self._steps[seen] * np.sqrt(self.noise / self._signals[seen])
        return float(np.min(lengths / self._sizes(x)[seen])) if seen.any() else 0.0

    @property
    def error(self) -> float:
        """How far values of f may disagree with these slopes, by noise or by truncation."""
        return _NOISE_BOUND * self.noise + _TRUNCATION * float(np.sum(self._bends))

    def would_hide(self, noise: float) -> bool:
        """Whether the last differences would have been too small for this much noise."""
        return bool(np.any(self._signals[self.varies] < _VISIBLE / _GROWTH * noise))

    def is_blind(self, x: np.ndarray) -> bool:
        """Whether the noise hides the shape of f along some entry, even over the longest step."""
        wide = self._longest_steps(x) < self._upper - self._lower
        faint = wide & (self._signals > 0) & (self._signals < _NOISE_BOUND * self.noise)
        return self.is_noisy and bool(faint.any())

    def __call__(self, x: np.ndarray, value: float) -> np.ndarray:
        gradient = np.zeros_like(x)
        for i in np.flatnonzero(self.varies).tolist():
            gradient[i] = self._slope(x, value, i)
        self._is_first = False
        return gradient

    def jacobian(self, rows: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
        """Of a map that f sums up, with the steps that suit f. So the two can share their calls."""
        self(x, self._f(x))
        values = rows(x)
        matrix = np.zeros((values.size, x.size))
        for i in np.flatnonzero(self.varies).tolist():
            slope, _, step = self._difference(rows, x, values, i, self._wanted[i])
            matrix[:, i] = self._refined(rows, x, values, i, step, slope)
        return matrix

    def _refined(
        self, f: Function, x: np.ndarray, value: Any, i: int, step: float, slope: Any
    ) -> Any:
        """Over a long step the third derivative shows. Richardson's extrapolation removes it."""
        if self._stretch[i] > 1 and self._upper[i] - step >= x[i] >= self._lower[i] + step:
            return slope + (self._difference(f, x, value, i, step / 2)[0] - slope) * 4 / 3
        return slope

    def _slope(self, x: np.ndarray, value: float, i: int) -> float:
        floor = max(self.noise, _EPS * abs(value))
        longest = self._longest_steps(x)[i]
        while True:
            wanted = self._stretch[i] * self._usual_steps(x)[i]
            slope, bend, step = self._difference(self._f, x, value, i, wanted)
            signal = max(abs(slope) * step / _GROWTH, abs(bend))
            if not signal <= _VISIBLE * floor:
                break
            if self._is_first and self._least_sizes[i] < 1 and not self.central:
                # The entry started tiny by chance, not by its units.
                self._least_sizes[i] = 1
            elif self.central and 2 * wanted <= longest:
                self._stretch[i] *= min(_GROWTH, longest / wanted)
            else:
                break
        slope = self._refined(self._f, x, value, i, step, slope)
        self._wanted[i] = wanted
        if signal > _GROWTH**3 * _VISIBLE * floor:
            self._stretch[i] = max(self._stretch[i] / _GROWTH, 1)
        self._steps[i] = step
        self._signals[i] = signal
        self._bends[i] = abs(bend) * min(_CENTRAL_STEP * self._sizes(x)[i] / step, 1) ** 2
        # A slope that the noise could have made would only lead the search astray.
        return 0.0 if self.central and abs(slope) * step <= 2 * floor else slope

    def _difference(
        self, f: Function, x: np.ndarray, value: Any, i: int, step: float
    ) -> tuple[Any, Any, float]:
        """The slope, the second difference if the scheme is central, and the step that fitted."""
        lower = self._lower[i]
        upper = self._upper[i]

        def secant(step: float) -> tuple[Any, float]:
            y = x.copy()
            y[i] = np.clip(x[i] + step, lower, upper)
            if y[i] == x[i]:  # the bounds are a rounding apart
                y[i] = upper if x[i] < upper else lower
            return (f(y) - value) / (y[i] - x[i]), y[i] - x[i]

        above = upper - x[i]
        below = x[i] - lower
        inward = min(step, above / 2) if above >= min(2 * step, below) else -min(step, below / 2)
        if not self.central:
            slope, taken = secant(inward)
            return slope, 0.0, abs(taken)
        steps = (step, -step) if min(above, below) >= step else (inward, 2 * inward)
        (near, a), (far, b) = map(secant, steps)
        if a == b:
            return near, 0.0, abs(a)
        bend = 2 * (far - near) / (b - a) * a**2
        # A long step must not find a slope on a plateau, from a wall on one side of it.
        on_plateau = (near * far == 0) & (bend > 0)
        return np.where(on_plateau, 0.0, (near * b - far * a) / (b - a)), bend, abs(a)


class RowDifferences:
    """The Jacobian of a map, with the steps for the sum of its rows, each over its own size."""

    def __init__(
        self, rows: Function, x0: np.ndarray, bounds: tuple[np.ndarray, np.ndarray], **steps: Any
    ) -> None:
        self._rows = functools.lru_cache(8 * x0.size + 64)(lambda x: rows(np.frombuffer(x)))
        self._weights = np.zeros(0)
        self._of_sum = Differences(self._sum, x0, bounds, central=True, **steps)
        self._is_first = True

    def _at(self, x: np.ndarray) -> np.ndarray:
        return self._rows(x.tobytes())

    def _sum(self, x: np.ndarray) -> float:
        return float(self._weights @ self._at(x))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        if self._is_first:
            sizes = np.abs(self._at(x))
            # Unequal, so that rows do not cancel.
            self._weights = np.linspace(1, 0.6, sizes.size) / np.where(sizes > 0, sizes, 1)
            self._of_sum.adapt_to(x, self._sum(x))
            self._is_first = False
        return self._of_sum.jacobian(self._at, x)
