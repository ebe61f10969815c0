"""`least_squares` and `curve_fit`: right answers, true errors, and time beside the peers."""

import functools
import importlib.util
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import scipy.optimize
from jax import Array

import gmm_jax
from benchmarks.problems import curves
from benchmarks.problems.curves import Curve
from benchmarks.problems.regressions import Regression, regressions
from benchmarks.report import Options, Page, geometric_mean, seconds, warm_seconds

# A fit is right if its sum of squares is within this fraction of the least.
_RIGHT = {"float64": 1e-6, "float32": 1e-2}


def _nist_fit(case: Regression, dtype: str) -> tuple[bool, bool, float, int]:
    """Whether it is right, whether it succeeded, the digits of its errors, and its calls."""
    with jax.enable_x64(dtype == "float64"):
        data = (case.x.astype(dtype), case.y.astype(dtype))
        sol = gmm_jax.least_squares(lambda b, x, y: case.model(b, x) - y, case.start, args=data)
    value = np.sum((case.model(np.asarray(sol.x, float), case.x) - case.y) ** 2)
    rounding = np.sum((4 * np.finfo(dtype).eps * case.y) ** 2)
    is_right = value <= (1 + _RIGHT[dtype]) * case.sum_of_squares + rounding
    digits = -np.log10(np.max(np.abs(np.asarray(sol.standard_errors) / case.errors - 1)))
    return bool(is_right), bool(sol.success), digits, int(sol.num_evals)


def nist(page: Page, cases: list[Regression], dtypes: list[str]) -> None:
    columns = ("right", "wrong successes", "failures at a right point", "errors with 4 digits")
    page.table(f"NIST's {len(cases)} regressions", "dtype", *columns, "median calls")
    for dtype in dtypes:
        right, success, digits, calls = map(np.array, zip(*(_nist_fit(c, dtype) for c in cases)))
        counts = (right, success & ~right, right & ~success, right & (digits >= 4))
        page.row(dtype, *map(np.sum, counts), f"{np.median(calls):.0f}")


def _ours(curve: Curve, start: Array, t: Array, y: Array) -> Array:
    return gmm_jax.least_squares(curve.residuals, start, args=(t, y)).x


def _optimistix(curve: Curve, start: Array, t: Array, y: Array) -> Array:
    tol = 1e-8 if start.dtype == np.float64 else 1e-3
    solver = optimistix.LevenbergMarquardt(tol, tol, norm=optimistix.rms_norm)
    found = optimistix.least_squares(
        lambda p, data: curve.residuals(p, *data), solver, start, (t, y), throw=False
    )
    return found.value


def _scipy(curve: Curve, method: str) -> Callable[[], np.ndarray]:
    data = jax.device_put((curve.t, curve.y))
    fun, jac = (
        lambda p, compiled=jax.jit(function): np.asarray(compiled(p, *data))  # noqa: B008
        for function in (curve.residuals, jax.jacfwd(curve.residuals))
    )
    return lambda: scipy.optimize.least_squares(fun, curve.start, jac, method=method).x


def _nlsq(curve: Curve) -> Callable[[], np.ndarray]:
    import nlsq  # optional: it is large

    fitter = nlsq.CurveFit()

    def model(t: Array, *p: Array) -> Array:
        return curve.model(jnp.stack(p), t)

    return lambda: fitter.curve_fit(model, curve.t, curve.y, p0=curve.start).x


def _values(curve: Curve, x: Any) -> np.ndarray:
    """The sum of squares of each instance, in float64."""
    p = np.asarray(x, float)
    fitted = curve.model(p if p.ndim == 1 else p.T[..., None], curve.t.astype(float))
    return np.sum((np.asarray(fitted) - curve.y) ** 2, axis=-1)


def single_fits(page: Page, names: list[str], with_nlsq: bool) -> None:
    peers = ["optimistix", "SciPy lm", "SciPy trf", *["nlsq"] * with_nlsq]
    columns = ("parameters", "rows", "gmm_jax", *peers, "the fastest over gmm_jax")
    page.table("Warm milliseconds for one fit", "fit", *columns)
    ratios = []
    for name in names:
        curve = curves.CURVES[name]()
        inputs = jax.device_put(curve[1:])
        runs = [
            functools.partial(jax.jit(functools.partial(solver, curve)), *inputs)
            for solver in (_ours, _optimistix)
        ]
        runs += [_scipy(curve, "lm"), _scipy(curve, "trf")]
        runs += [_nlsq(curve)] if with_nlsq else []
        values = [_values(curve, run()) for run in runs]
        if max(values) > (1 + _RIGHT["float64"]) * min(values):
            raise RuntimeError(f"The solvers disagree on {name}: {values}")
        times = warm_seconds(runs, 0.2)
        ratios.append(min(times[1:]) / times[0])
        cells = (f"{1e3 * taken:.2f}" for taken in times)
        page.row(name, curve.start.size, curve.y.size, *cells, f"{ratios[-1]:.2f}")
    page.row("**geometric mean**", *[""] * (len(columns) - 1), f"**{geometric_mean(ratios):.2f}**")


