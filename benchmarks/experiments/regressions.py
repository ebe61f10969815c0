"""Random regressions with raw columns and data of any size: is each status true?

The least F comes from SciPy in float64, in an orthonormal basis of the columns.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.optimize
from jax import Array

import gmm_jax
from benchmarks.report import Options, Page, release_programs

KINDS = ("free", "bounds", "l1", "constraint", "absolute")
DESIGNS = ("uncentred", "dependent", "trend", "plain")
# The runs of each kind, by the number of variables.
RUNS = {2: 96, 6: 128, 20: 96, 60: 48, 200: 24, 1000: 8}
# Beyond this many, a run on the absolute loss takes many seconds.
MOST_IF_ABSOLUTE = 20
# The largest condition number of the design, with columns of length 1.
CONDITION = {"float64": 1e11, "float32": 2e4}


class Fit(NamedTuple):
    design: np.ndarray
    targets: np.ndarray
    x0: np.ndarray
    lower: np.ndarray
    weights: np.ndarray  # of the L1 term
    row: np.ndarray  # of the constraint
    limit: np.ndarray


class Outcome(NamedTuple):
    label: str
    status: gmm_jax.Status
    excess: float  # of F, over its least
    calls: int

    @property
    def is_false_success(self) -> bool:
        return self.status == gmm_jax.Status.CONVERGED and self.excess > 0.01

    @property
    def is_failure(self) -> bool:
        return self.status != gmm_jax.Status.CONVERGED


def solve(kind: str, fit: Fit) -> gmm_jax.Solution:
    def loss(x: Array, design: Array, targets: Array) -> Array:
        residuals = design @ x - targets
        return jnp.sum(jnp.abs(residuals)) if kind == "absolute" else residuals @ residuals / 2

    options = {}
    if kind == "bounds":
        options["prox"] = gmm_jax.prox.box(fit.lower, None)
    if kind == "l1":
        options["prox"] = gmm_jax.prox.l1(fit.weights)
    if kind == "constraint":
        options["constraints"] = gmm_jax.constraint(fit.row[None], upper=fit.limit[None])
    return gmm_jax.solve(loss, fit.x0, args=(fit.design, fit.targets), **options)


@functools.partial(jax.jit, static_argnums=0)
def _solve(kind: str, fit: Fit) -> tuple[Array, Array, Array]:
    sol = solve(kind, fit)
    return sol.x, sol.status, sol.num_evals


def _design(rng: np.random.Generator, kind: str, size: int, limit: float) -> np.ndarray:
    """An intercept and noise, with a few columns or all of them spoilt."""
    rows = max(100, 2 * size)
    for severity in limit ** (rng.uniform(0.2, 1) * 0.9 ** np.arange(100)):
        design = np.c_[np.ones(rows), rng.normal(size=(rows, size - 1))]
        count = min(size - 1, rng.choice([1, 2, 5, size]))
        if kind == "uncentred":
            design[:, 1 : count + 1] += severity ** rng.uniform(0.5, 1, count)
        elif kind == "dependent":
            count = min(count, size // 2)
            gaps = severity ** -rng.uniform(0.5, 1, count)
            design[:, -count:] = design[:, :count] + gaps * design[:, -count:]
        elif kind == "trend":
            degree = min(count, 5)
            times = rng.uniform(-1, 1, rows) + severity ** (1 / degree) / 2
            design[:, : degree + 1] = np.vander(times, degree + 1, increasing=True)
        if np.linalg.cond(design / np.linalg.norm(design, axis=0)) <= limit:
            return design
    raise AssertionError("A design that is hardly spoilt is well conditioned.")


def draw(size: int, dtype: str, seed: int) -> Fit:
    """Half the runs have data of a size from 1e-12 to 1e12, and half start from ones."""
    rng = np.random.default_rng([size, seed])
    design = _design(rng, DESIGNS[seed % 4], size, CONDITION[dtype]).astype(dtype).astype(float)
    unit = 10 ** rng.uniform(-12, 12) if seed // 4 % 2 else 1.0
    basis, triangle = np.linalg.qr(design)
    signal = basis @ rng.normal(size=size) * np.sqrt(len(design) / size)
    targets = unit * (signal + 0.1 * rng.normal(size=len(design)))
    plain = scipy.linalg.solve_triangular(triangle, basis.T @ targets)
    # A third of the bounds cut the plain fit off. The L1 term is a tenth of F there, or less.
    lower = plain + np.abs(plain) * rng.choice([0.1, -0.5, -3], size)
    least = np.sum((design @ plain - targets) ** 2) / 2
    weights = least * 10 ** rng.uniform(-2, 0) / np.abs(plain) / size
    row = rng.normal(size=size) / np.abs(plain)
    x0 = np.full(size, seed // 8 % 2)
    fit = Fit(design, targets, x0, lower, weights, row, row @ plain - 0.1)
    return Fit(*(np.asarray(a, dtype) for a in fit))


def _least(kind: str, fit: Fit) -> float:
    """For targets of size 1, which is what SciPy's tolerances suit."""
    basis, triangle = np.linalg.qr(fit.design)
    fitted = basis.T @ fit.targets
    rest = np.sum((fit.targets - basis @ fitted) ** 2) / 2
    inverse = scipy.linalg.solve_triangular(triangle, np.eye(len(fitted)))
    if kind == "absolute":
        zeros = np.zeros(len(fitted))
        return -scipy.optimize.linprog(-fit.targets, A_eq=basis.T, b_eq=zeros, bounds=(-1, 1)).fun
    if kind == "bounds":
        columns = triangle / np.linalg.norm(triangle, axis=0)
        return rest + scipy.optimize.nnls(columns, fitted - triangle @ fit.lower)[1] ** 2 / 2
    if kind == "l1":  # by its dual
        pulls = inverse.T * fit.weights
        found = scipy.optimize.lsq_linear(pulls, fitted, (-1, 1), method="bvls")
        return rest + fitted @ fitted / 2 - found.cost
    if kind == "constraint":
        normal = fit.row @ inverse
        return rest + max(normal @ fitted - fit.limit, 0) ** 2 / (normal @ normal) / 2
    return rest


