"""Warm wall-clock time to a target, beside the fastest peer on each problem."""

import functools
import importlib.util
import statistics
from collections.abc import Callable

import jax
from jax import Array

import gmm_jax
from benchmarks import goals, peers, problems, specialists
from benchmarks.calls import MAX_DENSE
from benchmarks.goals import Goal
from benchmarks.report import Options, Page, geometric_mean, seconds, warm_seconds

Peer = Callable[[Goal, float], peers.Run | None]

# A peer is given up once it has had this many times our time, and a few seconds for monitoring.
_PATIENCE, _MONITORING_SECONDS = 10, 2.0
# Its update multiplies two matrices, so beyond this size it takes seconds.
_MAX_SCIPY_BFGS = 250
_LIMITED_MEMORY = ("optax.lbfgs", "optimistix L-BFGS", "jaxopt L-BFGS", "SciPy L-BFGS-B")
_SPECIALIST = "skglm (not in the ratio)"
_HAS_ALPAQA = importlib.util.find_spec("alpaqa") is not None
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
            "SciPy BFGS": _in_numpy(peers.scipy_bfgs, lambda p: p.x0.size <= _MAX_SCIPY_BFGS),
            **_DENSE,
        },
    ),
    (
        goals.COMPOSITE,
        {
            "jaxopt FISTA": _in_jax(peers.jaxopt_fista),
            "jaxopt L-BFGS-B": _in_jax(peers.jaxopt_lbfgsb, lambda p: p.suits_lbfgsb),
            **_LBFGSB,
            "alpaqa PANOC": _in_numpy(specialists.panoc, lambda p: _HAS_ALPAQA and p.suits_lbfgsb),
            _SPECIALIST: _in_numpy(specialists.skglm_solver, lambda p: bool(p.datafit)),
        },
    ),
    (
        goals.BREGMAN,
        {
            **_LBFGSB,
            "multiplicative updates": _in_jax(specialists.multiplicative),
            "ABPG-gain": _in_numpy(functools.partial(specialists.abpg_gain, budget=1000)),
            "away-step Frank-Wolfe": _in_numpy(specialists.away_steps, lambda p: p.on_simplex),
        },
    ),
    (goals.LONG_BREGMAN, _LBFGSB | {"multiplicative updates": _in_jax(specialists.multiplicative)}),
    (
        goals.KINKED,
        _DENSE | {"SciPy L-BFGS-B": _in_numpy(functools.partial(peers.scipy_lbfgsb, budget=3000))},
    ),
]


def _cell(warm: float, reached: bool = True) -> str:
    digits = 2 if warm < 0.01 else 1 if warm < 0.1 else 0
    return f"{'' if reached else '> '}{1000 * warm:.{digits}f}"


def _row(page: Page, name: str, goal: Goal, rivals: dict[str, Peer]) -> tuple[float, float]:
    """The ratios to the fastest peer, and to the fastest of limited memory."""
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

    def ratio(labels: list[str]) -> float:
        arrived = [k for k in labels if runs[k].reached] or labels
        return min((times[k] for k in arrived), default=float("nan")) / ours

    ratios = (
        ratio([k for k in runs if k != _SPECIALIST]),
        ratio([k for k in runs if k in _LIMITED_MEMORY]),
    )
    cells = [_cell(times[k], runs[k].reached) if k in runs else "" for k in rivals]
    page.row(name, _cell(ours), *cells, f"{ratios[0]:.2f}")
    return ratios


def main(options: Options) -> None:
    page = Page(options, "timing", "Wall-clock time")
    page.paragraph(
        f"{goals.METHOD} Each cell has the best warm time in milliseconds. gmm_jax is a jitted "
        "`solve(..., target=...)`. A JAX peer runs one compiled loop of exactly the iterations "
        "that it needs, with its set-up left out. SciPy, alpaqa and dense BFGS call a jitted "
        "oracle; accbpg and skglm have their own. `>` marks a run that stopped short. The ratio "
        "is the time of the fastest peer that arrived, over ours."
    )
    for kind, rivals in _GROUPS:
        if options.quick:  # skglm's compilation alone takes half a minute
            rivals = {label: peer for label, peer in rivals.items() if label != _SPECIALIST}
        if not (cases := list(goals.goals(kind.tuned, kind.accuracy, options))):
            continue
        page.table(kind.title, "problem", "gmm_jax", *rivals, "ratio")
        ratios, limited = zip(*(_row(page, *case, rivals) for case in cases))
        for label, summary in _SUMMARIES.items():
            page.row(f"**{label}**", *[""] * (len(rivals) + 1), f"**{summary(ratios):.2f}**")
        if kind.title in (goals.SMOOTH.title, goals.BREGMAN.title):
            page.paragraph(
                "Over the fastest variant of L-BFGS alone, the geometric mean is "
                f"{geometric_mean(limited):.2f}."
            )
