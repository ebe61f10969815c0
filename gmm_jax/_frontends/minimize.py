"""SciPy's interface: the default iteration, driven from the host for any Python function."""

import functools
import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gmm_jax import _default, prox
from gmm_jax._frontends import driver, setup
from gmm_jax._frontends.differences import HostFunction
from gmm_jax._frontends.setup import Setup
from gmm_jax._frontends.solution import MESSAGES
from gmm_jax._model.state import EVALUATE, State, Status
from gmm_jax._numerics import control
from gmm_jax._problem.inputs import Filtered
from gmm_jax._problem.method import MAX_PAIRS, Method, check_count

# L-BFGS-B's budgets.
_DEFAULTS = {"maxiter": 15_000, "maxfun": 15_000}
_MAPPED = ("maxcor", "gtol", "eps", "finite_diff_rel_step")
# A Python function is taken to cost this many multiplications an entry of x: enough for as many
# pairs as `solve` ever keeps with bounds.
_COST = 1024
# Forward differences take x this close, and then central ones this close.
_FORWARD_TOL, _CENTRAL_TOL = 1e-4, 1e-6
# SciPy's codes. Any other ending is 2.
_CODES = {Status.CONVERGED: 0, Status.MAX_EVALS: 1, Status.STOPPED: 99}
_MESSAGES = MESSAGES | {
    Status.MAX_EVALS: "The budget ran out before convergence: raise `maxfun` or `maxiter`.",
    Status.STOPPED: "`callback` raised `StopIteration`.",
}


def _report(state: State) -> Array:
    """All that the host reads after a piece, in one transfer."""
    numbers = jnp.stack([state.status, state.task, state.num_steps]).astype(state.f.dtype)
    return jnp.concatenate([numbers, state.trial.point[0]])


@jax.jit
@control.own_rules()
def _start(inputs: Filtered, old: State | None) -> State:
    problem = inputs.tree.problem()
    state = (
        _default.start(problem, (inputs.tree.x,))
        if old is None
        else setup.restart(problem, old, old.x)
    )
    return jax.tree.map(jnp.copy, state)


@functools.partial(jax.jit, donate_argnums=1, compiler_options=control.quick_to_compile())
@control.own_rules()
def _observe(inputs: Filtered, state: State, found: Array) -> tuple[State, Array]:
    state, _ = _default.observe(inputs.tree.problem(), state, found[0], (found[1:],))
    return state, _report(state)


_REPORT = jax.jit(_report)


class _Iteration:
    """Asks for f at `point`, and is told. Only its own work runs in float64."""

    def __init__(self, given: Setup, old: State | None = None) -> None:
        with control.float64():
            self._inputs = setup.on_device(Filtered(given))
            self.state = _start(self._inputs, old)
            self._read(_REPORT(self.state))

    def _read(self, report: Array) -> None:
        numbers = np.array(report)
        self.status, self._task, self.steps = map(int, numbers[:3])
        self.point = numbers[3:]

    def tell(self, value: float, gradient: np.ndarray) -> None:
        with control.float64():
            self.state, report = _observe(self._inputs, self.state, np.append(value, gradient))
            self._read(report)
            while self.status == Status.RUNNING and self._task != EVALUATE:
                self.state = driver.attend(self._inputs, self.state, self._task)
                self._read(_REPORT(self.state))


def _bounds(bounds: Any, size: int) -> tuple[np.ndarray, np.ndarray]:
    if bounds is None:
        sides: Any = (-np.inf, np.inf)
    elif hasattr(bounds, "lb"):
        sides = (bounds.lb, bounds.ub)
    else:
        pairs = list(bounds)
        if not pairs or any(np.size(np.array(pair, object)) != 2 for pair in pairs):
            raise ValueError("`bounds` must be a Bounds, or a (lower, upper) pair for each entry.")
        sides = [
            [absent if pair[k] is None else np.asarray(pair[k]).item() for pair in pairs]
            for k, absent in enumerate((-np.inf, np.inf))
        ]
    try:
        lower, upper = (np.broadcast_to(np.asarray(side, float), size) for side in sides)
    except ValueError:
        raise ValueError(f"`bounds` does not fit the {size} entries of x0.") from None
    if not np.all(lower <= upper):
        raise ValueError("`bounds` must not be NaN, and no lower bound may exceed its upper bound.")
    return lower, upper


def _term(constraints: Any, lower: np.ndarray, upper: np.ndarray) -> Any:
    given = constraints if isinstance(constraints, list | tuple) else [constraints]
    given = [constraint for constraint in given if constraint is not None]
    if not all(hasattr(c, "A") and np.array_equal(c.lb, c.ub) for c in given):
        raise ValueError(
            "`constraints` can only be a LinearConstraint with lb equal to ub. For others, use "
            "SLSQP or trust-constr."
        )
    if given:
        rows = [c.A.toarray() if hasattr(c.A, "toarray") else c.A for c in given]
        right = [np.broadcast_to(c.lb, len(A)) for c, A in zip(given, rows)]
        return prox.linear_equality(
            np.vstack(rows), np.concatenate(right), lower=lower, upper=upper
        )
    return prox.box(lower, upper) if np.isfinite([lower, upper]).any() else None


def _settings(options: dict[str, Any]) -> dict[str, Any]:
    from scipy.optimize import OptimizeWarning

    options = {name: value for name, value in options.items() if value is not None}
    known = (*_DEFAULTS, *_MAPPED, "tol")
    if ignored := [
        name for name, value in options.items() if name not in known and value is not False
    ]:
        message = f"gmm_jax.minimize ignores {', '.join(ignored)}. Its accuracy is set by `tol`."
        warnings.warn(message, OptimizeWarning, stacklevel=3)
    for name in (*_DEFAULTS, "tol", "gtol"):
        if not options.get(name, 0) >= 0:
            raise ValueError(f"`{name}` must not be negative or NaN, got {options[name]}.")
    if "maxcor" in options:
        check_count("maxcor", options["maxcor"], 1, MAX_PAIRS)
    return _DEFAULTS | options


