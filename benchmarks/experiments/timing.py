"""Warm wall-clock time to a target, beside the fastest peer on each problem."""

import functools
import importlib.util
import statistics
from collections.abc import Callable

import jax
from jax import Array

import gmm_jax
from benchmarks import goals
from benchmarks.experiments.calls import MAX_DENSE
from benchmarks.goals import Goal
from benchmarks.peers import general, specialists
from benchmarks.problems import standard
from benchmarks.report import Options, Page, geometric_mean, seconds, warm_seconds

Peer = Callable[[Goal, float], general.Run | None]

# A peer is given up once it has had this many times our time, and a few seconds for monitoring.
_PATIENCE, _MONITORING_SECONDS = 10, 2.0
# Its update multiplies two matrices, so beyond this size it takes seconds.
_MAX_SCIPY_BFGS = 250
_LIMITED_MEMORY = ("optax.lbfgs", "optimistix L-BFGS", "jaxopt L-BFGS", "SciPy L-BFGS-B")
_SKGLM = "skglm (not in the ratio)"
_NEWTON = "scikit-learn newton-cholesky (not in the ratio)"
_HAS_ALPAQA = importlib.util.find_spec("alpaqa") is not None
_SUMMARIES = {"geometric mean": geometric_mean, "median": statistics.median, "least": min}


def in_jax(builder: general.Builder, applies: Callable[[standard.Problem], bool] = bool) -> Peer:
    def run(goal: Goal, patience: float) -> general.Run | None:
        if not applies(goal.problem):
            return None
        return general.in_jax(builder, goal.problem, goal.target, count=False, patience=patience)

    return run


def _in_numpy(
    solver: Callable[..., general.Run], applies: Callable[[standard.Problem], bool] = bool
) -> Peer:
    return lambda goal, _: solver(goal.problem, goal.target) if applies(goal.problem) else None


def _is_small(problem: standard.Problem) -> bool:
    return problem.x0.size <= MAX_DENSE


_LBFGSB = {"SciPy L-BFGS-B": _in_numpy(general.scipy_lbfgsb, lambda p: p.suits_lbfgsb)}
_DENSE = {"dense BFGS": _in_numpy(general.dense_bfgs, _is_small)}
_GROUPS: list[tuple[goals.Kind, dict[str, Peer]]] = [
    (
        goals.SMOOTH._replace(tuned=standard.SMOOTH | standard.LARGE),
        {
            "optax.lbfgs": in_jax(general.optax_lbfgs),
            "optimistix L-BFGS": in_jax(general.optimistix_lbfgs),
            "jaxopt L-BFGS": in_jax(general.jaxopt_lbfgs),
            **_LBFGSB,
            "optimistix BFGS": in_jax(general.optimistix_bfgs, _is_small),
            "SciPy BFGS": _in_numpy(general.scipy_bfgs, lambda p: p.x0.size <= _MAX_SCIPY_BFGS),
            **_DENSE,
            _NEWTON: _in_numpy(specialists.newton_cholesky, lambda p: bool(p.glm)),
        },
    ),
    (
        goals.COMPOSITE,
        {
            "jaxopt FISTA": in_jax(general.jaxopt_fista),
            "jaxopt L-BFGS-B": in_jax(general.jaxopt_lbfgsb, lambda p: p.suits_lbfgsb),
            **_LBFGSB,
            "alpaqa PANOC": _in_numpy(specialists.panoc, lambda p: _HAS_ALPAQA and p.suits_lbfgsb),
            _SKGLM: _in_numpy(specialists.skglm_solver, lambda p: bool(p.datafit)),
        },
    ),
    (
        goals.BREGMAN,
        {
            **_LBFGSB,
            "multiplicative updates": in_jax(specialists.multiplicative),
            "ABPG-gain": _in_numpy(functools.partial(specialists.abpg_gain, budget=1000)),
            "away-step Frank-Wolfe": _in_numpy(specialists.away_steps, lambda p: p.on_simplex),
        },
    ),
    (goals.LONG_BREGMAN, _LBFGSB | {"multiplicative updates": in_jax(specialists.multiplicative)}),
    (
        goals.NONSMOOTH,
        _DENSE
        | {"SciPy L-BFGS-B": _in_numpy(functools.partial(general.scipy_lbfgsb, budget=3000))},
    ),
]


def _cell(warm: float, reached: bool = True) -> str:
    digits = 2 if warm < 0.01 else 1 if warm < 0.1 else 0
    return f"{'' if reached else '> '}{1000 * warm:.{digits}f}"


def row(page: Page, name: str, goal: Goal, rivals: dict[str, Peer]) -> dict[str, float]:
    """The time of each peer that applies over ours, and that of the fastest of two groups."""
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

    fastest = ratio([k for k in runs if k not in (_SKGLM, _NEWTON)])
    cells = [_cell(times[k], runs[k].reached) if k in runs else "" for k in rivals]
    page.row(name, _cell(ours), *cells, f"{fastest:.2f}")
    groups = {"fastest": fastest, "L-BFGS": ratio([k for k in runs if k in _LIMITED_MEMORY])}
    return {label: taken / ours for label, taken in times.items()} | groups


def main(options: Options) -> None:
    page = Page(options, "timing", "Wall-clock time")
    page.paragraph(
        "Each cell has the best warm time in milliseconds. The ratio is the time of the fastest "
        "peer that arrived, over ours. The [method](#method) is at the end."
    )
    for kind, rivals in _GROUPS:
        if options.quick:  # skglm's compilation alone takes half a minute
            rivals = {label: peer for label, peer in rivals.items() if label != _SKGLM}
        if not (cases := list(goals.goals(kind.tuned, kind.accuracy, options))):
            continue
        page.table(kind.title, "problem", "gmm_jax", *rivals, "ratio")
        rows = [row(page, *case, rivals) for case in cases]
        by_peer = ([found[label] for found in rows if label in found] for label in rivals)
        means = [f"**{geometric_mean(own):.2f}**" if own else "" for own in by_peer]
        page.row("**each over gmm_jax: geometric mean**", "", *means, "")
        for label, summary in _SUMMARIES.items():
            ratio = summary([found["fastest"] for found in rows])
            page.row(f"**{label}**", *[""] * (len(rivals) + 1), f"**{ratio:.2f}**")
        if kind.title in (goals.SMOOTH.title, goals.BREGMAN.title):
            page.paragraph(
                "Over the fastest variant of L-BFGS alone, the geometric mean is "
                f"{geometric_mean(found['L-BFGS'] for found in rows):.2f}."
            )
    page.paragraph("## Method")
    page.paragraph(goals.METHOD)
    page.paragraph(
        "- gmm_jax is a jitted `solve(..., target=...)`.\n"
        "- A JAX peer runs one compiled loop of exactly the iterations that it needs, with its "
        "set-up left out.\n"
        "- SciPy, alpaqa and dense BFGS call a jitted oracle. accbpg has its own.\n"
        "- skglm and scikit-learn are written for one model. They run at the loosest tolerance "
        "that reaches the goal.\n"
        "- `>` marks a run that stopped short, which enters its own column's mean as such."
    )
