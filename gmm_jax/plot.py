"""Plots of histories and of fits. They need the `plot` extra."""

from collections.abc import Callable, Mapping, Sequence
from statistics import NormalDist
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gmm_jax._api.solution import Solution
from gmm_jax._drivers.history import History
from gmm_jax._jax import control
from gmm_jax._problem import composite

__all__ = ["convergence", "fit"]

Run = Solution | History
# The curve of a fit is drawn through this many points.
_POINTS = 400


def _pyplot() -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("gmm_jax.plot needs matplotlib: pip install matplotlib") from error
    return plt


def _curves(label: str, run: Run) -> list[tuple[str, np.ndarray, np.ndarray]]:
    """The label, evaluations and values of each instance in a run."""
    history = run.history if isinstance(run, Solution) else run
    if not isinstance(history, History):
        raise ValueError("There is no history to plot: call gmm_jax.solve with history=True.")
    values = np.asarray(history.value, float)
    evals = np.asarray(history.num_evals)
    rows = zip(evals.reshape(-1, evals.shape[-1]), values.reshape(-1, values.shape[-1]))
    return [
        (f"{label} [{i}]".strip() if values.ndim > 1 else label, count[count > 0], value[count > 0])
        for i, (count, value) in enumerate(rows)
    ]


def convergence(
    runs: Run | Sequence[Run] | Mapping[str, Run], *, optimum: float | None = None, ax: Any = None
) -> Any:
    """Plot `F - optimum` against the calls of f, on a log scale.

    Args:
        runs: A `Solution` made with `history=True` or its `History`, a list of them, or a dict of
            them by label. A batch from `vmap` gives one line an instance.
        optimum: The optimal value. `None` takes the lowest value in `runs`.
        ax: The matplotlib axes to draw on. `None` makes a new figure.

    Returns:
        The matplotlib axes.

    Examples:
        >>> f = lambda x: jnp.sum((x - jnp.array([3.0, 0.5])) ** 2) / 2
        >>> sol = gmm_jax.solve(f, jnp.zeros(2), history=True)
        >>> axes = gmm_jax.plot.convergence({"default": sol}, optimum=0.0)
        >>> print(axes.get_yscale())
        log
    """
    plt = _pyplot()
    if isinstance(runs, Solution | History):
        runs = {"": runs}
    elif not isinstance(runs, Mapping):
        runs = {f"run {i}": run for i, run in enumerate(runs)}
    curves = [curve for label, run in runs.items() for curve in _curves(str(label), run)]
    lowest = min((values.min() for *_, values in curves if values.size), default=0.0)
    if ax is None:
        ax = plt.subplots(layout="constrained")[1]
    for label, evals, values in curves:
        gaps = values - (lowest if optimum is None else float(optimum))
        ax.plot(evals, np.where(gaps > 0, gaps, np.nan), label=label)
    if any(np.isfinite(line.get_ydata()).any() for line in ax.lines):
        ax.set_yscale("log")
    ax.set(xlabel="calls of f", ylabel="F - lowest F" if optimum is None else "F - F*")
    ax.grid(alpha=0.3)
    if any(label for label, *_ in curves):
        ax.legend()
    return ax


def _with_errors(
    model: Callable[..., Any], parameters: Any, covariance: Any, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The model at these points, and its standard errors to first order."""
    layout = composite.lay_out(None, parameters)

    def curve(flat: jax.Array) -> jax.Array:
        values = model(layout.unpack(layout.unravel(flat)), jnp.asarray(points, flat.dtype))
        return jnp.broadcast_to(values, points.shape)

    flat = layout.ravel(layout.pack(parameters))
    slopes = np.asarray(jax.jacfwd(curve)(flat), float)
    with np.errstate(invalid="ignore"):  # a parameter that is not determined leaves no band
        variances = np.einsum("ij,jk,ik->i", slopes, np.asarray(covariance, float), slopes)
        return np.asarray(curve(flat), float), np.sqrt(variances)


def fit(
    model: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    result: Solution | tuple[Any, Any],
    *,
    sigma: Any = None,
    level: float = 0.95,
    axes: Any = None,
) -> Any:
    """Plot the data, the fitted curve with its confidence band, and below them the residuals.

    Args:
        model: `model(x, xdata)` for the `x` of a `Solution`, or `model(xdata, *popt)`.
        xdata: One predictor.
        ydata: The data.
        result: What `least_squares` or `curve_fit` returned.
        sigma: The standard deviations of the data, for error bars.
        level: The probability that the band holds the true curve at any one point.
        axes: Two matplotlib axes to draw on. `None` makes a new figure.

    Returns:
        The two axes.

    Examples:
        >>> decay = lambda t, height, lifetime: height * jnp.exp(-t / lifetime)
        >>> t, y = [0, 1, 2, 3, 4], [5.1, 2.9, 1.9, 1.1, 0.7]
        >>> above, below = gmm_jax.plot.fit(decay, t, y, gmm_jax.curve_fit(decay, t, y))
        >>> print(below.get_ylabel())
        data - fit
    """
    t = np.asarray(xdata, float)
    y = np.asarray(ydata, float)
    if t.ndim != 1 or t.shape != y.shape:
        raise ValueError(f"`xdata` and `ydata` must be vectors alike, got {t.shape} and {y.shape}.")
    grid = np.linspace(np.nanmin(t), np.nanmax(t), _POINTS)
    points = np.concatenate([grid, t])
    if isinstance(result, Solution):
        values, errors = _with_errors(model, result.x, result.covariance, points)
    else:
        with control.float64():
            values, errors = _with_errors(lambda p, t: model(t, *p), *result[:2], points)
    curve = values[:_POINTS]
    width = NormalDist().inv_cdf((1 + level) / 2) * errors[:_POINTS]
    if axes is None:
        axes = _pyplot().subplots(2, sharex=True, height_ratios=(3, 1), layout="constrained")[1]
    above, below = axes
    dots = {"yerr": sigma, "fmt": ".", "color": "0.3", "elinewidth": 0.8}
    above.errorbar(t, y, label="data", **dots)
    above.plot(grid, curve, label="fit", zorder=3)
    above.fill_between(grid, curve - width, curve + width, alpha=0.3, label=f"{level:.0%} band")
    above.legend()
    below.errorbar(t, y - values[_POINTS:], **dots)
    below.axhline(0)
    below.set_ylabel("data - fit")
    return axes
