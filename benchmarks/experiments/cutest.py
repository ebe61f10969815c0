"""The unconstrained and bounded CUTEst problems of sif2jax, with every success checked outside."""

import dataclasses
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np

import gmm_jax
from benchmarks.peers import general
from benchmarks.problems.standard import SMOOTH, Problem
from benchmarks.report import Options, Page

BUDGET, MAX_SIZE, ACCURACY = 2000, 5000, 1e-6
# About the square root of the rounding of float32.
SINGLE_ACCURACY = 3e-4
OURS, SCIPY, OPTAX = "gmm_jax", "SciPy L-BFGS-B", "optax.lbfgs"

Trace = tuple[list[int], list[float]]


@dataclasses.dataclass
class Result:
    name: str
    bounded: bool
    start: float
    traces: dict[str, Trace]
    status: str
    faults: list[str]
    single: tuple[str, bool]  # in float32: the status, and whether it is a false success

    def calls(self, solver: str) -> float:
        """To come within `ACCURACY` of the best decrease that any solver found."""
        best = min(np.nanmin([self.start, *values]) for _, values in self.traces.values())
        target = best + ACCURACY * (self.start - best) if best > -np.inf else best
        reached = (count for count, value in zip(*self.traces[solver]) if value <= target)
        return next(reached, np.inf)


def load() -> Iterator[tuple[str, Problem]]:
    import sif2jax

    found = (*sif2jax.unconstrained_minimisation_problems, *sif2jax.bounded_minimisation_problems)
    for name, source in sorted({type(p).__name__: p for p in found}.items()):
        x0, shape = np.ravel(source.y0), np.shape(source.y0)
        if x0.size > MAX_SIZE:
            continue
        x0, bounds, prox = np.asarray(x0, float), getattr(source, "bounds", None), None
        if bounds is not None:
            bounds = tuple(np.asarray(bound, float).ravel() for bound in bounds)
            x0, prox = np.clip(x0, *bounds), gmm_jax.prox.box(*bounds)

        def f(x: jax.Array, source: Any = source, shape: Any = shape) -> jax.Array:
            return source.objective(x.reshape(shape), source.args)

        yield name, Problem(f, x0, (), prox, bounds=bounds)


def run_peers(problem: Problem) -> dict[str, Trace]:
    traces = {SCIPY: general.scipy_lbfgsb(problem, -np.inf, budget=BUDGET)[:2]}
    if problem.bounds is None:
        run = general.in_jax(general.optax_lbfgs, problem, -np.inf, count=True, budget=BUDGET)
        within = np.searchsorted(run.calls, BUDGET, side="right")
        traces[OPTAX] = (run.calls[:within], run.values[:within])
    return traces


def can_be_improved(problem: Problem, x: np.ndarray, accuracy: float) -> bool:
    """Whether x is not stationary and SciPy, started there, lowers F."""
    lower, upper = problem.bounds or (-np.inf, np.inf)
    x = np.clip(x, lower, upper)
    value, gradient = jax.jit(jax.value_and_grad(problem.f))(x)
    if np.abs(np.clip(x - gradient, lower, upper) - x).max() <= accuracy:
        return False
    polished = general.scipy_lbfgsb(dataclasses.replace(problem, x0=x), -np.inf, budget=500)
    return bool(polished.values[-1] < value - accuracy * max(1, abs(float(value))))


def find_faults(problem: Problem, sol: gmm_jax.Solution, start: float) -> list[str]:
    x, (lower, upper) = np.asarray(sol.x), problem.bounds or (-np.inf, np.inf)
    value = float(jax.jit(problem.f)(x))
    faults = {
        "NaN answer": np.isfinite(start) and not np.isfinite([sol.value, *x]).all(),
        "infeasible": np.any((x < lower) | (x > upper)),
        "wrong value": abs(value - sol.value) > ACCURACY * max(1, abs(value)),
        "false success": sol.success and can_be_improved(problem, x, ACCURACY),
    }
    return [name for name, found in faults.items() if found]


def run_in_float32(problem: Problem) -> tuple[str, bool]:
    with jax.enable_x64(False), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # some problems ask for float64
        try:
            x0 = problem.x0.astype("float32")
            sol = jax.device_get(gmm_jax.solve(problem.f, x0, prox=problem.prox, max_evals=BUDGET))
        except (TypeError, ValueError, OverflowError):
            return "f cannot be traced in float32", False
    wrong = sol.success and can_be_improved(problem, sol.x.astype(float), SINGLE_ACCURACY)
    return gmm_jax.Status(int(sol.status)).name, bool(wrong)


