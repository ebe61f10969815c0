"""Large constrained problems and an image, beside SLSQP, trust-constr and a primal-dual method."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import gmm_jax
from benchmarks.peers.constrained import ACCURACY, PATIENCE, PEERS, Result, primal_dual, run_peer
from benchmarks.problems import constrained as cases
from benchmarks.report import Options, Page, geometric_mean, seconds, warm_seconds


def large(page: Page, suite: dict[str, Any]) -> None:
    columns = ("status", "calls", "gmm_jax", *PEERS, "ratio")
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
        peers = [run_peer(problem, method, least) for method in PEERS]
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
            f"{ratios[-1]:.2f}",
        )
    page.row("**geometric mean**", "", "", "", "", "", f"**{geometric_mean(ratios):.1f}**")
    page.paragraph(
        "The status is that of a run with a budget of 100,000, whose F is the reference. The calls "
        f"and times are until a problem is solved. Peers are stopped after {PATIENCE:g} seconds. "
        "trust-constr has sparse Jacobians and exact Hessian products."
    )


def deblurring(page: Page, side: int) -> None:
    seen = jnp.asarray(cases.blurred_image(side))
    sol = jax.device_get(cases.deblur(seen, history=True))
    target = sol.value * (1 + ACCURACY)
    calls = int(sol.history.num_evals[np.argmax(sol.history.value <= target)])
    ours = functools.partial(jax.jit(lambda seen: cases.deblur(seen, max_evals=calls).x), seen)

    def iterations(step: float) -> int:
        for count in np.geomspace(100, 20_000, 24).astype(int):
            x = primal_dual(seen, step, count)
            variation = jnp.sum(jnp.linalg.norm(cases.image_gradient(x), axis=0))
            if cases.misfit(x, seen) + cases.WEIGHT * variation <= target:
                break
        return int(count)

    count, step = min((iterations(step), step) for step in (1.0, 1.5, 1.9))
    ours()
    times = warm_seconds([ours, functools.partial(primal_dual, seen, step, count)], 1.0)
    title = f"Deblurring {side} x {side} with isotropic total variation and x >= 0"
    page.table(title, "solver", "calls", "warm seconds", "over gmm_jax")
    for label, used, taken in zip(("gmm_jax", f"primal-dual, step {step}"), (calls, count), times):
        page.row(label, used, f"{taken:.2f}", f"{taken / times[0]:.2f}")
    page.paragraph(
        f"The default run ends {gmm_jax.Status(int(sol.status)).name} after {sol.num_evals} calls, "
        "and its F is the reference. The peer is Condat and Vu's, with the best of three steps."
    )


def main(options: Options) -> None:
    page = Page(options, "constrained", "Large constrained problems")
    page.paragraph(
        f"In float64. A problem is solved at a point that is feasible to {ACCURACY:g}, with F "
        f"within {ACCURACY:g} max(1, |F|) of the best known, and the image at {ACCURACY:g} of F."
    )
    if options.quick:
        large(page, {"small": lambda: cases.pendulum(10)})
        return
    large(page, cases.LARGE)
    deblurring(page, 128)
