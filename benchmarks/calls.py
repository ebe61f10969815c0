"""Calls of the oracle to reach a target, beside the peers."""

from collections.abc import Callable

import jax
import matplotlib.pyplot as plt
import numpy as np

import gmm_jax
from benchmarks import peers, problems
from benchmarks.goals import METHOD, Goal, goals
from benchmarks.report import Options, Page, geometric_mean
from gmm_jax import Method, Status

# A count, and whether the target was reached with it. None where a solver does not apply.
Count = tuple[int, bool] | None
Column = Callable[[Goal], Count]


def ours(method: Method | None = None, budget: int = peers.BUDGET) -> Column:
    def count(goal: Goal) -> Count:
        sol = goal.run(budget) if method is None else goal.solve(method=method, max_evals=budget)
        return (
            (int(sol.num_evals), True) if sol.status == Status.TARGET_REACHED else (budget, False)
        )

    return count


def _count(run: peers.Run) -> Count:
    return min(run.calls[-1], peers.BUDGET), run.reached


def _scipy(goal: Goal, memory: int = 10) -> Count:
    applies = goal.problem.suits_lbfgsb
    return _count(peers.scipy_lbfgsb(goal.problem, goal.target, memory)) if applies else None


def _scipy_with_our_memory(goal: Goal) -> Count:
    state = gmm_jax.gmm().init(goal.problem.x0).solver
    return _scipy(goal, state.metric.stored.size + (state.bundle.errors.size + 1) // 2)


def _in_jax(builder: peers.Builder) -> Column:
    def count(goal: Goal) -> Count:
        if builder is peers.jaxopt_lbfgsb and not goal.problem.suits_lbfgsb:
            return None
        return _count(peers.in_jax(builder, goal.problem, goal.target, count=True, patience=20))

    return count


def _in_float32(goal: Goal) -> str:
    """Default options, and no target: the status, and the share of `F - F*` that is left."""
    problem = goal.problem
    with jax.enable_x64(False):
        x0, args, prox = jax.tree.map(
            lambda a: np.asarray(a, "float32"), (problem.x0, problem.args, problem.prox)
        )
        sol = gmm_jax.solve(problem.f, x0, args=args, prox=prox, geometry=problem.geometry)
    x = np.asarray(sol.x, float)
    value = float(problem.f(x, *goal.args)) + peers.penalty(problem, x)
    left = abs(value - goal.lowest) / (goal.start - goal.lowest)
    return f"{'success' if sol.success else Status(int(sol.status)).name}, {left:.0e}"


def compare(
    page: Page,
    title: str,
    cases: list[tuple[str, Goal]],
    columns: dict[str, Column],
    float32: bool = False,
) -> None:
    """A table of counts, with the ratios of each column to the first."""
    page.table(title, "problem", *columns, *["float32"] * float32)
    rows = []
    for name, goal in cases:
        rows.append([column(goal) for column in columns.values()])
        cells = ["" if c is None else f"{'' if c[1] else '> '}{c[0]}" for c in rows[-1]]
        page.row(name, *cells, *([_in_float32(goal)] if float32 else []))
    ratios = [
        [count[0] / row[0][0] for row in rows if (count := row[i]) and row[0]]
        for i in range(len(columns))
    ]
    for label, summary in (("geometric mean", geometric_mean), ("least", min)):
        cells = [f"**{summary(column):.2f}**" for column in ratios[1:]]
        page.row(f"**over the first column: {label}**", "", *cells, *[""] * float32)


def _plot(options: Options, cases: list[tuple[str, Goal]]) -> None:
    figure, axes = plt.subplots(1, len(cases), figsize=(10, 3.3), layout="constrained")
    for ax, (name, goal) in zip(axes, cases):
        problem, sol = goal.problem, goal.solve(history=True)
        gmm_jax.plot.convergence({"gmm_jax": sol}, optimum=goal.lowest, ax=ax)
        if problem.accbpg:
            runs = {"ABPG-gain": peers.abpg_gain(problem, goal.target)}
        else:
            label, builder = ("optax.lbfgs", peers.optax_lbfgs)
            if problem.prox:
                label, builder = "FISTA with restart", peers.restarted_fista
            runs = {
                "SciPy L-BFGS-B": peers.scipy_lbfgsb(problem, goal.target),
                label: peers.in_jax(builder, problem, goal.target, count=True),
            }
        for label, run in runs.items():
            ax.plot(run.calls, np.minimum.accumulate(run.values) - goal.lowest, label=label)
        ax.set(title=name, ylim=(goal.target - goal.lowest, 2 * (goal.start - goal.lowest)))
        ax.legend()
    figure.savefig(options.output / "convergence.png", dpi=110)


def main(options: Options) -> None:
    smooth, composite, bregman = (
        list(goals(suite, options))
        for suite in (problems.SMOOTH, problems.COMPOSITE, problems.BREGMAN)
    )
    page = Page(options, "calls", "Oracle calls")
    page.paragraph(
        f"{METHOD} A call is one point at which f, its gradient or both are computed. A count "
        "after `>` is a run that stopped short; it enters the means as such. With equal memory, "
        "L-BFGS-B stores as many vectors as our pairs and cuts together. The float32 column is a "
        "run with default options and no target: its outcome, and the share of `F - F*` left."
    )
    columns = {
        "gmm_jax": ours(),
        "SciPy L-BFGS-B": _scipy,
        "with equal memory": _scipy_with_our_memory,
        "optax.lbfgs": _in_jax(peers.optax_lbfgs),
    }
    compare(page, "Smooth", smooth, columns, float32=True)
    columns = {
        "gmm_jax": ours(),
        "SciPy L-BFGS-B": _scipy,
        "jaxopt LBFGSB": _in_jax(peers.jaxopt_lbfgsb),
        "FISTA with restart": _in_jax(peers.restarted_fista),
        "jaxopt ProximalGradient": _in_jax(peers.jaxopt_fista),
    }
    compare(page, "L1, bounds and other terms", composite, columns, float32=True)
    columns = {
        "gmm_jax": ours(),
        "ABPG-gain": lambda goal: _count(peers.abpg_gain(goal.problem, goal.target)),
    }
    compare(page, "Bregman", bregman, columns, float32=True)
    shown = ("softmax, digits, raw", "lasso, 300 x 1000", "Poisson inverse, 200 x 100")
    _plot(options, [c for c in (*smooth, *composite, *bregman) if options.quick or c[0] in shown])
