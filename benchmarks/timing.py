"""Warm wall-clock time to a target, beside the fastest peer on each problem."""

import functools
import statistics
from collections.abc import Callable

import jax
from jax import Array

import gmm_jax
from benchmarks import goals, peers, problems
from benchmarks.calls import MAX_DENSE
from benchmarks.goals import Goal
from benchmarks.report import Options, Page, geometric_mean, seconds, warm_seconds

Peer = Callable[[Goal, float], peers.Run | None]

# A peer is given up once it has had this many times our time, and a few seconds for monitoring.
_PATIENCE, _MONITORING_SECONDS = 10, 2.0
_SPECIALIST = "skglm (not in the ratio)"
_SUMMARIES = {"geometric mean": geometric_mean, "median": statistics.median, "least": min}


def _in_jax(builder: peers.Builder, applies: Callable[[problems.Problem], bool] = bool) -> Peer:
    def run(goal: Goal, patience: float) -> peers.Run | None:
        if not applies(goal.problem):
            return None
        return peers.in_jax(builder, goal.problem, goal.target, count=False, patience=patience)

    return run


def _in_numpy(
    solver: Callable[..., peers.Run], applies: Callable[[problems.Problem], bool] = bool
) -> Peer:
    return lambda goal, _: solver(goal.problem, goal.target) if applies(goal.problem) else None


def _is_small(problem: problems.Problem) -> bool:
    return problem.x0.size <= MAX_DENSE


_LBFGSB = {"SciPy L-BFGS-B": _in_numpy(peers.scipy_lbfgsb, lambda p: p.suits_lbfgsb)}
_DENSE = {"dense BFGS": _in_numpy(peers.dense_bfgs, _is_small)}
_GROUPS: list[tuple[goals.Kind, dict[str, Peer]]] = [
    (
        goals.SMOOTH._replace(tuned=problems.SMOOTH | problems.LARGE),
        {
            "optax.lbfgs": _in_jax(peers.optax_lbfgs),
            "optimistix L-BFGS": _in_jax(peers.optimistix_lbfgs),
            "jaxopt L-BFGS": _in_jax(peers.jaxopt_lbfgs),
            **_LBFGSB,
            "optimistix BFGS": _in_jax(peers.optimistix_bfgs, _is_small),
            **_DENSE,
        },
    ),
    (
        goals.COMPOSITE,
        {
            "jaxopt FISTA": _in_jax(peers.jaxopt_fista),
            "jaxopt L-BFGS-B": _in_jax(peers.jaxopt_lbfgsb, lambda p: p.suits_lbfgsb),
            **_LBFGSB,
            _SPECIALIST: _in_numpy(peers.skglm_solver, lambda p: bool(p.datafit)),
        },
    ),
    (
        goals.BREGMAN,
        _LBFGSB | {"ABPG-gain": _in_numpy(functools.partial(peers.abpg_gain, budget=1000))},
    ),
    (
        goals.KINKED,
        _DENSE | {"SciPy L-BFGS-B": _in_numpy(functools.partial(peers.scipy_lbfgsb, budget=3000))},
    ),
]


def _cell(warm: float, reached: bool = True) -> str:
    digits = 2 if warm < 0.01 else 1 if warm < 0.1 else 0
    return f"{'' if reached else '> '}{1000 * warm:.{digits}f}"


def _row(page: Page, name: str, goal: Goal, rivals: dict[str, Peer]) -> float:
    problem = goal.problem

    @jax.jit
    def solve(x0: Array, args: tuple[Array, ...], target: Array) -> tuple[Array, Array]:
        options = {"prox": problem.prox, "geometry": problem.geometry, "target": target}
        sol = gmm_jax.solve(problem.f, x0, args=args, **options)
        return sol.x, sol.status

    run = functools.partial(solve, *jax.device_put((problem.x0, problem.args, goal.target)))
    if run()[1] != gmm_jax.Status.TARGET_REACHED:
        raise RuntimeError(f"gmm_jax did not reach the target on {name}.")
    patience = _PATIENCE * seconds(run) + _MONITORING_SECONDS
    runs = {label: found for label, peer in rivals.items() if (found := peer(goal, patience))}
    ours, *others = warm_seconds([run, *(found.repeat for found in runs.values())], 0.2)
    times = dict(zip(runs, others))
    counted = [k for k in runs if k != _SPECIALIST]
    ratio = min(times[k] for k in [k for k in counted if runs[k].reached] or counted) / ours
    cells = [_cell(times[k], runs[k].reached) if k in runs else "" for k in rivals]
    page.row(name, _cell(ours), *cells, f"{ratio:.2f}")
    return ratio


def main(options: Options) -> None:
    page = Page(options, "timing", "Wall-clock time")
    page.paragraph(
        f"{goals.METHOD} Each cell has the best warm time in milliseconds. gmm_jax is a jitted "
        "`solve(..., target=...)`. A JAX peer runs one compiled loop of exactly the iterations that "
        "it needs, with its set-up left out. SciPy and dense BFGS call a jitted oracle. `>` marks a "
        "run that stopped short. The ratio is the time of the fastest peer that arrived, over ours."
    )
    for kind, rivals in _GROUPS:
        if options.quick:  # skglm's compilation alone takes half a minute
            rivals = {label: peer for label, peer in rivals.items() if label != _SPECIALIST}
        page.table(kind.title, "problem", "gmm_jax", *rivals, "ratio")
        ratios = [
            _row(page, *case, rivals) for case in goals.goals(kind.tuned, kind.accuracy, options)
        ]
        for label, summary in _SUMMARIES.items():
            page.row(f"**{label}**", *[""] * (len(rivals) + 1), f"**{summary(ratios):.2f}**")
