"""Warm wall-clock time to a target, beside the fastest peer on each problem."""

import statistics
from collections.abc import Callable

from benchmarks import peers, problems
from benchmarks.goals import METHOD, Goal, goals
from benchmarks.report import Options, Page, geometric_mean, seconds, warm_seconds
from gmm_jax import Status

Peer = Callable[[Goal, float], peers.Run | None]

# A peer is given up once it has had this many times our time, and a few seconds for monitoring.
_PATIENCE, _MONITORING_SECONDS = 10, 5.0
_SPECIALIST = "skglm (not in the ratio)"
_SUMMARIES = {"geometric mean": geometric_mean, "median": statistics.median, "least": min}


def _in_jax(builder: peers.Builder) -> Peer:
    def run(goal: Goal, patience: float) -> peers.Run | None:
        if builder is peers.jaxopt_lbfgsb and not goal.problem.suits_lbfgsb:
            return None
        return peers.in_jax(builder, goal.problem, goal.target, count=False, patience=patience)

    return run


def _scipy(goal: Goal, _: float) -> peers.Run | None:
    return peers.scipy_lbfgsb(goal.problem, goal.target) if goal.problem.suits_lbfgsb else None


def _skglm(goal: Goal, _: float) -> peers.Run | None:
    return peers.skglm_solver(goal.problem, goal.target) if goal.problem.datafit else None


GROUPS: dict[str, tuple[problems.Suite, dict[str, Peer]]] = {
    "Smooth": (
        problems.SMOOTH | problems.LARGE,
        {
            "optax.lbfgs": _in_jax(peers.optax_lbfgs),
            "optimistix": _in_jax(peers.optimistix_lbfgs),
            "jaxopt LBFGS": _in_jax(peers.jaxopt_lbfgs),
            "SciPy": _scipy,
        },
    ),
    "L1, bounds and other terms": (
        problems.COMPOSITE,
        {
            "jaxopt ProximalGradient": _in_jax(peers.jaxopt_fista),
            "jaxopt LBFGSB": _in_jax(peers.jaxopt_lbfgsb),
            "SciPy": _scipy,
            _SPECIALIST: _skglm,
        },
    ),
    "Bregman": (
        problems.BREGMAN,
        {"ABPG-gain": lambda goal, _: peers.abpg_gain(goal.problem, goal.target)},
    ),
}


def _cell(warm: float, compiling: float, reached: bool = True) -> str:
    digits = 2 if warm < 0.01 else 1 if warm < 0.1 else 0
    return f"{'' if reached else '> '}{1000 * warm:.{digits}f} ({compiling + warm:.1f})"


def _row(page: Page, name: str, goal: Goal, rivals: dict[str, Peer]) -> float:
    if goal.run().status != Status.TARGET_REACHED:
        raise RuntimeError(f"gmm_jax did not reach the target on {name}.")
    patience = _PATIENCE * seconds(goal.run) + _MONITORING_SECONDS
    runs = {label: run for label, peer in rivals.items() if (run := peer(goal, patience))}
    ours, *others = warm_seconds([goal.run, *(run.repeat for run in runs.values())])
    times = dict(zip(runs, others))
    # A run that stopped short is a lower bound on that peer's time.
    ratio = min(taken for label, taken in times.items() if label != _SPECIALIST) / ours
    cells = [
        _cell(times[k], runs[k].first_seconds, runs[k].reached) if k in runs else "" for k in rivals
    ]
    page.row(name, _cell(ours, goal.compile_seconds), *cells, f"{ratio:.2f}")
    return ratio


def main(options: Options) -> None:
    page = Page(options, "timing", "Wall-clock time")
    page.paragraph(
        f"{METHOD} Each cell has the best warm time in milliseconds, then the first call in "
        "seconds, compilation included. gmm_jax is a jitted `solve(..., target=...)`. A JAX peer "
        "runs one compiled loop of exactly the iterations that it needs, with its set-up left out. "
        "`>` marks a run that stopped short, and counts as if it had arrived. The ratio is the "
        "fastest peer's time over ours."
    )
    for title, (suite, rivals) in GROUPS.items():
        if options.quick:  # skglm's compilation alone takes half a minute
            rivals = {label: peer for label, peer in rivals.items() if label != _SPECIALIST}
        page.table(title, "problem", "gmm_jax", *rivals, "ratio")
        ratios = [_row(page, name, goal, rivals) for name, goal in goals(suite, options)]
        for label, summary in _SUMMARIES.items():
            page.row(f"**{label}**", *[""] * (len(rivals) + 1), f"**{summary(ratios):.2f}**")
