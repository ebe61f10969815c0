"""SciPy's interface: the default iteration, driven from the host for any Python function."""

import inspect
import sys
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from gmm_jax import prox
from gmm_jax._api.solution import MESSAGES
from gmm_jax._constraints import sqp
from gmm_jax._core.quasi_newton import ExplicitPairs
from gmm_jax._core.states import Iterate, Status
from gmm_jax._jax import control
from gmm_jax._problem.inputs import refuse_masked
from gmm_jax._problem.method import MAX_PAIRS, Method, check_count
from gmm_jax._problem.setup import Setup
from gmm_jax._scipy import host_constraints
from gmm_jax._scipy.differences import Differences
from gmm_jax._scipy.host_constraints import HostConstraints
from gmm_jax._scipy.host_function import BudgetSpent, HostFunction
from gmm_jax._scipy.host_iteration import HostIteration

# L-BFGS-B's budgets.
_DEFAULTS = {"maxiter": 15_000, "maxfun": 15_000}
_MAPPED = ("maxcor", "gtol", "eps", "finite_diff_rel_step")
# A Python function is taken to cost this many multiplications an entry of x: enough for a long
# memory, and for the exact step with bounds.
_COST = 4096
# Forward differences take x this close, and then central ones this close.
_FORWARD_TOL = 1e-4
_CENTRAL_TOL = 1e-6
# Another round follows these, with differences that suit the noise, unless it is within a factor.
_MAY_IMPROVE = (Status.CONVERGED, Status.PRECISION_LIMIT, Status.STALLED)
_MAX_ROUNDS = 6
_SAME_NOISE = 10.0
# SciPy's codes. Any other status is 2.
_CODES = {Status.CONVERGED: 0, Status.MAX_EVALS: 1, Status.STOPPED: 99}
_MESSAGES = MESSAGES | {
    Status.MAX_EVALS: "The budget ran out before convergence: raise `maxfun` or `maxiter`.",
    Status.STOPPED: "`callback` raised `StopIteration`.",
}


def _bounds(bounds: Any, size: int) -> tuple[np.ndarray, np.ndarray]:
    if bounds is None:
        sides: Any = (-np.inf, np.inf)
    elif hasattr(bounds, "lb"):
        sides = refuse_masked((bounds.lb, bounds.ub))
    else:
        pairs = list(refuse_masked(bounds))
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
        check_count("maxcor", options["maxcor"], 1, sys.maxsize)
        options["maxcor"] = min(options["maxcor"], MAX_PAIRS)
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


def _inverse_hessian(state: Iterate) -> Any:
    """The learned operator, without the boost on the directions that no pair has seen."""
    from gmm_jax._scipy.inverse_hessian import InverseHessian

    if state.rounds is not None and state.rounds.linearised is not None and state.rounds.is_first:
        root = np.linalg.pinv(np.nan_to_num(jax.device_get(state.rounds.linearised.root))).T
        return InverseHessian(np.zeros(len(root)), root, root)
    metric: Any = jax.device_get(state.metric)
    pairs = metric.pairs
    h = metric.diagonal[0] * min(metric.scaling, 1)
    steps = pairs.steps[0] if isinstance(pairs, ExplicitPairs) else pairs.inverse @ pairs.steps[0]
    pushed = pairs.changes[0] * h
    middle = np.diag(pairs.weights) + pushed @ pairs.changes[0].T
    left = np.vstack([steps, pushed])
    return InverseHessian(h, left, np.vstack([middle @ steps - pushed, -steps]))