def run_ours(name: str, problem: Problem, traces: dict[str, Trace]) -> Result:
    sol = gmm_jax.solve(
        problem.f, problem.x0, args=problem.args, prox=problem.prox, max_evals=BUDGET, history=True
    )
    assert sol.history is not None
    calls, values = (
        np.asarray(a)[: sol.num_steps + 1] for a in (sol.history.num_evals, sol.history.value)
    )
    bound = dataclasses.replace(problem, f=lambda x: problem.f(x, *problem.args), args=())
    start = traces[SCIPY][1][0]
    return Result(
        name,
        problem.bounds is not None,
        start,
        traces | {OURS: (calls.tolist(), values.tolist())},
        gmm_jax.Status(int(sol.status)).name,
        find_faults(bound, sol, start),
        run_in_float32(bound),
    )


def write(options: Options, results: list[Result]) -> None:
    page = Page(options, "cutest", "CUTEst")
    page.paragraph(
        f"The problems of sif2jax with n up to {MAX_SIZE}, in float64, at {BUDGET} calls of f. A "
        f"solver solves one if it comes within {ACCURACY:g} of the best decrease that any found."
    )
    page.table("Problems solved", "problems", "count", OURS, SCIPY, OPTAX)
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), sharey=True, layout="constrained")
    for ax, kind in zip(axes, ("unconstrained", "bounded")):
        group = [result for result in results if result.bounded == (kind == "bounded")]
        solvers = [OURS, SCIPY] if kind == "bounded" else [OURS, SCIPY, OPTAX]
        if not group:
            continue
        calls = np.array([[result.calls(solver) for solver in solvers] for result in group])
        solved = [f"{count} ({count / len(group):.0%})" for count in np.isfinite(calls).sum(0)]
        page.row(kind, len(group), *solved, *["no bounds"] * (3 - len(solvers)))
        factors = np.geomspace(1, 64, 200)
        ratios = calls / np.minimum(calls.min(1, keepdims=True), BUDGET)
        for solver, column in zip(solvers, ratios.T):
            ax.plot(factors, np.mean(column <= factors[:, None], axis=1), label=solver)
        ax.set_xscale("log", base=2)
        ax.set(title=kind, xlabel="calls of f, over the fewest of any solver", ylim=(0, 1))
        ax.grid(alpha=0.3)
        ax.legend(loc="lower right")
    axes[0].set_ylabel("share of problems solved")
    figure.savefig(options.output / "cutest.png", dpi=110)
    page.paragraph("![Performance profiles](cutest.png)")
    page.table("How gmm_jax ended", "status", "problems")
    for status, count in zip(*np.unique([r.status for r in results], return_counts=True)):
        page.row(status, count)
    faults = [f"{result.name} ({', '.join(result.faults)})" for result in results if result.faults]
    page.paragraph(
        "Each answer is checked outside the solver: it is finite and feasible, and `value` is F "
        f"there. A success is false if the projected gradient exceeds {ACCURACY:g} and 500 calls "
        f"of L-BFGS-B from that point lower F by more than {ACCURACY:g} max(1, |F|). "
        f"Faults found: {'; '.join(faults) or 'none'}."
    )
    page.table("How it ended in float32", "status", "problems")
    for status, count in zip(*np.unique([r.single[0] for r in results], return_counts=True)):
        page.row(status, count)
    page.paragraph(
        f"False successes in float32, by the same test in float64 at {SINGLE_ACCURACY:g}: "
        f"{', '.join(result.name for result in results if result.single[1]) or 'none'}."
    )
    missed = [result.name for result in results if result.calls(OURS) == np.inf]
    page.paragraph(f"Solved by a peer only: {', '.join(missed) or 'none'}.")


def main(options: Options) -> None:
    # Importing sif2jax takes minutes, so the quick mode borrows a problem.
    problems = [("stand-in", SMOOTH["logistic, cancer"]())] if options.quick else load()
    results = []
    for name, problem in problems:
        results.append(run_ours(name, problem, run_peers(problem)))
        print(name, results[-1].status, *results[-1].faults, *results[-1].single, flush=True)
        jax.clear_caches()
    write(options, results)