def _notifier(callback: Callable[..., Any]) -> Callable[[np.ndarray, float], Any]:
    from scipy.optimize import OptimizeResult

    try:
        names = set(inspect.signature(callback).parameters)
    except ValueError:  # a builtin
        names = set()
    if names == {"intermediate_result"}:
        return lambda x, value: callback(intermediate_result=OptimizeResult(x=x.copy(), fun=value))
    return lambda x, _: callback(x.copy())


def _inverse_hessian(state: State) -> Any:
    """The learned operator, without the boost on the directions that no pair has seen."""
    from scipy.sparse.linalg import LinearOperator

    learned: Any = jax.device_get(state.metric)
    (steps,), (changes,), weights, _ = learned.pairs
    h = learned.diagonal[0] * min(learned.level, 1)

    def apply(g: np.ndarray) -> np.ndarray:
        first = steps @ g.ravel()
        rest = h * (g.ravel() - first @ changes)
        return rest + (weights * first - changes @ rest) @ steps

    operator = LinearOperator((h.size, h.size), apply, apply, dtype=float)
    operator.todense = lambda: operator @ np.eye(h.size)
    return operator


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    jac: Any = None,
    bounds: Any = None,
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: dict[str, Any] | None = None,
    *,
    constraints: Any = (),
    **more_options: Any,
) -> Any:
    """As `scipy.optimize.minimize`, to which it can also be passed as `method`.

    `fun` is any Python function of a NumPy vector. The work is done in float64, whatever
    `jax_enable_x64` says. The result is an `OptimizeResult`. Its `status` is 0 on success, 1 if a
    budget ran out, 99 after `StopIteration`, and else 2. Its `hess_inv` is the learned operator:
    for standard errors, use `covariance`.

    Args:
        fun: `fun(x, *args)`, with a real value.
        x0: The start, a vector.
        args: More arguments for `fun` and `jac`.
        jac: A function, or `True` if `fun` returns `(value, gradient)`. Without it, the gradient
            comes from differences inside the bounds: forward ones, and central ones near the end.
        bounds: A `Bounds`, or a `(lower, upper)` pair for each entry, with `None` for no bound.
        tol: As for `solve`. With differences, `None` is 1e-6.
        callback: `callback(x)` or `callback(intermediate_result)`, after each accepted step. It
            may raise `StopIteration`.
        options: `maxiter`, `maxfun`, `maxcor`, `gtol`, `eps` and `finite_diff_rel_step`, as for
            L-BFGS-B. Any other is ignored with a warning.
        constraints: `LinearConstraint`s that are equations. Any other raises `ValueError`.
    """
    from scipy.optimize import OptimizeResult

    x = np.atleast_1d(np.asarray(x0))
    if x.ndim != 1 or not x.size or np.iscomplexobj(x):
        raise ValueError(
            f"`x0` must be a real vector, got the shape {x.shape} and dtype {x.dtype}."
        )
    x, settings = x.astype(float), _settings({"tol": tol} | (options or {}) | more_options)
    lower, upper = _bounds(bounds, x.size)
    args = args if isinstance(args, tuple) else (args,)
    steps = settings.get("eps"), settings.get("finite_diff_rel_step")
    function, notify = (
        HostFunction(fun, jac, args, (lower, upper), *steps),
        callback and _notifier(callback),
    )
    last: Any = settings.get("tol", _CENTRAL_TOL if function.takes_differences else None)
    tols = [max(last, _FORWARD_TOL), last] if function.jac == "2-point" else [last]
    method = Method(pairs=settings.get("maxcor"))
    given = Setup(x, _term(constraints, lower, upper), method=method, cost=_COST * x.size)

    best, count, status, state = None, 0, Status.RUNNING, None
    for stage, wanted in enumerate(tols):
        function.jac = "3-point" if stage else function.jac
        run = _Iteration(given._replace(tol=None if wanted is None else np.float64(wanted)), state)
        while (status := Status(run.status)) == Status.RUNNING:
            spent = (
                count >= settings["maxiter"]
                or function.nfev + function.calls_per_point > settings["maxfun"]
            )
            if best is not None and spent:
                status = Status.MAX_EVALS
                break
            point, taken = run.point, run.steps
            value, gradient = function(point) if np.isfinite(point).all() else (np.nan, point)
            run.tell(value, gradient)
            if best is None or run.steps > taken:
                best, count = (point, value, gradient), count + (run.steps > taken)
            try:
                if notify and run.steps > taken:
                    notify(point, value)
            except StopIteration:
                status = Status.STOPPED
                break
            projected = np.clip(point - gradient, lower, upper) - point
            if (
                best[0] is point
                and np.isfinite(value)
                and np.abs(projected).max() <= settings.get("gtol", -1)
            ):
                status = Status.CONVERGED
                break
        state = run.state
        if status not in (Status.CONVERGED, Status.PRECISION_LIMIT, Status.STALLED):
            break
    assert state is not None
    x, value, gradient = best or (x, np.nan, np.full_like(x, np.nan))
    return OptimizeResult(
        x=x,
        fun=value,
        jac=gradient,
        success=status == Status.CONVERGED,
        status=_CODES.get(status, 2),
        message=_MESSAGES[status],
        nit=count,
        nfev=function.nfev,
        njev=function.njev,
        hess_inv=_inverse_hessian(state),
    )
