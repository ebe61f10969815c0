"""SciPy's `curve_fit`, for a model that is written in JAX."""

import contextlib
import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmm_jax import prox
from gmm_jax._api.least_squares import least_squares
from gmm_jax._api.solution import Solution
from gmm_jax._jax import control
from gmm_jax._problem.inputs import from_table
from gmm_jax._problem.oracle import NotTraceableError
from gmm_jax._problem.setup import has_tracers, is_tracing

# SciPy's options for its own iterations. Ours needs none of them.
_IGNORED = (
    "ftol xtol gtol x_scale diff_step epsfcn factor diag col_deriv tr_solver tr_options verbose"
)


def _numbers(name: str, value: Any) -> Any:
    """Floats, in NumPy unless they are traced."""
    if has_tracers(value):
        return jnp.asarray(value, float)
    array = np.asarray(from_table(value))
    if np.iscomplexobj(array):
        raise TypeError(f"`{name}` is complex: use gmm_jax.least_squares.")
    return array.astype(float)


def _predictors(xdata: Any) -> Any:
    """What is not like an array, such as a dict of columns, goes to the model as it is."""
    is_like_an_array = isinstance(xdata, list | tuple) or hasattr(xdata, "__array__")
    return _numbers("xdata", xdata) if is_like_an_array else xdata


def _number_of_parameters(f: Callable[..., Any]) -> int:
    parameters = inspect.signature(f).parameters.values()
    count = sum(p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD) for p in parameters) - 1
    if count < 1:
        raise ValueError("The signature of `f` does not show its parameters: pass `p0`.")
    return count


def _limits(bounds: Any, size: int) -> tuple[Any, Any]:
    given = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
    sides = [_numbers("bounds", side) for side in given]
    if len(sides) != 2 or any(side.shape not in ((), (1,), (size,)) for side in sides):
        raise ValueError(f"`bounds` must be (lower, upper), each a number or {size} of them.")
    return sides[0], sides[1]


def _start(p0: Any, lower: Any, upper: Any, size: int) -> Any:
    """With no p0: ones, the middle between two bounds, or 1 inside a single bound."""
    if p0 is not None:
        if not has_tracers((p0, lower, upper)) and np.any((p0 < lower) | (p0 > upper)):
            raise ValueError("`p0` lies outside `bounds`.")
        return p0
    xp = jnp if has_tracers((lower, upper)) else np
    has_lower = xp.isfinite(lower)
    has_upper = xp.isfinite(upper)
    middle = xp.where(has_lower, lower, 0) / 2 + xp.where(has_upper, upper, 0) / 2
    cases = [has_lower & has_upper, has_lower, has_upper]
    return xp.ones(size) * xp.select(cases, [middle, lower + 1, upper - 1], 1.0)


def _without_missing(xdata: Any, ydata: Any, sigma: Any) -> tuple[Any, Any, Any]:
    if has_tracers((xdata, ydata, sigma)):
        raise ValueError('nan_policy="omit" changes shapes, so it cannot be used on traced data.')
    missing = np.isnan(ydata)
    if isinstance(xdata, np.ndarray):
        if xdata.shape[-1:] != ydata.shape:
            raise ValueError('With nan_policy="omit", the last axis of `xdata` must match `ydata`.')
        missing |= np.isnan(xdata).reshape(-1, ydata.size).any(axis=0)
        xdata = xdata[..., ~missing]
    elif missing.any():
        raise ValueError('With nan_policy="omit", `xdata` must be an array.')
    if sigma is not None and sigma.size > 1:
        sigma = sigma[np.ix_(*[~missing] * sigma.ndim)]
    return xdata, ydata[~missing], sigma


def _check_finite(also_infinite: bool, **data: Any) -> None:
    for name, values in data.items():
        if isinstance(values, np.ndarray):
            is_bad = ~np.isfinite(values) if also_infinite else np.isnan(values)
            if is_bad.any():
                raise ValueError(
                    f'`{name}` holds NaN or infinity. To leave out NaNs, pass nan_policy="omit".'
                )


def _root(sigma: Any) -> Any:
    """The standard deviations, or the Cholesky factor of the covariance of the data."""
    is_matrix = sigma.ndim == 2 and sigma.size > 1
    if has_tracers(sigma):
        return jnp.linalg.cholesky(sigma) if is_matrix else sigma.ravel()
    if not is_matrix:
        if np.any((sigma == 0) | np.isnan(sigma)):
            raise ValueError("`sigma` holds a zero or a NaN. Each entry divides a residual.")
        return sigma.ravel()
    try:
        return np.linalg.cholesky(sigma)
    except np.linalg.LinAlgError:
        raise ValueError("`sigma` must be positive definite.") from None


def _data(
    xdata: Any, ydata: Any, sigma: Any, check_finite: Any, nan_policy: Any
) -> tuple[Any, ...]:
    if nan_policy not in (None, "raise", "omit"):
        raise ValueError(f'`nan_policy` must be None, "raise" or "omit", got {nan_policy!r}.')
    xdata = _predictors(xdata)
    ydata = _numbers("ydata", ydata)
    sigma = None if sigma is None else _numbers("sigma", sigma)
    if (
        sigma is not None
        and sigma.size != 1
        and sigma.shape not in ((ydata.size,), (ydata.size,) * 2)
    ):
        raise ValueError(f"`sigma` has the shape {sigma.shape} for {ydata.size} data points.")
    checks_all = nan_policy is None if check_finite is None else bool(check_finite)
    if checks_all or nan_policy == "raise":
        _check_finite(checks_all, xdata=xdata, ydata=ydata)
    if nan_policy == "omit":
        xdata, ydata, sigma = _without_missing(xdata, ydata, sigma)
    if not ydata.size:
        raise ValueError("`ydata` must not be empty.")
    return xdata, ydata, None if sigma is None else _root(sigma)