class _Run:
    """Rounds of the iteration from the best point so far, within SciPy's budgets."""

    def __init__(
        self,
        function: HostFunction,
        given: Setup,
        settings: dict[str, Any],
        bounds: tuple[np.ndarray, np.ndarray],
        notify: Callable[[np.ndarray, float], Any] | None,
        constraints: HostConstraints | None,
    ) -> None:
        self._constraints = constraints
        self._function = function
        self._given = given
        self._settings = settings
        self._bounds = bounds
        self._notify = notify
        self.last: HostIteration | None = None
        self.x = given.x
        self.value = np.nan
        self.gradient = np.full_like(given.x, np.nan)
        self.steps = 0

    def _meets_gtol(self) -> bool:
        lower, upper = self._bounds
        projected = np.clip(-self.gradient, lower - self.x, upper - self.x)
        small = np.abs(projected).max() <= self._settings.get("gtol", -1)
        return bool(small and np.isfinite(self.value)) and self._constraints is None

    def _accuracy(self, x: np.ndarray) -> tuple[Any, Any]:
        """`tol`, and the error in values of f, as far as differences allow."""
        differences = self._function.differences
        wanted = self._settings.get("tol")
        if differences is None:
            return wanted, None
        tol = _CENTRAL_TOL if wanted is None else wanted
        if not differences.central:
            return max(tol, _FORWARD_TOL), 0.0
        tol = max(tol, differences.resolution(x)) if wanted is None else tol
        return tol, differences.error

    def iterate(self) -> Status:
        """One round. Its first call also measures the noise, if differences need that."""
        function = self._function
        old = self.last.state if self.last else None
        run = HostIteration(self._given, self._accuracy(self.x), old, self._constraints)
        self.last = run
        dialogue = run.dialogue
        starting = True
        while dialogue.is_running:
            point = run.ask()
            steps = dialogue.signals.steps
            if self.steps >= self._settings["maxiter"] and function.nfev:
                return Status.MAX_EVALS
            try:
                if not starting and np.array_equal(point, self.x) and self._constraints:
                    value, gradient = self.value, self.gradient  # as each of their rounds begins
                elif np.isfinite(point).all():
                    value, gradient = function(point, starting)
                else:
                    value, gradient = np.nan, point
            except BudgetSpent:
                return Status.MAX_EVALS
            function.budget = self._settings["maxfun"]
            run.tell(point, value, gradient, self._accuracy(point))
            has_stepped = dialogue.signals.steps > steps
            if starting or has_stepped:
                self.x = point
                self.value = value
                self.gradient = gradient
            starting = False
            self.steps += has_stepped
            try:
                if self._notify is not None and has_stepped:
                    self._notify(point, value)
            except StopIteration:
                return Status.STOPPED
            if self._meets_gtol():
                return Status.CONVERGED
        return Status(dialogue.signals.status)

    def _within_noise(self, status: Status, differences: Differences) -> Status:
        """Without a `tol` of the user's, x need be no closer than the noise allows."""
        if differences.is_blind(self.x):
            return Status.PRECISION_LIMIT
        if not differences.is_noisy or status == Status.STALLED:
            return status
        if "tol" not in self._settings:
            return Status.CONVERGED
        # Slopes place x about ten times as closely as single values do.
        too_fine = 10 * self._settings["tol"] < differences.resolution(self.x)
        return Status.PRECISION_LIMIT if too_fine else status

    def finish(self) -> Status:
        """With differences, a round is only final if they suited the noise where it ended."""
        differences = self._function.differences
        for _ in range(_MAX_ROUNDS):
            before = self.steps
            status = self.iterate()
            if differences is None or status not in _MAY_IMPROVE or self._meets_gtol():
                return status
            assumed = differences.noise
            limits_tol = differences.is_noisy or status != Status.CONVERGED
            if differences.central:
                try:
                    found = differences.noise_at(self.x, self.value)
                except BudgetSpent:
                    return Status.MAX_EVALS
                too_fine = found > _SAME_NOISE * assumed and differences.would_hide(found)
                too_coarse = limits_tol and _SAME_NOISE * found < assumed
                cut_short = status != Status.CONVERGED and self.steps > before
                if not (too_fine or too_coarse or cut_short):
                    return self._within_noise(status, differences)
            differences.central = True
        return Status.PRECISION_LIMIT if status == Status.CONVERGED else status


