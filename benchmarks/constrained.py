"""General constraints and penalties, beside SLSQP, trust-constr and a primal-dual method."""

import functools
import itertools
import time
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.sparse
from jax import Array, lax

import gmm_jax
from benchmarks import constrained_problems as cases
from benchmarks.constrained_problems import Constrained
from benchmarks.peers import Stop
from benchmarks.problems import box_blur
from benchmarks.report import Options, Page, geometric_mean, seconds, warm_seconds

ACCURACY = 1e-6
# A peer is stopped after this many seconds on a large problem.
_PATIENCE = 20.0
_PEERS = {
    "SLSQP": {"ftol": 1e-10, "maxiter": 1000},
    "trust-constr": {"gtol": 1e-9, "xtol": 1e-12, "barrier_tol": 1e-10, "maxiter": 1000},
}


class Result(NamedTuple):
    value: float
    violation: float
    calls: int
    seconds: float

    def solves(self, least: float) -> bool:
        return self.violation <= ACCURACY and self.value <= least + ACCURACY * max(1, abs(least))


def _scipy_constraints(problem: Constrained, method: str) -> list[Any]:
    def suited(matrix: Any) -> Any:
        return matrix.toarray() if method == "SLSQP" and scipy.sparse.issparse(matrix) else matrix

    if not callable(problem.rows):
        return [scipy.optimize.LinearConstraint(suited(problem.rows), problem.lower, problem.upper)]
    rows = jax.jit(problem.rows)
    dense = jax.jit(jax.jacfwd(problem.rows))
    jacobian = problem.jacobian or (lambda x: np.array(dense(x)))
    limits = np.broadcast_arrays(problem.lower, problem.upper, rows(problem.x0))[:2]
    jacobian(problem.x0)
    return [
        scipy.optimize.NonlinearConstraint(
            lambda x: np.array(rows(x)), *limits, jac=lambda x: suited(jacobian(x))
        )
    ]


def run_peer(problem: Constrained, method: str, least: float | None = None) -> Result:
    """With `least`, it stops once it has solved the problem, and trust-constr has Hessians."""
    both = jax.jit(jax.value_and_grad(problem.f))
    product = jax.jit(lambda x, v: jax.jvp(jax.grad(problem.f), (x,), (v,))[1])
    jax.block_until_ready((both(problem.x0), product(problem.x0, problem.x0) if least else None))
    constraints = _scipy_constraints(problem, method)
    options: dict[str, Any] = {}
    if least is not None and method == "trust-constr":
        options["hessp"] = lambda x, v: np.array(product(x, np.asarray(v, float)))
        if isinstance(constraints[0], scipy.optimize.NonlinearConstraint):
            curved = jax.jit(
                lambda x, m, v: jax.jvp(jax.grad(lambda x: m @ problem.rows(x)), (x,), (v,))[1]
            )
            curved(problem.x0, problem.rows(problem.x0), problem.x0)
            constraints[0].hess = lambda x, m: scipy.sparse.linalg.LinearOperator(
                (x.size, x.size), lambda v: np.array(curved(x, m, 1.0 * np.ravel(v))), dtype=float
            )
    calls = itertools.count()
    last = [problem.x0]
    began = time.perf_counter()

    def fun(x: np.ndarray) -> tuple[float, np.ndarray]:
        next(calls)
        value, gradient = both(x)
        if least is not None:
            last[0] = x.copy()
            solved = Result(float(value), problem.violation(x), 0, 0).solves(least)
            if solved or time.perf_counter() > began + _PATIENCE:
                raise Stop
        return float(value), np.array(gradient)

    bounds = problem.bounds and scipy.optimize.Bounds(*problem.bounds)
    options |= {"bounds": bounds, "constraints": constraints, "options": _PEERS[method]}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            last[0] = scipy.optimize.minimize(fun, problem.x0, jac=True, method=method, **options).x
    except (Stop, ValueError):  # the latter is SciPy's answer to a NaN
        pass
    taken = time.perf_counter() - began
    return Result(float(both(last[0])[0]), problem.violation(last[0]), next(calls), taken)


def _is_stationary(problem: Constrained, sol: gmm_jax.Solution) -> bool:
    """By the Lagrangian's projected gradient, computed outside the solver."""
    x = np.asarray(sol.x)
    gradient, pull = jax.jit(
        lambda x, m: (jax.grad(problem.f)(x), jax.vjp(problem.rows, x)[1](m)[0])
    )(x, sol.multipliers[0])
    moved = np.clip(x - gradient - pull, *(problem.bounds or (-np.inf, np.inf)))
    return bool(np.abs(moved - x).max() <= 1e-4 * max(1, np.abs(gradient).max()))


def hock_schittkowski(page: Page) -> None:
    solved: dict[str, dict[str, int]] = {label: {} for label in ("gmm_jax", *_PEERS)}
    names = []
    faults = []
    for name, problem in cases.hock_schittkowski():
        sol = jax.device_get(problem.solve())
        ours = Result(float(sol.value), problem.violation(sol.x), int(sol.num_evals), 0)
        runs = {"gmm_jax": ours} | {method: run_peer(problem, method) for method in _PEERS}
        found = [run.value for run in runs.values() if run.violation <= ACCURACY / 100]
        least = min(found, default=np.inf if problem.least is None else problem.least)
        if problem.least is not None and problem.least < least - 1e-3 * max(1, abs(least)):
            least = problem.least
        for label, run in runs.items():
            solved[label] |= {name: run.calls} if run.solves(least) else {}
        if sol.success and (ours.violation > ACCURACY or not _is_stationary(problem, sol)):
            faults.append(f"{name} (violation {ours.violation:.0e})")
        names.append(name)
        print(name, gmm_jax.Status(int(sol.status)).name, least, *runs.values(), flush=True)
        jax.clear_caches()
    by_all = [name for name in names if all(name in calls for calls in solved.values())]
    title = f"Hock and Schittkowski's {len(names)} problems in sif2jax"
    page.table(
        title, "solver", "solved", f"calls over SLSQP's, on the {len(by_all)} that all solve"
    )
    for label, calls in solved.items():
        ratio = geometric_mean(calls[name] / solved["SLSQP"][name] for name in by_all)
        page.row(label, len(calls), f"{ratio:.1f}")
    page.paragraph(
        "The best known F is the least that any solver finds, or the published one if that is "
        "lower by 1e-3. Successes of gmm_jax that are infeasible, or whose projected gradient of "
        f"the Lagrangian exceeds 1e-4 max(1, |grad f|): {', '.join(faults) or 'none'}. Not solved "
        f"by gmm_jax: {', '.join(name for name in names if name not in solved['gmm_jax'])}."
    )


