"""`least_squares`."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

from jax.typing import ArrayLike

from gmm_jax._api import errors, running
from gmm_jax._api.solution import Solution
from gmm_jax._constraints import arguments
from gmm_jax._problem.inputs import as_start
from gmm_jax._problem.residuals import Loss, as_objective
from gmm_jax._problem.setup import Setup
from gmm_jax._stored.states import State


def least_squares(
    residuals: Callable[..., Any],
    x0: Any,
    *,
    args: tuple[Any, ...] = (),
    loss: str = "linear",
    loss_scale: ArrayLike = 1.0,
    absolute_sigma: bool = False,
    prox: Any = None,
    fixed: Any = None,
    constraints: Any = (),
    penalties: Any = (),
    tol: ArrayLike | None = None,
    target: ArrayLike | None = None,
    max_evals: int = 10_000,
    has_aux: bool = False,
    state: State | None = None,
    history: bool = False,
    progress: bool = False,
    callback: Callable[[State], Any] | None = None,
) -> Solution:
    """Minimise `F(x) = sum(residuals(x, *args) ** 2) / 2 + psi(x)`, and estimate the errors of x.

    The steps are Levenberg and Marquardt's, from the exact Jacobian. Where that is too costly or
    does not pay, the run goes on as `solve` would. It works under `jit` and `vmap`, and `sol.x` has
    derivatives in the data. A call with its Jacobian counts as one evaluation. The options that are
    not listed here are those of `solve`.

    Args:
        residuals: A function that returns an array or a pytree of arrays. The real and the
            imaginary part of a complex entry are two residuals.
        x0: The start: any pytree of arrays or numbers.
        args: More arguments for `residuals`.
        loss: `"linear"`, or for data with outliers `"soft_l1"`, `"huber"`, `"cauchy"` or
            `"arctan"`. Each `r^2` becomes `loss_scale^2 rho((r / loss_scale)^2)`, as in SciPy.
        loss_scale: The size of a residual at which a robust loss begins to discount it.
        absolute_sigma: Whether the residuals are known to have variance 1. If not, their variance
            is estimated from the fit, and scales the covariance.

    Returns:
        A `Solution`, which also has `standard_errors` and `covariance`.

    Examples:
        >>> def residuals(p, t, y):
        ...     return p["height"] * jnp.exp(-t / p["lifetime"]) - y
        >>> data = (jnp.arange(5.0), jnp.array([5.1, 2.9, 1.9, 1.1, 0.7]))
        >>> sol = gmm_jax.least_squares(residuals, {"height": 1.0, "lifetime": 1.0}, args=data)
        >>> print(sol.x["lifetime"].round(2), sol.standard_errors["lifetime"].round(2))
        1.96 0.07
    """
    if not callable(residuals):
        raise TypeError(f"`residuals` must be a function, got {type(residuals).__name__}.")
    own = Loss.named(loss, running.as_scalar("loss_scale", loss_scale, math.ulp(0)))
    f = running.Function(as_objective(residuals, own, has_aux), args, has_aux=True, loss=own)
    given = Setup(as_start(x0), prox, tol=tol, target=target, fixed=fixed)
    items = arguments.gather(constraints, penalties)
    ending = running.to_the_end(f, given, items, state, max_evals, history, progress, callback)
    sol = ending.solution
    job = ending.job
    found = job.jacobian and errors.of_fit(
        job.setup, job.jacobian, job.maps, ending.state, sol.success, bool(absolute_sigma)
    )
    return dataclasses.replace(sol, aux=sol.aux[1], errors=found)
