"""Calls of the oracle to reach a target, beside the peers."""

from collections.abc import Callable

import matplotlib.pyplot as plt
import numpy as np

import gmm_jax
from benchmarks import goals
from benchmarks.goals import Goal
from benchmarks.peers import general
from benchmarks.report import Options, Page, geometric_mean

# A count, and whether the target was reached with it. None where a solver does not apply.
Count = tuple[int, bool] | None
Column = Callable[[Goal], Count]

# A dense matrix is of no use beyond this size.
MAX_DENSE = 1000
# The fall in `F - F*` that counts as a good answer, when judging what the ending costs.
_GOOD = 1e-9


def default(goal: Goal) -> Count:
    return goal.calls_to(goal.accuracy)


def _count(run: general.Run) -> Count:
    return run.calls[-1] if run.reached else general.BUDGET, run.reached


def _lbfgsb(goal: Goal) -> Count:
    return (
        _count(general.scipy_lbfgsb(goal.problem, goal.target))
        if goal.problem.suits_lbfgsb
        else None
    )


def _dense(goal: Goal) -> Count:
    return _count(general.dense_bfgs(goal.problem, goal.target))


def _dense_on_smooth(goal: Goal) -> Count:
    problem, target = goal.problem, goal.target
    own = general.dense_bfgs(problem, target)
    return _count(general.best(own, general.scipy_bfgs(problem, target, budget=own.calls[-1])))


def _fista(goal: Goal) -> Count:
    return _count(
        general.in_jax(general.restarted_fista, goal.problem, goal.target, count=True, patience=20)
    )


def compare(
    page: Page,
    title: str,
    cases: list[tuple[str, Goal]],
    columns: dict[str, Column],
    best: bool = False,
) -> None:
    """A table of counts, with the ratios of each column to the first."""
    page.table(title, "problem", *columns, *["the better peer"] * best)
    rows = []
    for name, goal in cases:
        row = [column(goal) for column in columns.values()]
        rows.append(row + [min(count for count in row[1:] if count)] * best)
        page.row(name, *("" if c is None else f"{'' if c[1] else '> '}{c[0]}" for c in rows[-1]))
    ratios = [[c[0] / row[0][0] for row in rows if (c := row[i])] for i in range(1, len(rows[0]))]
    for label, summary in (("geometric mean", geometric_mean), ("least", min)):
        page.row(
            f"**over the first column: {label}**", "", *(f"**{summary(r):.2f}**" for r in ratios)
        )


def _endings(page: Page, cases: list[tuple[str, Goal]]) -> None:
    ratios = {name: int(goal.default.num_evals) / goal.calls_to(_GOOD)[0] for name, goal in cases}
    worst = max(ratios, key=ratios.__getitem__)
    failed = [name for name, goal in cases if not goal.default.success]
    page.paragraph(
        f"With no options, a run takes {geometric_mean(ratios.values()):.2f} times the calls that "
        f"reduce `F - F*` by {_GOOD:g} (geometric mean), and {ratios[worst]:.1f} at worst "
        f"({worst}). Runs that are no success: {'; '.join(failed) or 'none'}."
    )


def _plot(options: Options, cases: list[tuple[str, Goal]]) -> None:
    figure, axes = plt.subplots(1, len(cases), figsize=(10, 3.3), layout="constrained")
    for ax, (name, goal) in zip(axes, cases):
        problem = goal.problem
        gmm_jax.plot.convergence({"gmm_jax": goal.default}, optimum=goal.lowest, ax=ax)
        runs = {"SciPy L-BFGS-B": general.scipy_lbfgsb(problem, goal.target, budget=1500)}
        if problem.prox is None:
            runs["dense BFGS"] = general.dense_bfgs(problem, goal.target)
        else:
            runs["FISTA with restart"] = general.in_jax(
                general.restarted_fista, problem, goal.target, count=True
            )
        for label, run in runs.items():
            ax.plot(run.calls, np.minimum.accumulate(run.values) - goal.lowest, label=label)
        longest = min(max(run.calls[-1] for run in runs.values()), 6 * default(goal)[0])
        ax.set(
            title=name,
            xlim=(0, longest),
            ylim=(goal.target - goal.lowest, 2 * (goal.start - goal.lowest)),
        )
        ax.legend()
    figure.savefig(options.output / "convergence.png", dpi=110)


def main(options: Options) -> None:
    page = Page(options, "calls", "Oracle calls")
    page.paragraph(
        f"{goals.METHOD} A call is one point at which f, its gradient or both are computed. A "
        "count after `>` is a run that stopped short; it enters the means as such. Dense BFGS is "
        "the best of a start from the identity and one scaled by the first pair, both with a weak "
        "Wolfe search, and on smooth problems SciPy's own. On the Bregman problems L-BFGS-B has "
        "bounds, and on a simplex the variables z of `x = z / sum(z)`."
    )
    rivals = (
        (goals.SMOOTH, {"L-BFGS-B": _lbfgsb, "dense BFGS": _dense_on_smooth}),
        (goals.COMPOSITE, {"L-BFGS-B": _lbfgsb, "FISTA with restart": _fista}),
        (goals.BREGMAN, {"L-BFGS-B": _lbfgsb}),
        (goals.NONSMOOTH, {"dense BFGS": _dense}),
    )
    seen: dict[str, Goal] = {}
    for kind, columns in rivals:
        every = []
        for suite, suffix in ((kind.tuned, ""), (kind.held_out, ", held out of the tuning")):
            if cases := list(goals.goals(suite, kind.accuracy, options)):
                compare(
                    page,
                    kind.title + suffix,
                    cases,
                    {"gmm_jax": default} | columns,
                    kind is goals.SMOOTH,
                )
                every += cases
        if kind is not goals.NONSMOOTH:
            _endings(page, every)
        seen |= dict(every)
    shown = ("logistic, cancer, raw", "lasso, 300 x 1000", "multiclass hinge, digits")
    _plot(options, [case for case in seen.items() if case[0] in shown] or list(seen.items())[:2])