def _residuals(f: Callable[..., Any]) -> Callable[..., tuple[Array, Array]]:
    """They are their own aux, for `full_output`."""

    def residuals(p: Array, xdata: Any, ydata: Array, root: Array | None) -> tuple[Array, Array]:
        model = jnp.asarray(f(xdata, *p))
        if model.ndim and model.shape != ydata.shape:
            raise ValueError(f"`f` returns the shape {model.shape}, and `ydata` has {ydata.shape}.")
        r = jnp.ravel(model.astype(jnp.promote_types(model.dtype, ydata.dtype)) - ydata)
        if root is not None and root.ndim == 2:
            r = jax.scipy.linalg.solve_triangular(root, r, lower=True)
        elif root is not None:
            r /= root
        return r, r

    return residuals


def _for_numpy(sol: Solution, covariance: Array) -> tuple[Any, ...]:
    popt, pcov, residuals = map(np.array, jax.device_get((sol.x, covariance, sol.aux)))
    if not jax.device_get(sol.success):
        raise RuntimeError(f"Optimal parameters not found: {sol.message} The best are {popt}.")
    if not np.isfinite(pcov).all():
        from scipy.optimize import OptimizeWarning  # slow to import

        warnings.warn("The data do not determine every error.", OptimizeWarning, stacklevel=3)
    return popt, pcov, {"nfev": int(sol.num_evals), "fvec": residuals}, sol.message, 1


def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = (-np.inf, np.inf),
    method: str | None = None,
    jac: Any = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    loss: str = "linear",
    f_scale: float = 1.0,
    maxfev: int | None = None,
    max_nfev: int | None = None,
    **options: Any,
) -> tuple[Any, ...]:
    """As `scipy.optimize.curve_fit`, for a model that uses `jax.numpy` in place of NumPy.

    It computes in float64, whatever `jax_enable_x64` says. Under `jit`, `vmap` or `grad` it keeps
    JAX's own precision, and a failure gives NaN in place of a `RuntimeError`.

    Args:
        f: The model `f(xdata, *parameters)`.
        xdata: The predictors: one row, several, or any pytree that the model takes.
        ydata: The data.
        p0: The start. `None` is ones, or a point inside the bounds.
        sigma: The standard deviations of the data, or their covariance matrix.
        absolute_sigma: Whether those are known, rather than only their ratios.
        check_finite: Whether to refuse NaN and infinity. By default it does, without `nan_policy`.
        bounds: `(lower, upper)`, or a `Bounds`. Equal bounds fix a parameter.
        method: One of SciPy's. All give the same iteration.
        jac: It is not needed, and not called.
        full_output: Whether to add a dict with `nfev` and `fvec`, a message, and the flag 1.
        nan_policy: `"raise"`, or `"omit"` to leave out each point that has a NaN.
        loss: As for `least_squares`. With a robust one, `pcov` is the sandwich estimate.
        f_scale: Its `loss_scale`.
        maxfev: The budget of calls, each with its Jacobian.
        max_nfev: The same.
        **options: SciPy's tolerances and scales are not needed, and are ignored.

    Returns:
        The parameters `popt`, and their covariance `pcov`.

    Examples:
        >>> def decay(t, height, lifetime):
        ...     return height * jnp.exp(-t / lifetime)
        >>> popt, pcov = gmm_jax.curve_fit(decay, [0, 1, 2, 3, 4], [5.1, 2.9, 1.9, 1.1, 0.7])
        >>> print(popt.round(2), pcov.diagonal().round(4))
        [5.05 1.96] [0.0086 0.0049]
    """
    if unknown := set(options) - set(_IGNORED.split()):
        raise TypeError(f"curve_fit takes no argument {', '.join(sorted(unknown))}.")
    if method not in (None, "lm", "trf", "dogbox"):
        raise ValueError(f'`method` must be None, "lm", "trf" or "dogbox", got {method!r}.')
    p0 = None if p0 is None else _numbers("p0", p0).reshape(-1)
    size = _number_of_parameters(f) if p0 is None else p0.size
    lower, upper = _limits(bounds, size)
    is_bounded = has_tracers((lower, upper)) or not np.all((lower == -np.inf) & (upper == np.inf))
    data = _data(xdata, ydata, sigma, check_finite, nan_policy)
    if data[1].size < size and not is_bounded and method in (None, "lm"):
        raise TypeError(f"There are {size} parameters for only {data[1].size} data points.")
    is_traced = is_tracing() or has_tracers((p0, data, lower, upper, f_scale))
    with contextlib.nullcontext() if is_traced else control.float64():
        try:
            sol = least_squares(
                _residuals(f),
                _start(p0, lower, upper, size),
                args=data,
                loss=loss,
                loss_scale=f_scale,
                absolute_sigma=absolute_sigma,
                prox=prox.box(lower, upper) if is_bounded else None,
                max_evals=int(maxfev or max_nfev or 10_000),
                has_aux=True,
            )
        except NotTraceableError as error:
            raise TypeError(
                "The model must be written in JAX: use `jnp` (jax.numpy) in place of `np` and "
                "`math`, jax.scipy.special in place of SciPy's, and jnp.where in place of `if`."
            ) from error
        pcov = sol.covariance
    if has_tracers((sol.x, sol.success)):
        info = {"nfev": sol.num_evals, "fvec": sol.aux}
        results = (jnp.where(sol.success, sol.x, jnp.nan), pcov, info, "", sol.status)
    else:
        results = _for_numpy(sol, pcov)
    return results if full_output else results[:2]