def _attempts(
    x: np.ndarray, bounds: tuple[np.ndarray, np.ndarray], pairs: Any, rows: HostConstraints | None
) -> list[tuple[Setup, HostConstraints | None]]:
    """The problem, in the forms to try in turn, each with the rows that its prox does not hold."""
    with control.float64():
        box = prox.box(*bounds) if np.isfinite(bounds).any() else None
        plain = Setup(x, box, method=Method(pairs=pairs)).sized_for(_COST * x.size)
        if rows is None or not rows.size:
            return [(plain, None)]
        general = plain._replace(phi=rows.terms())
        suits = pairs is None and sqp.suits(general, are_functions=not rows.are_linear)
        general = general._replace(linearises=suits)
        if (term := rows.as_term()) is None:
            return [(general, rows)]
        inside = plain._replace(prox=term).sized_for(_COST * x.size)
        if box is None or not suits:
            return [(inside, None)]
        # Linearised steps cope with an f that is steep at a bound. From a feasible start they keep
        # the equations, so long as they never hand over.
        problem = inside.problem()
        start = np.array(problem.enter(problem.layout.pack(x))[0])
        return [(general._replace(x=start, corners_below=np.float32(0)), rows), (inside, None)]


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
    `jax_enable_x64` says.

    Args:
        fun: `fun(x, *args)`, with a real value.
        x0: The start, a vector.
        args: More arguments for `fun` and `jac`.
        jac: A function, or `True` if `fun` returns `(value, gradient)`. Without it, the gradient
            comes from differences inside the bounds: forward ones, and central ones near the end.
            Their steps grow to suit the noise in `fun`, as from float32 or printed decimals. The
            result's `jac` is then NaN for an entry between equal bounds.
        bounds: A `Bounds`, or a `(lower, upper)` pair for each entry, with `None` for no bound.
        tol: As for `solve`. With differences, `None` is 1e-6, or what the noise allows.
        callback: `callback(x)` or `callback(intermediate_result)`, after each accepted step. It
            may raise `StopIteration`.
        options: `maxiter`, `maxfun`, `maxcor`, `gtol`, `eps` and `finite_diff_rel_step`, as for
            L-BFGS-B. The last two set the least step, and `maxcor` is capped at 512. Any other is
            ignored with a warning.
        constraints: Dicts, `LinearConstraint`s and `NonlinearConstraint`s, with or without
            Jacobians. They hold at the end of the run. If all are independent linear equations,
            they hold at every iterate. The result then has `maxcv`, the largest violation, and
            `multipliers`, with one array for each constraint and the signs of `Solution`.

    Returns:
        An `OptimizeResult`. Its `status` is 0 on success, 1 if a budget ran out, 99 after
        `StopIteration`, and else 2. Its `hess_inv` is the learned operator: for standard errors,
        use `covariance`.

    Examples:
        >>> from scipy.optimize import minimize, rosen, rosen_der
        >>> result = minimize(rosen, [-1.2, 1.0], jac=rosen_der, method=gmm_jax.minimize)
        >>> print(result.success, result.x.round(3))
        True [1. 1.]
    """
    from scipy.optimize import OptimizeResult

    x = np.atleast_1d(np.asarray(refuse_masked(x0)))
    if x.ndim != 1 or not x.size or np.iscomplexobj(x):
        raise ValueError(
            f"`x0` must be a real vector, got the shape {x.shape} and dtype {x.dtype}."
        )
    x = x.astype(float)
    settings = _settings({"tol": tol} | (options or {}) | more_options)
    lower, upper = _bounds(bounds, x.size)
    args = args if isinstance(args, tuple) else (args,)
    steps = {"step": settings.get("eps"), "relative_step": settings.get("finite_diff_rel_step")}
    function = HostFunction(fun, jac, args, x, (lower, upper), **steps)
    rows = host_constraints.read(constraints, x, (lower, upper), steps)
    notify = None if callback is None else _notifier(callback)

    steps_before = 0
    for given, for_rounds in _attempts(x, (lower, upper), settings.get("maxcor"), rows):
        left = settings | {"maxiter": settings["maxiter"] - steps_before}
        run = _Run(function, given, left, (lower, upper), notify, for_rounds)
        status = run.finish()
        steps_before += run.steps
        if status in _CODES:
            break
    assert run.last is not None
    extras = {}
    if rows is not None:
        if for_rounds is None:
            multipliers = rows.fit(run.x, run.gradient)
        elif status == Status.STOPPED or not np.isfinite(run.value):
            multipliers = run.last.result()[3]
        else:
            run.x, run.value, run.gradient, multipliers = run.last.result()
        extras = {"multipliers": rows.split(multipliers), "maxcv": rows.violation(run.x)}
    known = True if function.differences is None else function.differences.varies
    return OptimizeResult(
        x=run.x,
        fun=run.value,
        jac=np.where(known, run.gradient, np.nan),
        success=status == Status.CONVERGED,
        status=_CODES.get(status, 2),
        message=_MESSAGES[status],
        nit=steps_before,
        nfev=function.nfev,
        njev=function.njev,
        hess_inv=_inverse_hessian(run.last.state),
        **extras,
    )
