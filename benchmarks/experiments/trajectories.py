"""Optimal control from zeros, beside SLSQP and IPOPT, and warm starts in a closed loop."""

import functools
import time

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import gmm_jax
from benchmarks.peers.constrained import Result, run_peer
from benchmarks.problems.trajectories import TASKS, Task
from benchmarks.report import Options, Page, geometric_mean, seconds

# A run is right within this of the least F that any solver finds, and this close to its rows.
_RIGHT = {"float64": 1e-6, "float32": 1e-3}


def by_ipopt(task: Task, size: int) -> Result:
    """With sparse Jacobians and exact Hessians. Building them is not timed."""
    import casadi

    problem = task.problem(size)
    x = casadi.SX.sym("x", problem.x0.size)
    z = casadi.vertsplit(x, problem.x0.size // len(task.limits))
    effort = sum(map(casadi.sumsqr, z[len(task.first) :])) / z[0].shape[0]
    programme = {"x": x, "f": effort, "g": casadi.vertcat(*task.rows(z, casadi))}
    quiet = {"print_time": False, "ipopt.print_level": 0, "ipopt.sb": "yes"}
    solver = casadi.nlpsol("ipopt", "ipopt", programme, quiet | {"ipopt.bound_relax_factor": 0})
    assert problem.bounds is not None
    began = time.perf_counter()
    found = solver(x0=problem.x0, lbx=problem.bounds[0], ubx=problem.bounds[1], lbg=0, ubg=0)
    taken = time.perf_counter() - began
    violation = problem.violation(found["x"].full().ravel())
    return Result(float(found["f"]), violation, solver.stats()["n_call_nlp_f"], taken)


def _ours(task: Task, size: int, dtype: str) -> Result:
    problem = task.problem(size)
    with jax.enable_x64(dtype == "float64"):
        run = jax.jit(lambda budget: problem.solve(max_evals=budget))
        run(1)
        found = []
        taken = seconds(lambda: found.append(run(1000)) or found)
        sol = jax.device_get(found[0])
    violation = problem.violation(sol.x.astype(float)) if sol.success else np.inf
    return Result(float(sol.value), violation, int(sol.num_evals), taken)


def _cell(run: Result, least: float, accuracy: float) -> str:
    if not run.violation <= accuracy:
        return "fails"
    higher = "" if run.value <= least * (1 + accuracy) else f", at {run.value / least:.2f} F"
    return f"{run.calls}; {run.seconds:.3f}{higher}"


def cold(page: Page, names: list[str], size: int, dtypes: list[str], with_slsqp: bool) -> None:
    peers = ["SLSQP"] * with_slsqp + ["IPOPT"]
    page.table(f"About {size} variables: calls of f; warm seconds", "problem", *dtypes, *peers)
    ratios = []
    for name in names:
        task = TASKS[name]
        runs = {dtype: _ours(task, size, dtype) for dtype in dtypes}
        runs |= {"SLSQP": run_peer(task.problem(size), "SLSQP")} if with_slsqp else {}
        runs["IPOPT"] = by_ipopt(task, size)
        least = min((run.value for run in runs.values() if run.violation < 1e-8), default=np.nan)
        page.row(name, *(_cell(run, least, _RIGHT.get(k, 1e-6)) for k, run in runs.items()))
        if with_slsqp and runs["SLSQP"].solves(least):
            ratios.append(np.divide(runs[dtypes[0]][2:], runs["SLSQP"][2:]))
    if ratios:
        calls, taken = map(geometric_mean, zip(*ratios))
        page.paragraph(
            f"Where SLSQP arrives, we take {calls:.2f} of its calls and {taken:.2f} of its time."
        )


def closed_loop(page: Page, dtype: str, steps: int, knots: int = 20, dt: float = 0.1) -> None:
    def advance(state: Array, torque: Array) -> Array:
        speed = state[1] + dt * (torque - 9.8 * jnp.sin(state[0]))
        return jnp.stack([state[0] + dt * speed, speed])

    def cost(z: Array, _: Array) -> Array:
        return jnp.sum((z[0] - np.pi) ** 2 + 0.1 * z[1] ** 2 + 0.01 * z[2] ** 2)

    def motion(z: Array, now: Array) -> Array:
        return z[:2] - advance(jnp.hstack([now[:, None], z[:2, :-1]]), z[2])

    limits = np.array([np.inf, np.inf, 8])[:, None]
    with jax.enable_x64(dtype == "float64"):
        plan = functools.partial(
            gmm_jax.solve,
            cost,
            jnp.zeros((3, knots)),
            prox=gmm_jax.prox.box(-limits, limits),
            constraints=gmm_jax.constraint(motion, lower=0, upper=0),
        )

        def control(carry: tuple, push: Array) -> tuple:
            now, state = carry
            sol = plan(args=(now,), state=state)
            return (advance(now, sol.x[2, 0] + push), sol.state), (sol.num_evals, sol.success)

        first = plan(args=(jnp.zeros(2),))
        pushes = 0.3 * jax.random.normal(jax.random.key(0), (steps,))
        calls, success = lax.scan(control, (jnp.zeros(2), first.state), pushes)[1]
    page.row(dtype, first.num_evals, f"{np.median(calls):.0f}", np.max(calls), np.sum(success))


def main(options: Options) -> None:
    page = Page(options, "trajectories", "Optimal control")
    page.paragraph(
        "Each solver runs to its own end, from zeros. The columns of gmm_jax are by dtype, and "
        "jitted. SLSQP has a jitted Jacobian, and IPOPT sparse derivatives of the second order. "
        f"A run fails if it misses its rows by {_RIGHT['float64']:g}, or "
        f"{_RIGHT['float32']:g} in float32."
    )
    if options.quick:
        cold(page, list(TASKS)[:1], 45, ["float64"], with_slsqp=True)
        return
    for size in (105, 400):
        cold(page, list(TASKS), size, list(_RIGHT), with_slsqp=True)
    cold(page, list(TASKS), 1000, ["float64"], with_slsqp=False)
    title = "Calls of f for 60 steps of a pendulum's control under random pushes, with 60 variables"
    page.table(title, "dtype", "cold", "warm: median", "most", "successes")
    for dtype in _RIGHT:
        closed_loop(page, dtype, 60)
