"""Runs to the end on large nonsmooth problems and in float32, and small networks on a budget."""

import dataclasses
import itertools
from typing import Any

import jax
import numpy as np

import gmm_jax
from benchmarks import goals
from benchmarks.goals import Goal
from benchmarks.peers import general
from benchmarks.problems import networks, nonsmooth
from benchmarks.report import Options, Page

# A run is at the known value within this, times its size or 1.
_ACCURACY = 1e-4
_NETWORK_CALLS = 2000


def _status(sol: gmm_jax.Solution) -> str:
    return gmm_jax.Status(int(sol.status)).name


def haarala(page: Page, sizes: list[int], count: int) -> None:
    title = "Haarala's problems: the status, the calls, and the error over max(1, |F*|)"
    page.table(title, "problem", *(f"n = {size}" for size in sizes))
    sets, solved = [nonsmooth.haarala(size) for size in sizes], []
    for name in list(sets[0])[:count]:
        runs = [(goals.solve(found[name][0]), found[name][1]) for found in sets]
        errors = [(float(sol.value) - least) / max(1, abs(least)) for sol, least in runs]
        solved.append([sol.success and e <= _ACCURACY for (sol, _), e in zip(runs, errors)])
        page.row(
            name, *(f"{_status(s)}, {s.num_evals}, {e:.0e}" for (s, _), e in zip(runs, errors))
        )
    page.row(f"**`CONVERGED` within {_ACCURACY:g}**", *(f"**{k}**" for k in np.sum(solved, 0)))


def variation_inside_f(page: Page, sizes: list[int], seeds: int) -> None:
    title = "Total variation inside f, on noisy steps: the status, the calls, and the error over F*"
    page.table(title, "samples, seed", "default", "`Method(pairs=50)`")
    for size, seed in itertools.product(sizes, range(seeds)):
        problem = nonsmooth.noisy_steps(size, seed)
        least = nonsmooth.denoising_optimum(*problem.args)
        runs = [goals.solve(problem, method=gmm_jax.Method(pairs=k)) for k in (None, 50)]
        cells = [f"{_status(s)}, {s.num_evals}, {s.value / least - 1:.0e}" for s in runs]
        page.row(f"{size}, {seed}", *cells)


def vertices(page: Page, seeds: int) -> None:
    title = f"{seeds} maxima of 200 affine functions, n=30, in float32: the error over F*"
    page.table(title, "`CONVERGED`", "median", "9 in 10", "worst")
    errors, successes = [], 0
    for problem in map(nonsmooth.max_of_affine, range(seeds)):
        with jax.enable_x64(False):
            sol = goals.solve(problem)
        slopes, offsets = problem.args
        errors.append(
            np.max(slopes @ sol.x + offsets) / nonsmooth.affine_program(*problem.args).fun - 1
        )
        successes += bool(sol.success)
    page.row(successes, *(f"{e:.0e}" for e in np.quantile(errors, [0.5, 0.9, 1])))


def edges(page: Page, seeds: int) -> None:
    title = f"{seeds} starts on a nearly level edge, n=5: successes before half the way down"
    page.table(title, "slope along it, over that across", "float64", "float32")
    for slope in (1e-2, 1e-3, 1e-4, 1e-5, 1e-6):
        counts = []
        for double in (True, False):
            with jax.enable_x64(double):
                runs = [goals.solve(nonsmooth.slight_edge(slope, seed)) for seed in range(seeds)]
            counts.append(sum(bool(sol.success and sol.value - 1 > slope / 2) for sol in runs))
        page.row(f"{slope:.0e}", *counts)


def _in_float32(goal: Goal) -> str:
    problem = goal.problem
    with jax.enable_x64(False):
        x0, args = jax.tree.map(lambda a: np.asarray(a, "float32"), (problem.x0, problem.args))
        sol = goals.solve(dataclasses.replace(problem, x0=x0, args=args))
    x = np.asarray(sol.x, float)
    value = float(problem.f(x, *problem.args)) + general.penalty(problem, x)
    left = abs(value - goal.lowest) / (goal.start - goal.lowest)
    return f"{_status(sol)}, {sol.num_evals}, {left:.0e}"


def to_the_end(page: Page, options: Options) -> None:
    title = "With no options: the status and the calls, and in float32 the share of `F - F*` left"
    page.table(title, "problem", "float64", "float32")
    for kind in (goals.SMOOTH, goals.COMPOSITE, goals.BREGMAN, goals.NONSMOOTH)[
        : 1 if options.quick else 4
    ]:
        suite = (
            kind.tuned | kind.held_out | (nonsmooth.WITH_PROX if kind is goals.NONSMOOTH else {})
        )
        for name, goal in goals.goals(suite, kind.accuracy, options):
            page.row(name, f"{_status(goal.default)}, {goal.default.num_evals}", _in_float32(goal))


def _self_scaled(problem: Any, f: Any) -> general.Iteration:
    import ssbroyden_optimistix

    return general.from_optimistix(ssbroyden_optimistix.SSBFGS(0.0, 0.0), problem, f)


def small_networks(page: Page, calls: int, suite: Any) -> None:
    columns = ("gmm_jax", "dense BFGS", "self-scaled BFGS", "L-BFGS-B")
    page.table(f"Physics-informed networks: the loss after {calls} calls", "network", *columns)
    for name, build in suite.items():
        problem = build()
        runs = (
            general.dense_bfgs(problem, -np.inf, calls),
            general.in_jax(_self_scaled, problem, -1.0, count=False, budget=calls),
            general.scipy_lbfgsb(problem, -np.inf, budget=calls),
        )
        losses = [goals.solve(problem, max_evals=calls).value, *(np.nanmin(r.values) for r in runs)]
        page.row(name + " (held out)" * (name in networks.HELD_OUT), *(f"{v:.1e}" for v in losses))


def main(options: Options) -> None:
    page = Page(options, "hard", "Large nonsmooth problems, float32 and networks")
    page.paragraph(
        "Default options. The first five of Haarala's problems are convex. The others may have "
        "local minima above the known value. Self-scaled BFGS is `ssbroyden-optimistix`."
    )
    if options.quick:
        haarala(page, [50], 1)
        variation_inside_f(page, [20], 1)
    else:
        haarala(page, [50, 200, 1000], 10)
        variation_inside_f(page, [200, 400], 3)
        vertices(page, 100)
        edges(page, 20)
        small_networks(page, _NETWORK_CALLS, networks.NETWORKS | networks.HELD_OUT)
    to_the_end(page, options)
