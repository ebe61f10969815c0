"""Hock and Schittkowski's constrained problems, with every success checked outside."""

import jax
import numpy as np

import gmm_jax
from benchmarks.peers.constrained import ACCURACY, PEERS, Result, run_peer
from benchmarks.problems import constrained as cases
from benchmarks.problems.constrained import Constrained
from benchmarks.report import Options, Page, geometric_mean


def _is_stationary(problem: Constrained, sol: gmm_jax.Solution) -> bool:
    """By the Lagrangian's projected gradient, computed outside the solver."""
    x = np.asarray(sol.x)
    gradient, pull = jax.jit(
        lambda x, m: (jax.grad(problem.f)(x), jax.vjp(problem.rows, x)[1](m)[0])
    )(x, sol.multipliers[0])
    moved = np.clip(x - gradient - pull, *(problem.bounds or (-np.inf, np.inf)))
    return bool(np.abs(moved - x).max() <= 1e-4 * max(1, np.abs(gradient).max()))


def main(options: Options) -> None:
    page = Page(options, "hock_schittkowski", "Small constrained problems")
    page.paragraph(
        f"In float64. A problem is solved at a point that is feasible to {ACCURACY:g}, with F "
        f"within {ACCURACY:g} max(1, |F|) of the best known."
    )
    # Importing sif2jax takes minutes, so the quick mode borrows a problem.
    suite = [("stand-in", cases.pendulum(10))] if options.quick else cases.hock_schittkowski()
    solved: dict[str, dict[str, int]] = {label: {} for label in ("gmm_jax", *PEERS)}
    names = []
    faults = []
    for name, problem in suite:
        sol = jax.device_get(problem.solve())
        ours = Result(float(sol.value), problem.violation(sol.x), int(sol.num_evals), 0)
        runs = {"gmm_jax": ours} | {method: run_peer(problem, method) for method in PEERS}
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