def run(kind: str, size: int, dtype: str, seed: int) -> Outcome:
    given = draw(size, dtype, seed)
    with jax.enable_x64(dtype == "float64"):
        x, status, calls = jax.device_get(_solve(kind, given))
    fit = Fit(*(a.astype(float) for a in given))
    unit = np.sqrt(np.mean(fit.targets**2))
    fit = fit._replace(
        targets=fit.targets / unit,
        lower=fit.lower / unit,
        weights=fit.weights / unit,
        row=fit.row * unit,
    )
    x = x.astype(np.longdouble) / unit
    residuals = fit.design @ x - fit.targets
    value = np.sum(np.abs(residuals)) if kind == "absolute" else residuals @ residuals / 2
    value += fit.weights @ np.abs(x) if kind == "l1" else 0
    label = f"{kind}, n={size}, seed {seed} ({DESIGNS[seed % 4]}, {unit:.0e} from {fit.x0[0]:g})"
    return Outcome(
        label, gmm_jax.Status(int(status)), float(value / _least(kind, fit) - 1), int(calls)
    )


def runs(kind: str, dtype: str, counts: dict[int, int]) -> Iterator[Outcome]:
    for size, count in counts.items():
        release_programs()
        yield from (run(kind, size, dtype, seed) for seed in range(count))


def main(options: Options) -> None:
    page = Page(options, "regressions", "Statuses on raw regressions")
    page.paragraph(
        f"Linear fits of {min(RUNS)} to {max(RUNS)} variables, whose columns are uncentred, nearly "
        "dependent, the powers of a trend, or plain. With columns of length 1, the condition "
        f"number of the design reaches {CONDITION['float64']:g} in float64 and "
        f"{CONDITION['float32']:g} in float32. The data are of size 1, or from 1e-12 to 1e12, and "
        "the start is zeros or ones. A run is right if F is within 1% of its least. The absolute "
        f"loss has at most {MOST_IF_ABSOLUTE} variables."
    )
    columns = ("runs", "false successes", "failures at a right point", "other failures")
    page.table("Statuses", "dtype", "problem", *columns)
    for dtype in list(CONDITION)[: 1 if options.quick else 2]:
        for kind in KINDS[: 1 if options.quick else None]:
            most = MOST_IF_ABSOLUTE if kind == "absolute" else max(RUNS)
            counts = {size: count for size, count in RUNS.items() if size <= most}
            found = list(runs(kind, dtype, {6: 4} if options.quick else counts))
            failures = [run.excess <= 0.01 for run in found if run.is_failure]
            false_successes = sum(run.is_false_success for run in found)
            page.row(dtype, kind, len(found), false_successes, sum(failures), failures.count(False))