def batch(page: Page, count: int) -> None:
    curve = curves.pixels(count)
    with jax.enable_x64(False):
        inputs = jax.device_put(curve[1:])
        runs = [
            functools.partial(
                jax.jit(jax.vmap(functools.partial(fit, curve), (None, None, 0))), *inputs
            )
            for fit in (_ours, _optimistix)
        ]
        found = [run() for run in runs]
        times = warm_seconds(runs, 1.0)
    values = np.array([_values(curve, x) for x in found])
    right = np.sum(values <= (1 + _RIGHT["float32"]) * np.nanmin(values, axis=0), axis=1)
    title = f"{count} fits of two decays and a level under `vmap`, in float32"
    page.table(title, "solver", "right", "warm seconds", "over gmm_jax")
    for name, own, taken in zip(("gmm_jax", "optimistix"), right, times):
        page.row(name, own, f"{taken:.3f}", f"{taken / times[0]:.1f}")


def after_an_edit(page: Page, edits: int) -> None:
    curve = curves.long_decay(100)
    powers = itertools.count(2)

    def edited() -> Callable[..., Array]:
        power = next(powers)
        return lambda t, a, b, c: a * jnp.exp(-t / b) + c * (1 + 1e-3 * (t / 10) ** power)

    def ours() -> Any:
        return gmm_jax.curve_fit(edited(), curve.t, curve.y, curve.start)

    def peer() -> Any:
        model = edited()
        jac = jax.jit(lambda t, *p: jax.jacfwd(lambda p: model(t, *p))(jnp.stack(p)))
        return scipy.optimize.curve_fit(jax.jit(model), curve.t, curve.y, curve.start, jac=jac)

    times = np.median([[seconds(ours), seconds(peer)] for _ in range(edits + 1)][1:], axis=0)
    page.table("Seconds for `curve_fit` after an edit of the model", "gmm_jax", "SciPy", "ratio")
    page.row(*(f"{taken:.3f}" for taken in times), f"{times[0] / times[1]:.2f}")


def growth(page: Page, sizes: list[int]) -> None:
    page.table("A decay with many rows; the memory is XLA's own account", "rows", "ms", "MB")
    for rows in sizes:
        curve = curves.long_decay(rows)
        inputs = jax.device_put(curve[1:])
        compiled = jax.jit(functools.partial(_ours, curve)).lower(*inputs).compile()
        (taken,) = warm_seconds([functools.partial(compiled, *inputs)], 1.0)
        memory = compiled.memory_analysis()
        peak = memory.argument_size_in_bytes + memory.temp_size_in_bytes
        page.row(f"{rows:,}", f"{1e3 * taken:.1f}", f"{peak / 1e6:.1f}")


def coverage(page: Page, count: int) -> None:
    title = f"The share of {count} intervals of 95% that cover the truth, on a decay of 200 rows"
    page.table(title, "loss", "outliers", "height", "lifetime", "level")
    rng = np.random.default_rng(1)
    curve = curves.long_decay(200)
    truth = np.array([5.0, 2, 1])
    for loss in ("linear", "soft_l1", "cauchy"):

        def covers(y: Array, loss: str = loss) -> Array:
            options = {"args": (curve.t, y), "loss": loss, "loss_scale": 0.2}
            sol = gmm_jax.least_squares(curve.residuals, curve.start, **options)
            return jnp.abs(sol.x - truth) <= 1.96 * sol.standard_errors

        run = jax.jit(jax.vmap(covers))
        for share in (0, 0.1):
            noise = rng.normal(size=(count, 200)) * np.where(
                rng.random((count, 200)) < share, 1, 0.1
            )
            covered = np.mean(run(curves.decay(truth, curve.t) + noise), axis=0)
            page.row(loss, f"{share:.0%}", *(f"{own:.1%}" for own in covered))


def main(options: Options) -> None:
    page = Page(options, "least_squares", "Least squares")
    page.paragraph(
        f"A fit is right if its sum of squares is within {_RIGHT['float64']:g} of the least in "
        f"float64, and {_RIGHT['float32']:g} in float32. Each runs to its own end. gmm_jax and "
        "optimistix are jitted, and SciPy calls a jitted model and Jacobian. Outliers have ten "
        "times the noise."
    )
    if options.quick:
        nist(page, list(regressions())[2:3], ["float64"])
        single_fits(page, ["a decay"], with_nlsq=False)
        after_an_edit(page, 1)
        return
    nist(page, list(regressions()), list(_RIGHT))
    single_fits(page, list(curves.CURVES), importlib.util.find_spec("nlsq") is not None)
    batch(page, 4000)
    after_an_edit(page, 7)
    growth(page, [10**5, 10**6])
    coverage(page, 2000)
