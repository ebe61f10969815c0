"""Peers for one kind of problem, each driven to a target value of F."""

import contextlib
import dataclasses
import functools
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from benchmarks.peers.general import BUDGET, Iteration, Run, Stop, best, penalty
from benchmarks.problems.standard import RIDGE, Problem

# accbpg asserts that entries are positive.
_FLOOR = 1e-100


def multiplicative(problem: Problem, f: Callable[[Array], Array]) -> Iteration:
    """MLEM and its relatives, which have no step size and never need a value of f."""
    assert problem.multiplicative is not None
    return Iteration(lambda x: (x,), lambda c: (c[0] * problem.multiplicative(c[0], jax.grad(f)),))


def panoc(problem: Problem, target: float, budget: int = BUDGET) -> Run:
    """alpaqa's PANOC with structured L-BFGS directions, on a jitted oracle."""
    import alpaqa

    shape, size, args = problem.x0.shape, problem.x0.size, jax.device_put(problem.args)
    lower, upper = (np.full(size, float(b)) for b in problem.bounds or (-np.inf, np.inf))
    values: list[float] = []

    @jax.jit
    def oracle(x: Array, *args: Array) -> Array:
        value, gradient = jax.value_and_grad(problem.f)(x.reshape(shape), *args)
        return jax.numpy.append(gradient, value)

    class Wrapped(alpaqa.BoxConstrProblem):
        last: tuple[Any, Any] = (None, None)

        def eval_objective_and_gradient(self, x: np.ndarray, gradient: np.ndarray) -> float:
            if not np.array_equal(x, self.last[0]):
                self.last = x.copy(), np.asarray(oracle(x, *args))
                inside = not problem.bounds or ((x >= lower) & (x <= upper)).all()
                values.append(self.last[1][-1] + penalty(problem, x) if inside else np.inf)
                if values[-1] <= target or len(values) >= budget:
                    raise Stop
            gradient[:] = self.last[1][:-1]
            return self.last[1][-1]

        eval_objective_gradient = eval_objective_and_gradient

        def eval_objective(self, x: np.ndarray) -> float:
            return self.eval_objective_and_gradient(x, np.empty(size))

    def minimise() -> None:
        wrapped = Wrapped(size, 0)
        wrapped.variable_bounds, wrapped.l1_reg = (
            alpaqa.Box(lower=lower, upper=upper),
            [problem.l1 or 0],
        )
        solver = alpaqa.PANOCSolver({"max_iter": budget}, {"memory": 10})
        values.clear()
        with contextlib.suppress(Stop):
            start = problem.x0.ravel().copy()
            solver(alpaqa.Problem(wrapped), {"tolerance": 1e-300}, start, asynchronous=False)

    minimise()
    return Run([len(values)], [min(values)], min(values) <= target, minimise, 0.0)


def away_steps(problem: Problem, target: float, budget: int = BUDGET) -> Run:
    """accbpg's Frank-Wolfe method with away steps, which knows that f is a log-determinant."""
    import accbpg

    run = functools.partial(accbpg.D_opt_FW_away, problem.args[0], problem.x0, 1e-12, verbose=False)
    values = run(budget)[1]
    count = int(np.argmax(values <= target)) + 1 if values.min() <= target else len(values)
    return Run([count], [values[count - 1]], values.min() <= target, lambda: run(count), 0.0)


@dataclasses.dataclass
class _Watched:
    """accbpg's f, with its calls counted. It logs F once an iteration, which costs it nothing."""

    inner: Any
    calls: int = 0
    last: tuple[Any, float] = (None, np.nan)

    def __call__(self, x: np.ndarray) -> float:
        if x is not self.last[0]:
            self.calls += 1
            self.last = (x, self.inner(x))
        return self.last[1]

    def func_grad(self, x: np.ndarray, flag: int = 2) -> Any:
        self.calls += 1
        return self.inner.func_grad(x, flag)


class _Floored:
    """accbpg's h. It keeps entries positive, and ends the run when F is logged at the target."""

    def __init__(self, inner: Any, on_log: Callable[[float], None]) -> None:
        self.inner, self.on_log, self.divergence = inner, on_log, inner.divergence

    def div_prox_map(self, y: np.ndarray, g: np.ndarray, L: float) -> np.ndarray:
        while True:
            try:
                return np.maximum(self.inner.div_prox_map(y, g, L), _FLOOR)
            except AssertionError:  # the step leaves the domain of Burg's entropy
                if not L < 1e100:
                    raise Stop from None
                L *= 2

    def extra_Psi(self, x: np.ndarray) -> float:
        psi = self.inner.extra_Psi(x)
        self.on_log(psi)
        return psi


def abpg_gain(problem: Problem, target: float, budget: int = BUDGET) -> Run:
    """accbpg's ABPG-gain, with or without restarts, whichever does better."""
    import accbpg

    assert problem.accbpg is not None
    smooth, kernel, constant = problem.accbpg

    def minimise(restart: bool) -> Run:
        f, calls, values = _Watched(smooth), [], []

        def on_log(psi: float) -> None:
            calls.append(f.calls)
            values.append(f.last[1] + psi)
            if values[-1] <= target or f.calls >= budget:
                raise Stop

        h, options = _Floored(kernel, on_log), {"epsilon": 0, "G0": 0.1, "verbose": False}
        with contextlib.suppress(Stop), np.errstate(all="ignore"):
            accbpg.ABPG_gain(f, h, constant, problem.x0, 2, budget, restart=restart, **options)
        return Run(calls, values, values[-1] <= target, lambda: minimise(restart), 0.0)

    return best(*map(minimise, (False, True)))


def _at_loosest_tolerance(model: Callable[[float], Any], problem: Problem, target: float) -> Run:
    """Fit `model(tol)`, a scikit-learn estimator, at the loosest `tol` that reaches `target`."""
    features = np.asfortranarray(problem.args[0]) if problem.l1 else problem.args[0]
    began = time.perf_counter()
    for tol in np.geomspace(1, 1e-10, 21):

        def fit(tol: float = tol) -> np.ndarray:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return model(tol).fit(features, problem.args[1]).coef_

        x = fit().ravel()
        value = float(problem.f(x, *problem.args)) + penalty(problem, x)
        if value <= target:
            break
    compiling = time.perf_counter() - began
    return Run([0], [value], value <= target, fit, compiling)


def skglm_solver(problem: Problem, target: float) -> Run:
    """skglm's coordinate descent."""
    from skglm import Lasso, SparseLogisticRegression

    model = Lasso if problem.datafit == "Quadratic" else SparseLogisticRegression
    return _at_loosest_tolerance(
        lambda tol: model(problem.l1, tol=tol, fit_intercept=False), problem, target
    )


def newton_cholesky(problem: Problem, target: float) -> Run:
    """scikit-learn's Newton method, which knows the Hessian of a generalised linear model."""
    from sklearn.linear_model import LogisticRegression, PoissonRegressor

    def model(tol: float) -> Any:
        options = {"solver": "newton-cholesky", "tol": tol, "fit_intercept": False}
        if problem.glm == "Poisson":
            return PoissonRegressor(alpha=0, **options)
        return LogisticRegression(C=1 / (RIDGE * len(problem.args[1])), **options)

    return _at_loosest_tolerance(model, problem, target)
