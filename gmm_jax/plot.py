"""Plots of histories. They need the `plot` extra."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gmm_jax._api.solution import Solution
from gmm_jax._drivers.history import History

__all__ = ["convergence"]

Run = Solution | History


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
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("gmm_jax.plot needs matplotlib: pip install matplotlib") from error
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
