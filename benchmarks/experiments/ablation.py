"""What the cuts, the learned metric and the long memory each contribute."""

import gmm_jax
from benchmarks import goals
from benchmarks.experiments.calls import Column, Count, compare, default
from benchmarks.goals import Goal
from benchmarks.report import Options, Page
from gmm_jax import Method

BUDGET = 2000


def _with(method: Method) -> Column:
    def count(goal: Goal) -> Count:
        sol = goals.solve(goal.problem, method=method, target=goal.target, max_evals=BUDGET)
        reached = sol.status == gmm_jax.Status.TARGET_REACHED
        return int(sol.num_evals) if reached else BUDGET, reached

    return count


def main(options: Options) -> None:
    page = Page(options, "ablation", "Ablation")
    page.paragraph(
        f"Calls of f, up to {BUDGET}, on every third problem. {goals.METHOD} The methods are "
        "`Method()`, `Method(cuts=1)`, `Method(pairs=0)`, `Method(pairs=10)` and `paper_method()`."
    )
    columns = {
        "default": default,
        "no cuts": _with(Method(cuts=1)),
        "no metric": _with(Method(pairs=0)),
        "short memory": _with(Method(pairs=10)),
        "the paper's method": _with(gmm_jax.paper_method()),
    }
    for kind in (goals.SMOOTH, goals.COMPOSITE, goals.BREGMAN, goals.NONSMOOTH):
        suite = dict(list(kind.tuned.items())[::3])
        if cases := list(goals.goals(suite, kind.accuracy, options)):
            compare(page, kind.title, cases, columns)
            if options.quick:
                break
