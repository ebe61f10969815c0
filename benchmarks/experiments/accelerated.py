"""Calls of `accelerated_method`, beside the paper's method and FISTA."""

from typing import Any

import numpy as np

import gmm_jax
from benchmarks import goals
from benchmarks.peers import general
from benchmarks.problems import standard
from benchmarks.report import Options, Page, geometric_mean

EPSILON, MEMORY, BUDGET = 1e-4, 16, 30_000


def _calls(problem: standard.Problem, target: float, method: Any) -> int:
    return int(
        goals.solve(problem, method=method, target=target, tol=0, max_evals=BUDGET).num_evals
    )


def on_the_papers_problem(page: Page, sizes: list[int], temperatures: list[float]) -> None:
    methods = {
        "accelerated": gmm_jax.accelerated_method(MEMORY),
        "`memory=0`": gmm_jax.accelerated_method(0),
        "`paper_method`": gmm_jax.paper_method(MEMORY, delta=EPSILON / 2),
    }
    page.table(f"The paper's problem (41), to `f - f* = {EPSILON:g}`", "mu, n", *methods)
    rows = []
    for mu in temperatures:
        for size in sizes:
            problem = standard.log_sum_exp(size, mu)
            target = float(problem.f(np.zeros(size), *problem.args)) + EPSILON
            rows.append([_calls(problem, target, method) for method in methods.values()])
            page.row(f"{mu}, {size}", *(f"{'> ' * (c == BUDGET)}{c}" for c in rows[-1]))
    means = [f"**{geometric_mean(row[i] / row[0] for row in rows):.2f}**" for i in (1, 2)]
    page.row("**over the first column: geometric mean**", "", *means)


def on_lassos(page: Page, options: Options) -> None:
    title = f"L1 problems, until `F - F*` has fallen by {goals.COMPOSITE.accuracy:g}"
    page.table(title, "problem", "accelerated", "FISTA with backtracking and restart")
    suite = {name: build for name, build in standard.COMPOSITE.items() if name[:2] in ("la", "L1")}
    ratios = []
    for name, goal in goals.goals(suite, goals.COMPOSITE.accuracy, options):
        ours = _calls(goal.problem, goal.target, gmm_jax.accelerated_method(MEMORY))
        run = general.in_jax(
            general.restarted_fista, goal.problem, goal.target, count=True, budget=BUDGET
        )
        ratios.append(run.calls[-1] / ours)
        page.row(
            name,
            f"{'> ' * (ours == BUDGET)}{ours}",
            f"{'' if run.reached else '> '}{run.calls[-1]}",
        )
    page.row("**over the first column: geometric mean**", "", f"**{geometric_mean(ratios):.2f}**")


def main(options: Options) -> None:
    page = Page(options, "accelerated", "The accelerated method")
    page.paragraph(
        f"Calls of f in float64, with a memory of {MEMORY} and one seed. A count after `>` is a "
        "run that stopped short; it enters the means as such. The paper's own figures are in "
        "[its tables](tables.md)."
    )
    if options.quick:
        on_the_papers_problem(page, [10], [0.05])
        return
    on_the_papers_problem(page, [100, 250, 500], [0.05, 0.01])
    on_lassos(page, options)