def large(page: Page, suite: dict[str, Any]) -> None:
    columns = ("status", "calls", "gmm_jax", *_PEERS, "ratio")
    page.table("Large problems: warm seconds", "problem", *columns)
    ratios = []
    for name, build in suite.items():
        problem = build()
        run = jax.jit(lambda budget, problem=problem: problem.solve(max_evals=budget))
        sol = jax.device_get(run(100_000))
        least = float(sol.value)
        budget = 50
        while budget < sol.num_evals:
            early = jax.device_get(run(budget))
            if Result(early.value, early.violation, 0, 0).solves(least):
                break
            budget = int(1.3 * budget)
        ours = seconds(functools.partial(run, budget))
        peers = [run_peer(problem, method, least) for method in _PEERS]
        ratios.append(min(peer.seconds if peer.solves(least) else np.inf for peer in peers) / ours)
        ratios[-1] = min(ratios[-1], max(peer.seconds for peer in peers) / ours)
        cells = [f"{'' if peer.solves(least) else '> '}{peer.seconds:.2f}" for peer in peers]
        status = f"{gmm_jax.Status(int(sol.status)).name} after {sol.num_evals}"
        page.row(
            name,
            status,
            min(budget, sol.num_evals),
            f"{'' if sol.success else '> '}{ours:.2f}",
            *cells,
            f"{ratios[-1]:.1f}",
        )
    page.row("**geometric mean**", "", "", "", "", "", f"**{geometric_mean(ratios):.1f}**")
    page.paragraph(
        "The status is that of a run with a budget of 100,000, whose F is the reference. The calls "
        f"and times are until a problem is solved. Peers are stopped after {_PATIENCE:g} seconds. "
        "trust-constr has sparse Jacobians and exact Hessian products."
    )


@jax.jit
def _primal_dual(seen: Array, step: Array, count: Array) -> Array:
    """Condat and Vu's method. The misfit has L = 1, and the image gradient a squared norm of 8."""
    dual_step = (1 / step - 0.5) / 8
    transpose = jax.linear_transpose(cases.image_gradient, seen)

    def iterate(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        x, dual = carry
        new = jnp.maximum(x - step * (box_blur(box_blur(x) - seen) + transpose(dual)[0]), 0)
        dual += dual_step * cases.image_gradient(2 * new - x)
        return new, dual / jnp.maximum(1, jnp.sqrt(dual[0] ** 2 + dual[1] ** 2) / cases.WEIGHT)

    return lax.fori_loop(0, count, iterate, (0 * seen, jnp.zeros((2, *seen.shape))))[0]


def deblurring(page: Page, side: int) -> None:
    seen = jnp.asarray(cases.blurred_image(side))
    sol = jax.device_get(cases.deblur(seen, history=True))
    target = sol.value * (1 + ACCURACY)
    calls = int(sol.history.num_evals[np.argmax(sol.history.value <= target)])
    ours = functools.partial(jax.jit(lambda seen: cases.deblur(seen, max_evals=calls).x), seen)

    def iterations(step: float) -> int:
        for count in np.geomspace(100, 20_000, 24).astype(int):
            x = _primal_dual(seen, step, count)
            variation = jnp.sum(jnp.linalg.norm(cases.image_gradient(x), axis=0))
            if cases.misfit(x, seen) + cases.WEIGHT * variation <= target:
                break
        return int(count)

    count, step = min((iterations(step), step) for step in (1.0, 1.5, 1.9))
    ours()
    times = warm_seconds([ours, functools.partial(_primal_dual, seen, step, count)], 1.0)
    title = f"Deblurring {side} x {side} with isotropic total variation and x >= 0"
    page.table(title, "solver", "calls", "warm seconds", "over gmm_jax")
    for label, used, taken in zip(("gmm_jax", f"primal-dual, step {step}"), (calls, count), times):
        page.row(label, used, f"{taken:.2f}", f"{taken / times[0]:.2f}")
    page.paragraph(
        f"The default run ends {gmm_jax.Status(int(sol.status)).name} after {sol.num_evals} calls, "
        "and its F is the reference. The peer is Condat and Vu's, with the best of three steps."
    )


def main(options: Options) -> None:
    page = Page(options, "constrained", "Constraints and penalties")
    page.paragraph(
        f"In float64. A problem is solved at a point that is feasible to {ACCURACY:g}, with F "
        f"within {ACCURACY:g} max(1, |F|) of the best known, and the image at {ACCURACY:g} of F."
    )
    if options.quick:  # importing sif2jax takes minutes
        large(page, {"small": lambda: cases.pendulum(10)})
        return
    large(page, cases.LARGE)
    deblurring(page, 128)
    hock_schittkowski(page)
